import pytest

from gpuens.data.job import load_job
from gpuens.data.load import read_records


@pytest.fixture
def read(basin):
    """Read the basin's records, with the named files in place of its own."""
    job = basin.job()

    def records(units=None, **files):
        data = job["data"] | {r: f and f"{basin.folder}/{f}" for r, f in files.items()}
        return read_records(load_job({"data": data | {"units": units or {}}}))

    return records
