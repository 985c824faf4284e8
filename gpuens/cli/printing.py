"""Results as text for standard output."""

import json
import math
from collections.abc import Sequence
from typing import Any

import xarray as xr

from gpuens.errors import counted
from gpuens.members.status import EXPLANATIONS

SCORE_COLUMNS = {
    "forecasts": ("forecasts", ",d"),
    "quantile_loss": ("quantile loss", ",.2f"),
    "crps": ("CRPS", ",.2f"),
    "rpss": ("RPSS", ".3f"),
    "nse": ("NSE", ".3f"),
    "coverage": ("10-90% coverage", ".3f"),
}


def aligned(rows: Sequence[Sequence[str]]) -> str:
    """The first column to the left, the others to the right."""
    widths = [max(map(len, column)) for column in zip(*rows, strict=True)]
    return "\n".join(
        "  ".join([row[0].ljust(widths[0]), *map(str.rjust, row[1:], widths[1:])]) for row in rows
    )


def run_summary(archive: xr.Dataset, place: str) -> str:
    sizes = [
        counted(archive.sizes[dimension], "issue date" if dimension == "issue" else str(dimension))
        for dimension in archive["volume"].dims
    ]
    counts = json.loads(archive.attrs["status_counts"])
    rows = [
        [f"  {explanation}", f"{found['forecasts']:,}", f"{found['sites']:,}"]
        for status, explanation in EXPLANATIONS.items()
        if (found := counts.get(status.name.lower()))
    ]
    return (
        f"{place}: {', '.join(sizes)}\n"
        f"Method {archive.attrs['method']}, validation {archive.attrs['validation']}, "
        f"back end {archive.attrs['backend']}\n"
        f"{aligned([['', 'forecasts', 'sites'], *rows])}"
    )


def _by_issue(scores: xr.Dataset) -> dict[str, dict[str, Any]]:
    return {
        issue: {
            name: None if math.isnan(value := scores[name].values[row].item()) else value
            for name in SCORE_COLUMNS
        }
        for row, issue in enumerate(scores["issue"].values.tolist())
    }


def scores_as_json(scores: xr.Dataset) -> str:
    by_issue = _by_issue(scores)
    return json.dumps({**by_issue.pop("all"), **scores.attrs, "by_issue": by_issue}, indent=2)


def scores_as_table(scores: xr.Dataset) -> str:
    rows = [["issue", *(heading for heading, _ in SCORE_COLUMNS.values())]]
    for issue, values in _by_issue(scores).items():
        cells = (
            "-" if value is None else format(value, SCORE_COLUMNS[name][1])
            for name, value in values.items()
        )
        rows.append([issue, *cells])
    return (
        f"{scores.attrs['title']}\n{aligned(rows)}\n"
        f"Loss and CRPS: lower is better (unit: {scores.attrs['units']}). "
        "RPSS and NSE: 0 is climatology, 1 is perfect.\n"
        "Coverage is of the 0.1 to 0.9 quantiles (90% to 10% exceedance), and should be 0.8."
    )
