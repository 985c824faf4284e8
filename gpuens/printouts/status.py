"""`gpuens status` as text and as JSON."""

import json
import math
from typing import Any

import xarray as xr

from gpuens.errors import format_bytes, format_count
from gpuens.printouts.formats import aligned, as_json
from gpuens.printouts.runs import duration, failure_lines, fault_lines
from gpuens.runs.resume import file_name

MAX_RUNS_SHOWN = 10
ADVICE = {"stopped": "Run its hindcast again to resume.", "damaged": "Its hindcast repairs it."}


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
