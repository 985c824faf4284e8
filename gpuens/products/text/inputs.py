"""What `fetch`, `check` and `climate` print."""

import json
import shlex
from itertools import groupby
from typing import Any

import numpy as np
import xarray as xr

from gpuens.errors import format_count, format_list
from gpuens.products.text.formats import aligned, as_json, cell

MAX_ROWS_SHOWN = 30


def _table(result: xr.Dataset, labels: int) -> str:
    table = result.to_dataframe().reset_index()
    rows = [[v if isinstance(v, str) else cell(v) for v in row] for row in table.itertuples(False)]
    return aligned([list(table.columns), *rows], labels)


def fetched_as_text(fetched: xr.Dataset) -> str:
    job = shlex.quote(fetched.attrs["job"])
    return f"{_table(fetched, 1)}\n\nNext: gpuens hindcast {job} -o hindcast.zarr --verify"


def _spans(years: np.ndarray) -> list[str]:
    runs = (
        [year for _, year in run] for _, run in groupby(enumerate(years), lambda p: p[1] - p[0])
    )
    return [f"{run[0]}-{run[-1]}" if len(run) > 1 else str(run[0]) for run in runs]


def _sites(checked: xr.Dataset) -> dict[str, dict[str, Any]]:
    sites, years = {}, checked["year"].to_numpy()
    columns = (
        checked[name].to_numpy() for name in ("site", "observed", "stations", "has_predictor")
    )
    for site, observed, stations, has_predictor in zip(*columns, strict=True):
        held = years[~np.isnan(observed)]
        sites[str(site)] = {
            "years": len(held),
            "first": held[0] if len(held) else None,
            "last": held[-1] if len(held) else None,
            "gaps": np.setdiff1d(np.arange(held[0], held[-1]), held) if len(held) else held,
            "mean": np.nanmean(observed) if len(held) else np.nan,
            "stations": stations,
            "years_with_a_predictor": has_predictor.any(axis=0)[~np.isnan(observed)].sum(),
        }
    return sites


def checked_as_json(checked: xr.Dataset) -> str:
    screened = {"screened": json.loads(checked.attrs["screened"])}
    if "column" in checked.dims:
        return as_json(
            checked.attrs | screened | {"columns": checked.to_dataframe().to_dict("index")}
        )
    return as_json(
        {
            "files": json.loads(checked.attrs["read"]),
            "units": checked["observed"].attrs["units"],
            "predictors": checked["predictor"].to_numpy(),
            **screened,
            "sites": _sites(checked),
        }
    )


def checked_as_text(checked: xr.Dataset) -> str:
    screened = [
        f"Screened {place}: " + "; ".join(f"{reason} {count:,}" for reason, count in found.items())
        for place, found in json.loads(checked.attrs["screened"]).items()
    ]
    if "column" in checked.dims:
        heading = f"{checked.attrs['file']}: {format_count(checked.attrs['rows'], 'row')}"
        return "\n".join([heading, _table(checked, 3), *screened])
    sites, years = _sites(checked), checked["year"].to_numpy()
    files = [
        [
            file["role"],
            file["file"],
            format_count(file["rows"], "row"),
            format_list((f"{name} [{unit}]" for name, unit in file["columns"].items()), 3),
        ]
        for file in json.loads(checked.attrs["read"])
    ]
    rows = [
        [
            site,
            f"{found['first']}-{found['last']}" if found["years"] else "none",
            format_list(_spans(found["gaps"]), 3),
            *(
                cell(found[key], 1)
                for key in ("years", "years_with_a_predictor", "stations", "mean")
            ),
        ]
        for site, found in sites.items()
    ]
    units = checked["observed"].attrs["units"]
    header = ["site", "record", "gaps", "years", "with a predictor", "stations", f"mean, {units}"]
    lines = [
        *_first_rows(files, 4),
        "",
        f"{format_count(len(sites), 'site')}, water years {years[0]} to {years[-1]}, "
        f"{format_count(checked.sizes['issue'], 'issue date')}",
        f"Predictors: {format_list(checked['predictor'].to_numpy()) or 'none'}",
        *screened,
    ]
    if checked.attrs["takes_stations"] and (
        alone := [s for s in sites if not sites[s]["stations"]]
    ):
        lines.append(f"{format_count(len(alone), 'site')} with no station: {format_list(alone)}")
    return "\n".join([*lines, "", *_first_rows([header, *rows], 3)])


def _first_rows(rows: list[list[str]], labels: int) -> list[str]:
    rest = len(rows) - MAX_ROWS_SHOWN
    return [
        aligned(rows[:MAX_ROWS_SHOWN], labels),
        *[f"and {rest:,} more, in --json"] * (rest > 0),
    ]


def _climate(result: xr.Dataset) -> dict[str, Any]:
    found = result.attrs | {
        "years": int(result["predictor"].count()),
        "correlation_by_lead": result["lead_correlation"].to_numpy(),
        "p_value_by_lead": result["lead_p_value"].to_numpy(),
    }
    if "correlation" in result:
        found |= {
            name: int(result[name].sum())
            for name in ("significant", "significant_after_correction")
        }
        found |= {f"{name}_years": result[name].attrs["years"] for name in ("wet", "dry")}
        found["cells"] = int(result["correlation"].count())
    return found


def climate_as_json(result: xr.Dataset) -> str:
    return as_json(_climate(result))


def climate_as_text(result: xr.Dataset) -> str:
    found = _climate(result)
    lines = [
        f"{found['site']} and {found['file']}, as known on {found['issue']}: {found['years']} years"
    ]
    if "box" in found:
        edges = ", ".join(f"{edge:g}" for edge in found["box"])
        verdict = "is" if found["box_is_significant"] else "is not"
        lines += [
            f"Of {found['cells']:,} cells, {found['significant']:,} have p < 0.05, and "
            f"{found['significant_after_correction']:,} pass the false-discovery correction.",
            f"Wettest: {format_list(found['wet_years'])}. Driest: "
            f"{format_list(found['dry_years'])}.",
            f"box = [{edges}], which {verdict} significant among the boxes tried.",
            "A box picked from all years flatters a hindcast: in a job, set search = true.",
        ]
    by_lead = enumerate(zip(found["correlation_by_lead"], found["p_value_by_lead"], strict=True))
    rows = [[str(lead), cell(r, 2), cell(p)] for lead, (r, p) in by_lead]
    return "\n".join([*lines, "", aligned([["lead, months", "correlation", "p"], *rows], 0)])
