"""The jobs that the benchmarks run: on the real records, and on synthetic ones."""

import os
from pathlib import Path
from typing import Any

import pandas as pd
import xarray as xr

from benchmarks.common.measuring import UnavailableError
from gpuens.data.job import load_job, read_toml
from gpuens.products.demo.synthetic import write_synthetic

DEFAULT_DATA = Path(__file__).parents[3] / "shared" / "data"
SYNTHETIC_ISSUES = [f"0{month}-01" for month in range(1, 8)]
DAILY_ISSUES = pd.date_range("2001-01-01", "2001-07-31").strftime("%m-%d").tolist()


def real_data() -> Path:
    """Find the folder of real records, or raise `UnavailableError`."""
    folder = Path(os.environ.get("GPUENS_DATA", DEFAULT_DATA))
    if not folder.is_dir():
        raise UnavailableError("the real records are absent; set GPUENS_DATA to their folder")
    return folder.resolve()


def real_job(name: str) -> Path:
    """Return the path of a job file in the folder `jobs`, beside the real records."""
    return real_data().parent / "jobs" / f"{name}.toml"


def real_files(name: str) -> dict[str, Path]:
    """Return a real job's input files, by their keys under [data]."""
    return {key: source.path for key, (source,) in load_job(real_job(name)).data.files.items()}


def real_job_with(name: str, **settings: object) -> dict[str, Any]:
    """Return a real job as a dictionary, with those settings under [hindcast].

    `gpuens.hindcast` has no keywords for some settings, such as `issues` and `precision`.
    """
    path = real_job(name)

    def resolved(value: Any) -> Any:
        if isinstance(value, dict):
            return {key: resolved(inner) for key, inner in value.items()}
        if isinstance(value, list):
            return [resolved(inner) for inner in value]
        is_file = isinstance(value, str) and (path.parent / value).is_file()
        return path.parent / value if is_file else value

    job: dict[str, Any] = resolved(read_toml(path))
    job["hindcast"] |= settings
    return job


def synthetic_job(scratch: Path, sites: int) -> Path:
    """Write a job of 40 years and 7 issue dates, unless it is there already. Return its path."""
    folder = scratch / f"{sites}_sites"
    if not folder.exists():
        write_synthetic(folder, sites, years=40, issues=SYNTHETIC_ISSUES)
    return folder / "job.toml"


def archive_size(path: Path) -> tuple[int, int]:
    """Count the members of the forecasts in an archive, and the bytes in its files."""
    archive = xr.open_zarr(path, chunks=None)
    members = int(archive["point"].count()) * archive.sizes["member"]
    return members, sum(file.stat().st_size for file in path.rglob("*") if file.is_file())
