"""`gpuens.status`: how far an archive has come, and how it was made."""

from __future__ import annotations

import time
from os import PathLike
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from gpuens.archive.lock import RunRecord, run_records
from gpuens.archive.manifests import TaskManifest, manifest_key
from gpuens.archive.metadata import required_root
from gpuens.archive.store import open_store
from gpuens.archive.tiling import Tiling
from gpuens.runs.cluster import Cluster
from gpuens.runs.resume import IntegrityReport, failed_sites, inspect_archive

STAGES = ("compute", "compress", "store")
PROVENANCE = (
    "title",
    "method",
    "validation",
    "history",
    "gpuens_version",
    "format_version",
    "job",
    "input_sha256",
    "backend_blocks",
    "outages",
    "gpu_faults",
)


def status(archive: str | PathLike[str], *, check: bool = False) -> xr.Dataset:
    """Report the progress, failures, timings and provenance of an archive.

    Nothing is written, so it is safe to call while a run is under way.

    Parameters
    ----------
    archive : str or path
        The folder or `s3://` URL of a hindcast, forecast or traces, finished or not.
    check : bool, default False
        Read every file and test it against its checksum. Without this, the only damage that is
        seen is that to the `zarr.json` files and to the manifests.

    Returns
    -------
    xarray.Dataset
        The attribute `state` is "running", "stopped", "finished" or "damaged". The variables are:

        - By `task`: `done`; `done_in_run`, a run's number; `worker`; `backend`; `peak_bytes`, of
          its process's memory; and `seconds`, also by `stage` ("compute", "compress", "store").
        - By `run`, for each start or resumption: `host`, `started` (UTC), `run_seconds`, and
          `outcome`, which is "running", "finished", "interrupted", "killed" or an error's text.
        - By `failed_site`: `cause`.
        - By `damaged_file`: `fault`, which is "missing", "truncated", "corrupted" or, of a
          manifest or the root, "from another run or place".

        The other attributes are `stored_bytes`; `seconds_left`, while a run is under way; and the
        archive's own `title`, `method`, `validation`, `history`, `gpuens_version`,
        `format_version`, `job`, `input_sha256` and, once it is finished, `backend_blocks`, which
        lists the sites and years that each back end made. The last three hold JSON, as does
        `gpu_faults`, which is there if a GPU failed, and gives each one's cause.

    Raises
    ------
    InputError
        If there is no gpuens archive there, or its format is newer than this release knows.

    Examples
    --------
    >>> import gpuens, pandas
    >>> snow = [12, 30, 18, 25, 9, 21, 33, 15, 27, 11, 24, 19, 29, 14, 22]
    >>> flow = [52, 81, 43, 88, 30, 49, 99, 61, 66, 28, 75, 67, 96, 35, 70]
    >>> table = pandas.DataFrame({"year": range(2001, 2016), "swe": snow, "flow_kaf": flow})
    >>> table.to_csv("creek.csv", index=False)
    >>> _ = gpuens.hindcast("creek.csv", "creek.zarr", target="flow_kaf", year_block=8)
    >>> report = gpuens.status("creek.zarr", check=True)
    >>> report.state, report.done.values.tolist(), report.sizes["damaged_file"]
    ('finished', [True, True], 0)
    """
    store = open_store(archive)
    root, runs = required_root(store), run_records(store)
    stored, integrity = (
        root.attributes,
        inspect_archive(store, root, Cluster(0, None) if check else None),
    )
    names = [block.name for block in Tiling(**stored["tiling"]).blocks] if "job" in stored else []
    damage = dict(integrity.damage)
    if stored["complete"]:
        lost = (name for name in names if name not in integrity.manifests)
        damage = {manifest_key(name): "missing" for name in lost} | damage
    failed = failed_sites(integrity.manifests)
    result = xr.Dataset(
        {
            **_by_task([integrity.manifests.get(name) for name in names]),
            **_by_run(list(runs.values())),
            "cause": ("failed_site", np.array(list(failed.values()), str)),
            "fault": ("damaged_file", np.array(list(damage.values()), str)),
        },
        coords={
            "task": np.array(names, str),
            "stage": list(STAGES),
            "run": np.array(list(runs), int),
            "failed_site": np.array(list(failed), str),
            "damaged_file": np.array(list(damage), str),
        },
        attrs={key: stored[key] for key in PROVENANCE if key in stored},
    )
    last_run = max(runs, default=0)
    is_running = not stored["complete"] and bool(runs) and runs[last_run].is_alive
    if damage:
        state = "damaged"
    elif stored["complete"]:
        state = "finished"
    else:
        state = "running" if is_running else "stopped"
    result.attrs |= {"state": state, "stored_bytes": integrity.stored_bytes}
    if is_running:
        result.attrs["seconds_left"] = _seconds_left(
            integrity, len(names), last_run, runs[last_run]
        )
    return result


def _by_task(manifests: list[TaskManifest | None]) -> dict[str, Any]:
    """Build the variables along `task`. A task that is not done has no manifest."""
    seconds = [[m.seconds.get(stage, 0) if m else np.nan for stage in STAGES] for m in manifests]
    return {
        "done": ("task", np.array([manifest is not None for manifest in manifests], bool)),
        "seconds": (("task", "stage"), np.reshape(seconds, (-1, len(STAGES)))),
        "peak_bytes": ("task", np.array([m.peak_bytes if m else 0 for m in manifests], int)),
        "done_in_run": ("task", np.array([m.run if m else 0 for m in manifests], int)),
        "worker": ("task", np.array([m.worker if m else "" for m in manifests], str)),
        "backend": ("task", np.array([m.backend if m else "" for m in manifests], str)),
    }


def _by_run(runs: list[RunRecord]) -> dict[str, Any]:
    outcomes = [run.outcome or ("running" if run.is_alive else "killed") for run in runs]
    return {
        "host": ("run", np.array([run.host for run in runs], str)),
        "started": ("run", pd.to_datetime([run.started for run in runs], unit="s")),
        "run_seconds": ("run", np.array([run.renewed - run.started for run in runs], float)),
        "outcome": ("run", np.array(outcomes, str)),
    }


def _seconds_left(integrity: IntegrityReport, tasks: int, number: int, run: RunRecord) -> float:
    """Estimate the time that the tasks left will take, at the pace of the present run."""
    done = sum(manifest.run == number for manifest in integrity.manifests.values())
    left = tasks - len(integrity.manifests)
    return left * (time.time() - run.started) / done if done else np.nan
