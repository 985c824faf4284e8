import csv
import shutil
from pathlib import Path

import pytest

from gpuens.data.job import load_job
from gpuens.data.load import read_records

CASES = Path(__file__).parent / "cases"


@pytest.fixture
def read(basin):
    """Read the basin's records, with the named files in place of its own."""
    job = basin.job()

    def records(units=None, **files):
        data = job["data"] | {r: f and f"{basin.folder}/{f}" for r, f in files.items()}
        return read_records(load_job({"data": data | {"units": units or {}}}))

    return records


@pytest.fixture
def case(tmp_path):
    """Copy a folder of `cases/` to where `run` runs commands, and return that place."""
    return lambda name: shutil.copytree(CASES / name, tmp_path, dirs_exist_ok=True)


@pytest.fixture
def scored(run):
    """Verify a table of forecasts against observations, and return their number and mean error."""

    def count_and_mae(observed, forecasts="forecasts.csv"):
        status, out, log = run(
            "verify", forecasts, "--observed", observed, "--scores", "mae", "--csv"
        )
        assert status == 0, log
        *_, row = csv.DictReader(out.splitlines())  # the last is of all issue dates
        return int(row["forecasts"]), float(row["mae"])

    return count_and_mae
