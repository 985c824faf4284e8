"""What a run made or would make, and an archive's status, as text and JSON."""

import json
import math
from collections.abc import Mapping
from datetime import timedelta
from typing import Any

import xarray as xr

from gpuens.archive.metadata import rerun_advice
from gpuens.data.quality.outages import describe_outages, stored_outages
from gpuens.errors import format_bytes, format_count
from gpuens.models.variables import EXPLANATIONS
from gpuens.products.text.formats import as_json, text_table
from gpuens.runs.resume import file_name

MAX_FAULTS_SHOWN = 10
MAX_RUNS_SHOWN = 10
MAX_BLOCKS_SHOWN = 5  # of each back end
JSON_ATTRIBUTES = ("job", "input_sha256", "backend_blocks", "gpu_faults")
RERUN_PURPOSES = {"stopped": "resume", "damaged": "repair it"}


def run_summary(archive: xr.Dataset, location: str) -> str:
    """Show an archive's sizes and method, how its forecasts were made, and any failed sites."""
    sizes = [
        format_count(
            archive.sizes[dimension], "issue date" if dimension == "issue" else str(dimension)
        )
        for dimension in archive["volume"].dims
    ]
    counts = json.loads(archive.attrs["status_counts"])
    rows = [
        [explanation, f"{count['forecasts']:,}", f"{count['sites']:,}"]
        for status, explanation in EXPLANATIONS.items()
        if (count := counts.get(status.name.lower()))
    ]
    lines = [
        f"{location}: {', '.join(sizes)}",
        f"Method {archive.attrs['method']}, validation {archive.attrs['validation']}, "
        f"back end {archive.attrs['backend']}",
        text_table(["", "forecasts", "sites"], rows, indent=2),
        *describe_outages(stored_outages(archive.attrs)),
        *_failure_lines(json.loads(archive.attrs["failed_sites"])),
        *_gpu_lines(json.loads(archive.attrs.get("gpu_faults", "{}"))),
    ]
    return "\n".join(lines)


def _failure_lines(causes: Mapping[str, str]) -> list[str]:
    return _fault_lines(f"{format_count(len(causes), 'site')} failed. A rerun tries again.", causes)


def _gpu_lines(causes: Mapping[str, str]) -> list[str]:
    return _fault_lines("GPUs that failed, and whose tasks were left to other workers:", causes)


def _fault_lines(heading: str, faults: Mapping[str, str]) -> list[str]:
    """List the first few faults under a heading, or nothing if there are none."""
    lines = [f"  {name}: {fault}" for name, fault in faults.items()]
    if len(lines) > MAX_FAULTS_SHOWN:
        rest = f"  and {len(lines) - MAX_FAULTS_SHOWN:,} more, which gpuens status --json lists"
        lines[MAX_FAULTS_SHOWN:] = [rest]
    return ["", heading, *lines] if lines else []


def duration(seconds: float) -> str:
    """Format a time as "12.3 s", or from 100 seconds as "0:01:40"."""
    return f"{seconds:.1f} s" if seconds < 100 else str(timedelta(seconds=round(seconds)))


def lacks_room(estimate: xr.Dataset) -> bool:
    """Tell whether a dry run found too little free disk for the rest of the archive."""
    return bool(estimate["bytes_left"] > estimate["free_bytes"])


def estimate_as_text(estimate: xr.Dataset, location: str) -> str:
    """Show a dry run's estimates of tasks, size, memory and time."""
    figures = {name: values.item() for name, values in estimate.items()}
    free = figures["free_bytes"]
    room = "" if math.isnan(free) else f", with {format_bytes(free)} free"
    rows = [
        ["tasks", f"{figures['tasks']:,}, with {figures['tasks_left']:,} to run"],
        ["archive size", f"about {format_bytes(figures['archive_bytes'])}{room}"],
        ["memory per process", f"about {format_bytes(figures['worker_bytes'])}"],
        [
            "estimated time",
            f"about {duration(figures['seconds'])} on "
            f"{format_count(figures['workers'], 'worker')}, plus start-up and writing",
        ],
    ]
    lines = [
        f"{location}: a dry run, from {format_count(estimate.attrs['sampled_tasks'], 'task')} "
        f"timed on {estimate.attrs['backend']}. Nothing was written.",
        text_table([], rows, labels=2, indent=2),
        *["The disk has too little room, so the run would be refused."] * lacks_room(estimate),
    ]
    return "\n".join(lines)


