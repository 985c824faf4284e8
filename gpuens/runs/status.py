"""`gpuens.status`: how far an archive has come, and how it was made."""

import time
from os import PathLike
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from gpuens.archive.lock import RunRecord, run_records
from gpuens.archive.receipts import TaskReceipt, receipt_key
from gpuens.archive.root import place_of, required_attributes
from gpuens.archive.tiling import Tiling
from gpuens.runs.clusters import Cluster
from gpuens.runs.surveying import Survey, failed_sites, survey_archive

STAGES = ("compute", "compress", "store")
PROVENANCE = ("title", "method", "validation", "history", "gpuens_version", "format_version")
PROVENANCE_AS_JSON = ("job", "input_sha256")


def status(archive: str | PathLike[str], *, check: bool = False) -> xr.Dataset:
    """The progress, failures, timings and provenance of a running or finished archive.

    The attribute `state` is "running", "stopped", "finished" or "damaged". With `check`, every
    file is read and held to its checksum; without it, damage goes unseen. Nothing is written.
    """
    place = place_of(archive)
    stored, runs = required_attributes(place), run_records(place)
    survey = survey_archive(place, Cluster(0, None) if check else None)
    names = [block.name for block in Tiling(**stored["tiling"]).blocks] if "job" in stored else []
    damage = dict(survey.damage)
    if stored["complete"]:
        lost = (name for name in names if name not in survey.receipts)
        damage |= {receipt_key(name): "missing" for name in lost}
    failed = failed_sites(survey.receipts)
    result = xr.Dataset(
        {
            **_by_task([survey.receipts.get(name) for name in names]),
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
    result.attrs |= {"state": "damaged" if damage else state, "stored_bytes": survey.stored_bytes}
    if state == "running":
        result.attrs["seconds_left"] = _seconds_left(survey, len(names), max(runs), runs[max(runs)])
    return result


def _by_task(receipts: list[TaskReceipt | None]) -> dict[str, Any]:
    seconds = [[r.seconds.get(stage, 0) if r else np.nan for stage in STAGES] for r in receipts]
    return {
        "done": ("task", np.array([receipt is not None for receipt in receipts], bool)),
        "seconds": (("task", "stage"), np.reshape(seconds, (-1, len(STAGES)))),
        "peak_bytes": ("task", np.array([r.peak_bytes if r else 0 for r in receipts], int)),
        "done_in_run": ("task", np.array([r.run if r else 0 for r in receipts], int)),
        "worker": ("task", np.array([r.worker if r else "" for r in receipts], str)),
        "backend": ("task", np.array([r.backend if r else "" for r in receipts], str)),
    }


def _by_run(runs: list[RunRecord]) -> dict[str, Any]:
    outcomes = [run.outcome or ("running" if run.is_alive else "killed") for run in runs]
    return {
        "host": ("run", np.array([run.host for run in runs], str)),
        "started": ("run", pd.to_datetime([run.started for run in runs], unit="s")),
        "run_seconds": ("run", np.array([run.renewed - run.started for run in runs], float)),
        "outcome": ("run", np.array(outcomes, str)),
    }


def _seconds_left(survey: Survey, tasks: int, number: int, run: RunRecord) -> float:
    """At the pace of the present run."""
    done = sum(receipt.run == number for receipt in survey.receipts.values())
    return (tasks - len(survey.receipts)) * (time.time() - run.started) / done if done else np.nan
