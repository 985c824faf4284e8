"""What `fetch`, `check` and `climate` print."""

import json
import shlex
from itertools import groupby
from pathlib import Path
from typing import Any

import numpy as np
import xarray as xr

from gpuens.data.quality.flags import count_by_rule, stored_flags
from gpuens.data.quality.outages import describe_outages, stored_outages
from gpuens.data.station_links import describe_far_stations
from gpuens.errors import format_count, format_list
from gpuens.products.text.formats import as_json, format_number, text_table

MAX_ROWS_SHOWN = 30


def _table(result: xr.Dataset, labels: int) -> str:
    """Lay out a Dataset of one dimension, with a column for each variable."""
    table = result.to_dataframe().reset_index()
    rows = [
        [v if isinstance(v, str) else format_number(v) for v in row]
        for row in table.itertuples(False)
    ]
    return text_table(list(table.columns), rows, labels=labels)


def fetched_as_text(fetched: xr.Dataset) -> str:
    """List the files that were fetched, what they lack, and the command to run next."""
    job = shlex.quote(fetched.attrs["job"])
    command = f"Next: gpuens hindcast {job} -o hindcast.zarr --verify"
    return "\n\n".join(filter(None, (_table(fetched, 1), fetched.attrs["notes"], command)))


def _year_ranges(years: np.ndarray) -> list[str]:
    """Join consecutive years: 1990, 1991, 1992 and 1995 give 1990-1992 and 1995."""
    runs = (
        [year for _, year in run] for _, run in groupby(enumerate(years), lambda p: p[1] - p[0])
    )
    return [f"{run[0]}-{run[-1]}" if len(run) > 1 else str(run[0]) for run in runs]


def _site_summaries(checked: xr.Dataset) -> dict[str, dict[str, Any]]:
    """Summarize each site's record: its years, gaps, mean, stations and predictors."""
    sites, years = {}, checked["year"].to_numpy()
    columns = (
        checked[name].to_numpy() for name in ("site", "observed", "stations", "has_predictor")
    )
    for site, observed, stations, has_predictor in zip(*columns, strict=True):
        recorded = years[~np.isnan(observed)]
        sites[str(site)] = {
            "years": len(recorded),
            "first": recorded[0] if len(recorded) else None,
            "last": recorded[-1] if len(recorded) else None,
            "gaps": np.setdiff1d(np.arange(recorded[0], recorded[-1]), recorded)
            if len(recorded)
            else recorded,
            "mean": np.nanmean(observed) if len(recorded) else np.nan,
            "stations": stations,
            "years_with_a_predictor": has_predictor.any(axis=0)[~np.isnan(observed)].sum(),
        }
    return sites


def _series_summaries(checked: xr.Dataset) -> dict[str, dict[str, Any]]:
    """Say which sites, years and issue dates each series covers, and what share of the record."""
    summaries = {}
    for name in checked["series"].to_numpy().tolist():
        has_value = checked["has_series"].sel(series=name, drop=True)
        years, sites, issues = (
            has_value.any([other for other in has_value.dims if other != axis]).to_series()
            for axis in ("year", "site", "issue")
        )
        summaries[name] = {
            "years": years.index[years].to_numpy(),
            "sites_without": sites.index[~sites].tolist(),
            "issues_without": issues.index[~issues].tolist(),
            "share": float(has_value.where(checked["observed"].notnull()).mean()),
        }
    return summaries


def _series_lines(checked: xr.Dataset) -> list[str]:
    lines, sites = [], checked.sizes["site"]
    for name, summary in _series_summaries(checked).items():
        never = format_list(summary["issues_without"], 4)
        lines.append(
            f"Series {name}: {sites - len(summary['sites_without']):,} of "
            f"{format_count(sites, 'site')}, water years "
            f"{format_list(_year_ranges(summary['years']), 4)}, "
            f"{summary['share']:.0%} of the record's forecasts{never and f'; never on {never}'}"
        )
    return lines


def _region_lines(checked: xr.Dataset) -> list[str]:
    if not (region := json.loads(checked.attrs["region"])):
        return []
    return [
        f"Region: {format_count(region['sites'], 'site')}, {region['sites_with_outcomes']:,} with "
        f"seasonal volumes ({region['outcomes']:,} in all), {region['sites_with_flow_to_date']:,} "
        f"with flow to date, {region['sites_also_forecast']:,} also forecast"
    ]