def _status_summary(status: xr.Dataset) -> dict[str, Any]:
    """Reduce the result of `status` to the plain values that the text and the JSON show."""
    done = status.isel(task=status["done"])
    stored = {key: json.loads(status.attrs.get(key, "{}")) for key in JSON_ATTRIBUTES}
    return {
        "state": status.attrs["state"],
        "tasks": status.sizes["task"],
        "tasks_done": done.sizes["task"],
        **status.attrs,
        **stored,
        "outages": json.loads(status.attrs.get("outages", "[]")),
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
    """Write an archive's state, faults, timings, runs and provenance."""
    return as_json(_status_summary(status))


def status_as_text(status: xr.Dataset, location: str) -> str:
    """Show an archive's state, faults, timings, runs and provenance."""
    summary = _status_summary(status)
    left = summary.get("seconds_left", math.nan)
    outlook = "" if math.isnan(left) else f"About {duration(left)} to go."
    if purpose := RERUN_PURPOSES.get(summary["state"]):
        outlook = rerun_advice(summary, purpose)
    damage = summary["damaged_files"]
    lines = [
        f"{location}: {summary['state']}, {summary['tasks_done']:,} of "
        f"{format_count(summary['tasks'], 'task')} "
        f"done, {format_bytes(summary['stored_bytes'])}. {outlook}".rstrip(),
        *describe_outages(stored_outages(status.attrs)),
        *_failure_lines(summary["failed_sites"]),
        *_gpu_lines(summary["gpu_faults"]),
        *_fault_lines(f"{format_count(len(damage), 'file')} damaged.", damage),
    ]
    backends = _backend_blocks(summary["backend_blocks"])
    for section in (_timings(summary), backends, _runs(summary["runs"]), _provenance(summary)):
        lines += ["", *section] if section else []
    return "\n".join(lines)


def _timings(summary: dict[str, Any]) -> list[str]:
    if not summary["tasks_done"]:
        return []
    backends = (f"{count:,} on {name}" for name, count in summary["tasks_by_backend"].items())
    rows = [
        *([stage, duration(seconds)] for stage, seconds in summary["seconds"].items()),
        ["slowest task", duration(summary["slowest_task_seconds"])],
        ["memory per process", format_bytes(summary["worker_peak_bytes"])],
    ]
    return [
        f"Tasks of {format_count(summary['workers'], 'worker')}: {', '.join(backends)}",
        text_table([], rows, indent=2),
    ]


def _backend_blocks(blocks_by_backend: dict[str, list[dict[str, Any]]]) -> list[str]:
    """List the first few blocks that each back end made, or nothing if there was only one."""
    if len(blocks_by_backend) < 2:
        return []
    lines = []
    for backend, blocks in blocks_by_backend.items():
        lines.append(f"Made on {backend}")
        for block in blocks[:MAX_BLOCKS_SHOWN]:
            ranges = (f"{name}s {first} to {last}" for name, (first, last) in block.items())
            lines.append(f"  {', '.join(ranges)}")
        if (rest := len(blocks) - MAX_BLOCKS_SHOWN) > 0:
            lines.append(f"  and {rest:,} more, which gpuens status --json lists")
    return lines


def _runs(runs: list[dict[str, Any]]) -> list[str]:
    rows = [
        [
            run["started"],
            run["host"],
            duration(run["seconds"]),
            format_count(run["tasks"], "task"),
            run["outcome"],
        ]
        for run in runs[-MAX_RUNS_SHOWN:]
    ]
    heading = "Runs" if len(rows) == len(runs) else f"The last {len(rows)} of {len(runs)} runs"
    return [heading, text_table([], rows, labels=5, indent=2)] if rows else []


def _provenance(summary: dict[str, Any]) -> list[str]:
    if not (job := summary["job"]):
        return []
    settings = job["hindcast"]
    rows = [
        ["history", f"{summary['history']}, format version {summary['format_version']}"],
        *([key, str(settings[key])] for key in ("method", "validation", "members", "seed")),
        *(
            [role, f"{file_name(job, role)}, SHA-256 {digest[:12]}"]
            for role, digest in summary["input_sha256"].items()
        ),
    ]
    return [
        f"Provenance of {summary['title'] or 'the job'}",
        text_table([], rows, labels=2, indent=2),
    ]
