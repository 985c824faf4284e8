"""The tables that `reservoirs`, `control-run` and `diagnose-hmm` print."""

from typing import Any

import pandas as pd
import xarray as xr

import gpuens
from gpuens.archive.read import check_has_traces, select
from gpuens.data.calendar import month_starts
from gpuens.errors import format_list
from gpuens.models.variables import Status
from gpuens.products.data_notes import warn_of_outages
from gpuens.products.text import formats
from gpuens.verification.sources import one_variable, open_archive_source


def table_as_text(table: pd.DataFrame, heading: str, as_json: bool) -> str:
    """Show a table under a heading, as text or as JSON."""
    if as_json:
        return formats.as_json({"title": heading, str(table.index.name): table.to_dict("index")})
    rows = [
        [
            str(label),
            *(
                value if isinstance(value, str) else formats.format_number(value, 2)
                for value in row
            ),
        ]
        for label, *row in table.itertuples()
    ]
    return f"{heading}\n{formats.text_table([str(table.index.name), *table.columns], rows)}"


def control_errors(run: xr.Dataset) -> pd.DataFrame:
    """Tabulate each reservoir's count of control runs, and their root-mean-square errors."""
    errors = {
        f"{name}, {unit}": ((run[name] - run[f"observed_{name}"]) ** 2).mean(["year", "lead"])
        ** 0.5
        for name, unit in (("storage", "kaf"), ("elevation", "ft"))
    }
    return xr.Dataset(
        {"runs": run["storage"].isel(lead=0, drop=True).count("year"), **errors}
    ).to_dataframe()


def reservoir_outlook(
    location: str, year: int | None, issue: str | None, watched: list[tuple[str, str, float]]
) -> tuple[pd.DataFrame, dict[str, Any], list[str]]:
    """Tabulate each month's median elevations, and the probabilities of crossing thresholds.

    Each of `watched` is ("below" or "above", a reservoir, feet). Also returns the year and issue
    date that the table is for, by default the last, and the reservoirs' names.
    """
    archive = open_archive_source(location, may_be_traces=True)
    source = one_variable(archive, "elevation")
    elevation = source.narrowed(None, year, issue).forecasts["volume"].isel(issue=-1, year=-1)
    choice: dict[str, Any] = {
        "year": int(elevation["year"]),
        "issue": str(elevation["issue"].item()),
    }
    check_has_traces(archive.forecasts, location, **choice)
    warn_of_outages(select(archive.forecasts, location, None, choice["year"], choice["issue"]))
    median = elevation.compute().median("member", skipna=False)
    table = pd.DataFrame(median.T.to_pandas()).astype(float)
    names = list(table.columns)
    for side, name, feet in watched:
        threshold: dict[str, Any] = {side: feet, "years": choice["year"], "issues": choice["issue"]}
        table[f"{name} {side} {feet:g}"] = gpuens.crossing_chance(
            location, name, **threshold
        ).values[0, 0]
    table.index = pd.Index(
        month_starts(int(elevation["year"]), list(table.index)).astype(str), name="month"
    )
    return table.dropna(), choice, names


def fallback_note(location: str, year: int, issue: str) -> str:
    """Say where climatology stood in for the method in one start's traces, or else nothing."""
    archive = open_archive_source(location, may_be_traces=True).forecasts
    # Older archives have one status for all sites.
    status = archive.get("site_status", archive["status"].expand_dims(site=archive["site"]))
    fell_back = (status.sel(year=year, issue=issue, member=0) != Status.OK).to_numpy()
    if not fell_back.any():
        return ""
    sites = (
        "every site" if fell_back.all() else format_list(archive["site"].values[fell_back].tolist())
    )
    return f"Climatology stands in for the forecast at {sites}."


def hmm_table(result: xr.Dataset) -> pd.DataFrame:
    """Tabulate each model's fit, its forecast skill, and its states' means and persistence."""
    table = result[["log_likelihood", "aic", "bic"]].to_dataframe()
    for start, prefix in (("forecast", ""), ("modified", "modified ")):
        for name in ("correlation", "median_rpss", "rpss"):
            table[prefix + name] = result[name].sel(start=start).to_numpy()
    for name in ("means", "staying"):
        table[name] = [
            " ".join(f"{v:.4g}" for v in row if pd.notna(v)) for row in result[name].to_numpy()
        ]
    return table
