"""What a run made or would make, and an archive's status, as text and JSON."""

import json
import math
from collections.abc import Mapping
from datetime import timedelta
from typing import Any

import xarray as xr

from gpuens.errors import format_bytes, format_count
from gpuens.models.variables import EXPLANATIONS
from gpuens.products.text.formats import aligned, as_json
from gpuens.runs.resume import file_name

MAX_FAULTS_SHOWN = 10


MAX_RUNS_SHOWN = 10
ADVICE = {"stopped": "Run its hindcast again to resume.", "damaged": "Its hindcast repairs it."}


def run_summary(archive: xr.Dataset, place: str) -> str:
    sizes = [
        format_count(
            archive.sizes[dimension], "issue date" if dimension == "issue" else str(dimension)
        )
        for dimension in archive["volume"].dims
    ]
    counts = json.loads(archive.attrs["status_counts"])
    rows = [
        [f"  {explanation}", f"{found['forecasts']:,}", f"{found['sites']:,}"]
        for status, explanation in EXPLANATIONS.items()
        if (found := counts.get(status.name.lower()))
    ]
    lines = [
        f"{place}: {', '.join(sizes)}",
        f"Method {archive.attrs['method']}, validation {archive.attrs['validation']}, "
        f"back end {archive.attrs['backend']}",
        aligned([["", "forecasts", "sites"], *rows]),
        *failure_lines(json.loads(archive.attrs["failed_sites"])),
    ]
    return "\n".join(lines)


def failure_lines(causes: Mapping[str, str]) -> list[str]:
    return fault_lines(f"{format_count(len(causes), 'site')} failed. A rerun tries again.", causes)


def fault_lines(heading: str, faults: Mapping[str, str]) -> list[str]:
    lines = [f"  {name}: {fault}" for name, fault in faults.items()]
    if len(lines) > MAX_FAULTS_SHOWN:
        rest = f"  and {len(lines) - MAX_FAULTS_SHOWN:,} more, which gpuens status --json lists"
        lines[MAX_FAULTS_SHOWN:] = [rest]
    return ["", heading, *lines] if lines else []


def duration(seconds: float) -> str:
    return f"{seconds:.1f} s" if seconds < 100 else str(timedelta(seconds=round(seconds)))


def lacks_room(estimate: xr.Dataset) -> bool:
    return bool(estimate["bytes_left"] > estimate["free_bytes"])


def estimate_as_text(estimate: xr.Dataset, place: str) -> str:
    figure = {name: values.item() for name, values in estimate.items()}
    room = f", with {format_bytes(free)} free" if (free := figure["free_bytes"]) == free else ""
    rows = [
        ["  tasks", f"{figure['tasks']:,}, with {figure['tasks_left']:,} to run"],
        ["  archive size", f"about {format_bytes(figure['archive_bytes'])}{room}"],
        ["  memory a worker", f"about {format_bytes(figure['worker_bytes'])}"],
        [
            "  estimated time",
            f"about {duration(figure['seconds'])} on {format_count(figure['workers'], 'worker')}, "
            "plus their start and the store's time",
        ],
    ]
    lines = [
        f"{place}: a dry run, from {format_count(estimate.attrs['sampled_tasks'], 'task')} timed "
        f"on {estimate.attrs['backend']}. Nothing was written.",
        aligned(rows, labels=2),
        *["The disk has too little room, so the run would be refused."] * lacks_room(estimate),
    ]
    return "\n".join(lines)


def _content(status: xr.Dataset) -> dict[str, Any]:
    done = status.isel(task=status["done"])
    stored = {key: json.loads(status.attrs.get(key, "{}")) for key in ("job", "input_sha256")}
    return {
        "state": status.attrs["state"],
        "tasks": status.sizes["task"],
        "tasks_done": done.sizes["task"],
        **status.attrs,
        **stored,
        "failed_sites": status["cause"].to_series().to_dict(),
        "damaged_files": status["fault"].to_series().to_dict(),
        "seconds": done["seconds"].sum("task").to_series().to_dict(),
        "slowest_task_seconds": done["seconds"].sum("stage").to_numpy().max(initial=0),
        "worker_peak_bytes": done["peak_bytes"].to_numpy().max(initial=0),
        "workers": len(set(done["worker"].to_numpy())),
        "tasks_by_backend": done["backend"].to_series().value_counts().to_dict(),
        "runs": [
            {
                "started": run["started"].dt.strftime("%Y-%m-%dT%H:%M:%SZ").item(),
                "host": run["host"].item(),
                "seconds": run["run_seconds"].item(),
                "tasks": int((done["done_in_run"] == run["run"]).sum()),
                "outcome": run["outcome"].item(),
            }
            for run in (status.sel(run=number) for number in status["run"])
        ],
    }


def status_as_json(status: xr.Dataset) -> str:
    return as_json(_content(status))


def status_as_text(status: xr.Dataset, place: str) -> str:
    found = _content(status)
    left = found.get("seconds_left", math.nan)
    outlook = f"About {duration(left)} to go." if left == left else ADVICE.get(found["state"], "")
    damage = found["damaged_files"]
    lines = [
        f"{place}: {found['state']}, {found['tasks_done']:,} of "
        f"{format_count(found['tasks'], 'task')} "
        f"done, {format_bytes(found['stored_bytes'])}. {outlook}".rstrip(),
        *failure_lines(found["failed_sites"]),
        *fault_lines(f"{format_count(len(damage), 'file')} damaged.", damage),
    ]
    for section in (_timings(found), _runs(found["runs"]), _provenance(found)):
        lines += ["", *section] if section else []
    return "\n".join(lines)


def _timings(found: dict[str, Any]) -> list[str]:
    if not found["tasks_done"]:
        return []
    backends = (f"{count:,} on {name}" for name, count in found["tasks_by_backend"].items())
    rows = [
        *([f"  {stage}", duration(seconds)] for stage, seconds in found["seconds"].items()),
        ["  slowest task", duration(found["slowest_task_seconds"])],
        ["  memory a worker", format_bytes(found["worker_peak_bytes"])],
    ]
    return [
        f"Tasks of {format_count(found['workers'], 'worker')}: {', '.join(backends)}",
        aligned(rows),
    ]


def _runs(runs: list[dict[str, Any]]) -> list[str]:
    rows = [
        [
            f"  {run['started']}",
            run["host"],
            duration(run["seconds"]),
            format_count(run["tasks"], "task"),
            run["outcome"],
        ]
        for run in runs[-MAX_RUNS_SHOWN:]
    ]
    heading = "Runs" if len(rows) == len(runs) else f"The last {len(rows)} of {len(runs)} runs"
    return [heading, aligned(rows, labels=5)] if rows else []


def _provenance(found: dict[str, Any]) -> list[str]:
    if not (job := found["job"]):
        return []
    settings = job["hindcast"]
    rows = [
        ["  history", f"{found['history']}, format version {found['format_version']}"],
        *([f"  {key}", str(settings[key])] for key in ("method", "validation", "members", "seed")),
        *(
            [f"  {role}", f"{file_name(job, role)}, SHA-256 {digest[:12]}"]
            for role, digest in found["input_sha256"].items()
        ),
    ]
    return [f"Provenance of {found['title'] or 'the job'}", aligned(rows, labels=2)]