def _span(dating: dict[str, str]) -> str:
    return f"by {dating['step']}, in {dating['years']} years, {dating['first']} to {dating['last']}"


def _layout_lines(checked: xr.Dataset) -> list[str]:
    """Give each file's layout and dating. Files that were read alike share a line, and a span."""
    groups: dict[tuple[str, ...], list[dict[str, Any]]] = {}
    for file in json.loads(checked.attrs["read"]):
        dating = file["dating"] or {}
        key = file["layout"], *(dating.get(name, "") for name in ("step", "years", "meaning"))
        role = file["role"].removeprefix("region.") if dating else ""
        groups.setdefault((*key, role), []).append(file)
    lines = []
    for (layout, *_), files in groups.items():
        names = dict.fromkeys(Path(file["file"]).name for file in files)
        line = f"{format_list(names, 3)}: {layout}"
        if datings := [file["dating"] for file in files if file["dating"]]:
            first, last = min(one["first"] for one in datings), max(one["last"] for one in datings)
            span = _span(datings[0] | {"first": first, "last": last})
            line += f", dated {span}. {datings[0]['meaning']}"
        lines.append(line)
    return [*lines[:MAX_ROWS_SHOWN], *_rest(len(lines))]


def _ignored_lines(checked: xr.Dataset) -> list[str]:
    """List the columns that the job ignores. Files that have the same ones share a line."""
    files: dict[tuple[str, ...], dict[str, None]] = {}
    for file in json.loads(checked.attrs["read"]):
        if file["ignored"]:
            files.setdefault(tuple(file["ignored"]), {})[file["file"]] = None
    lines = [
        f"Ignored in {format_list(names, 2)}: {format_list(columns, 8)}"
        for columns, names in files.items()
    ]
    return [*lines[:MAX_ROWS_SHOWN], *_rest(len(lines))]


def checked_as_json(checked: xr.Dataset) -> str:
    """Write what `check` found in a job's files, or in a single table."""
    screened = {"screened": json.loads(checked.attrs["screened"])}
    if "column" in checked.dims:
        dating = {"dating": json.loads(checked.attrs["dating"])}
        columns = {"columns": checked.to_dataframe().to_dict("index")}
        return as_json(checked.attrs | dating | screened | columns)
    return as_json(
        {
            "files": json.loads(checked.attrs["read"]),
            "units": checked["observed"].attrs["units"],
            "predictors": checked["predictor"].to_numpy(),
            "series": _series_summaries(checked),
            "region": json.loads(checked.attrs["region"]),
            **screened,
            **{
                name: json.loads(checked.attrs[name])
                for name in ("quality_flags", "outages", "far_stations")
            },
            "data_end": checked.attrs["data_end"] or None,
            "sites": _site_summaries(checked),
        }
    )


def checked_as_text(checked: xr.Dataset) -> str:
    """Show what `check` found in a job's files, or in a single table."""
    screened = [
        f"Screened {place}: " + "; ".join(f"{reason} {count:,}" for reason, count in counts.items())
        for place, counts in json.loads(checked.attrs["screened"]).items()
    ]
    if "column" in checked.dims:
        heading = f"{checked.attrs['file']}: {format_count(checked.attrs['rows'], 'row')}"
        layout = f"Layout: {checked.attrs['layout']}"
        dating = json.loads(checked.attrs["dating"])
        dates = [f"Dated {_span(dating)}. {dating['meaning']}"] if dating else []
        return "\n".join([heading, layout, *dates, _table(checked, 3), *screened])
    sites, years = _site_summaries(checked), checked["year"].to_numpy()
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
            f"{summary['first']}-{summary['last']}" if summary["years"] else "none",
            format_list(_year_ranges(summary["gaps"]), 3),
            *(
                format_number(summary[key], 1)
                for key in ("years", "years_with_a_predictor", "stations", "mean")
            ),
        ]
        for site, summary in sites.items()
    ]
    units = checked["observed"].attrs["units"]
    header = ["site", "record", "gaps", "years", "with a predictor", "stations", f"mean, {units}"]
    lines = [
        *_first_rows([], files, 4),
        "",
        *_layout_lines(checked),
        "",
        f"{format_count(len(sites), 'site')}, water years {years[0]} to {years[-1]}, "
        f"{format_count(checked.sizes['issue'], 'issue date')}",
        f"Predictors: {format_list(checked['predictor'].to_numpy(), MAX_ROWS_SHOWN) or 'none'}",
        *_series_lines(checked),
        *_region_lines(checked),
        *_ignored_lines(checked),
        *screened,
    ]
    if checked.attrs["takes_stations"] and (
        alone := [s for s in sites if not sites[s]["stations"]]
    ):
        lines.append(f"{format_count(len(alone), 'site')} with no station: {format_list(alone)}")
    lines += describe_far_stations(json.loads(checked.attrs["far_stations"]))
    if end := checked.attrs["data_end"]:
        lines.append(f"The records end on {end}, short of that year's later issue dates.")
    if outages := stored_outages(checked.attrs):
        lines += ["", *describe_outages(outages)]
    return "\n".join([*lines, *_flag_lines(checked), "", *_first_rows(header, rows, 3)])


