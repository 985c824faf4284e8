"""`gpuens.status`: how far an archive has come, and how it was made."""

import time
from os import PathLike
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from gpuens.archive.lock import RunRecord, run_records
from gpuens.archive.metadata import TaskManifest, manifest_key, required_attributes
from gpuens.archive.store import open_store
from gpuens.archive.tiling import Tiling
from gpuens.runs.cluster import Cluster
from gpuens.runs.resume import IntegrityReport, failed_sites, inspect_archive

STAGES = ("compute", "compress", "store")
PROVENANCE = ("title", "method", "validation", "history", "gpuens_version", "format_version")
PROVENANCE_AS_JSON = ("job", "input_sha256")


def status(archive: str | PathLike[str], *, check: bool = False) -> xr.Dataset:
    """The progress, failures, timings and provenance of a running or finished archive.

    The attribute `state` is "running", "stopped", "finished" or "damaged". With `check`, every
    file is read and held to its checksum; without it, damage goes unseen. Nothing is written.
    """
    store = open_store(archive)
    stored, runs = required_attributes(store), run_records(store)
    integrity = inspect_archive(store, Cluster(0, None) if check else None)
    names = [block.name for block in Tiling(**stored["tiling"]).blocks] if "job" in stored else []
    damage = dict(integrity.damage)
    if stored["complete"]:
        lost = (name for name in names if name not in integrity.manifests)
        damage |= {manifest_key(name): "missing" for name in lost}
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
        attrs={key: stored[key] for key in (*PROVENANCE, *PROVENANCE_AS_JSON) if key in stored},
    )
    is_running = bool(runs) and runs[max(runs)].is_alive
    state = "finished" if stored["complete"] else "running" if is_running else "stopped"
    result.attrs |= {
        "state": "damaged" if damage else state,
        "stored_bytes": integrity.stored_bytes,
    }
    if state == "running":
        result.attrs["seconds_left"] = _seconds_left(
            integrity, len(names), max(runs), runs[max(runs)]
        )
    return result


def _by_task(manifests: list[TaskManifest | None]) -> dict[str, Any]:
    seconds = [[r.seconds.get(stage, 0) if r else np.nan for stage in STAGES] for r in manifests]
    return {
        "done": ("task", np.array([manifest is not None for manifest in manifests], bool)),
        "seconds": (("task", "stage"), np.reshape(seconds, (-1, len(STAGES)))),
        "peak_bytes": ("task", np.array([r.peak_bytes if r else 0 for r in manifests], int)),
        "done_in_run": ("task", np.array([r.run if r else 0 for r in manifests], int)),
        "worker": ("task", np.array([r.worker if r else "" for r in manifests], str)),
        "backend": ("task", np.array([r.backend if r else "" for r in manifests], str)),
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
    """At the pace of the present run."""
    done = sum(manifest.run == number for manifest in integrity.manifests.values())
    return (
        (tasks - len(integrity.manifests)) * (time.time() - run.started) / done if done else np.nan
    )
