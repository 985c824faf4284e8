"""What a run made, or would make, as text."""

import json
from collections.abc import Mapping
from datetime import timedelta

import xarray as xr

from gpuens.errors import format_bytes, format_count
from gpuens.models.variables import EXPLANATIONS
from gpuens.printouts.formats import aligned

MAX_FAULTS_SHOWN = 10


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