def _flag_lines(checked: xr.Dataset) -> list[str]:
    """List the latest faults that quality control found: of other records, then of stations."""
    if not (flags := stored_flags(checked.attrs)):
        return []
    lines = ["", f"Quality control found {count_by_rule(flags)}:"]
    for is_of_station in (False, True):
        listed = [f"  {flag}" for flag in flags if bool(flag.station) == is_of_station]
        lines += [*listed[:MAX_ROWS_SHOWN], *(f"  {rest}" for rest in _rest(len(listed)))]
    return lines


def _first_rows(header: list[str], rows: list[list[str]], labels: int) -> list[str]:
    """Lay out the start of a long table, and say how many rows are left out."""
    return [text_table(header, rows[:MAX_ROWS_SHOWN], labels=labels), *_rest(len(rows))]


def _rest(rows: int) -> list[str]:
    return [f"and {rows - MAX_ROWS_SHOWN:,} more, in --json"] * (rows > MAX_ROWS_SHOWN)


def _climate_summary(result: xr.Dataset) -> dict[str, Any]:
    """Reduce the result of `climate` to its counts and its correlations by lead."""
    summary = result.attrs | {
        "years": int(result["predictor"].count()),
        "correlation_by_lead": result["lead_correlation"].to_numpy(),
        "p_value_by_lead": result["lead_p_value"].to_numpy(),
    }
    if "correlation" in result:
        summary |= {
            name: int(result[name].sum())
            for name in ("significant", "significant_after_correction")
        }
        summary |= {f"{name}_years": result[name].attrs["years"] for name in ("wet", "dry")}
        summary["cells"] = int(result["correlation"].count())
    return summary


def climate_as_json(result: xr.Dataset) -> str:
    """Write the summary of a climate predictor."""
    return as_json(_climate_summary(result))


def climate_as_text(result: xr.Dataset) -> str:
    """Show the summary of a climate predictor, and its correlation at each lead."""
    summary = _climate_summary(result)
    lines = [
        f"{summary['site']} and {summary['file']}, as known on {summary['issue']}: "
        f"{summary['years']} years"
    ]
    if "box" in summary:
        edges = ", ".join(f"{edge:g}" for edge in summary["box"])
        verdict = "is" if summary["box_is_significant"] else "is not"
        lines += [
            f"Of {summary['cells']:,} cells, {summary['significant']:,} have p < 0.05, and "
            f"{summary['significant_after_correction']:,} pass the false-discovery correction.",
            f"Wettest: {format_list(summary['wet_years'])}. Driest: "
            f"{format_list(summary['dry_years'])}.",
            f"box = [{edges}], which {verdict} significant among the boxes tried.",
            "This box was chosen from all years, so it would overstate a hindcast's skill. In a "
            "job, set search = true to choose it within each fold.",
        ]
    by_lead = enumerate(
        zip(summary["correlation_by_lead"], summary["p_value_by_lead"], strict=True)
    )
    rows = [[str(lead), format_number(r, 2), format_number(p)] for lead, (r, p) in by_lead]
    return "\n".join([*lines, "", text_table(["lead, months", "correlation", "p"], rows, labels=0)])
