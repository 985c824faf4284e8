"""`gpuens.check`: what gpuens makes of a job's files, or of one file."""

from __future__ import annotations

import json
import logging
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from gpuens.data.calendar import current_water_year
from gpuens.data.climate_fields import field_by_month, field_extent
from gpuens.data.descriptions import date_rows, describe_field_layout, describe_layout
from gpuens.data.files import TableSource, warn_of_unused_settings
from gpuens.data.job import EVERY_DAY, JobSource, JobSpec, is_job
from gpuens.data.load import describe_tables, read_records
from gpuens.data.netcdf import is_field
from gpuens.data.quality.flags import flags_as_json
from gpuens.data.quality.outages import Outage, outages_as_json
from gpuens.data.quality.screen import Screen
from gpuens.data.region import positions_in_region, region_of
from gpuens.data.tables import column_names
from gpuens.data.tables.column_names import is_among, unit_of
from gpuens.data.tables.read import read_table
from gpuens.data.tables.table import Table
from gpuens.data.tables.years import warn_of_assumed_dates
from gpuens.data.units import UNKNOWN
from gpuens.errors import InputError, warn_unused
from gpuens.models.base import Method
from gpuens.predictors.best_days import gap_filled_readings
from gpuens.predictors.feeds import Feeds, data_end
from gpuens.predictors.issue_dates import issues_reached
from gpuens.runs.hindcast import method_inputs
from gpuens.runs.runner import job_and_method
from gpuens.runs.unused_keys import log_keys_for_other_runs
from gpuens.simulation.basin import read_basin

log = logging.getLogger(__name__)


def check(job: JobSource, *, target: str | None = None, units: str | None = None) -> xr.Dataset:
    """Read a job as a hindcast would, and report what was found, without forecasting.

    Given a data file and no `target`, it describes that file's columns instead.

    Parameters
    ----------
    job : str, path or dict
        A TOML job file or a dictionary with the same keys; or any table or NetCDF field.
    target : str, optional
        The column to forecast, in place of the job's. With it, a table is read as a job.
    units : str, optional
        The target's unit, such as "kaf", if neither the job nor the column's name gives it.

    Returns
    -------
    xarray.Dataset
        For a job:

        - `observed` (site, year): the seasonal volumes, with NaN for gaps.
        - `stations` (site): the number of its stations that have readings.
        - `has_predictor` (site, issue, year): whether any predictor has a value.
        - `season_start`, `season_end` (site): the first and last month of the season.
        - `has_series` (site, issue, series, year): whether each of the job's series has a value.

        The attribute `read` lists each file, as JSON, with its `layout`, its `dating` and the
        columns that the job ignores.
        `region` counts the region's sites, as JSON, or is "null". `quality_flags` lists the
        faults that quality control found, as JSON, each with its station or site, date and cause.
        `outages` and `data_end` are as in `forecast`, for the latest year that has data.
        `outages` also has those of the job's last forecast year.
        `far_stations` maps each site to the stations named for it that are far off, and their km.

        For a file, each `column` has its `kind` (date, year, text or number), `unit`, `count` of
        values, and its `least` and `most` as text. The attribute `layout` names the layout that
        was recognized. `dating` is JSON, or "null" for a table with no times: the `step` (day,
        month or year), the kind of `years` (water or calendar), the `first` and `last`, and the
        `meaning` of a value's date.

        In both, the attribute `screened` counts, as
        JSON, the values that quality control set aside.

    Raises
    ------
    InputError
        If a hindcast would refuse the job or its files. The message says where the fault is.

    Examples
    --------
    >>> import gpuens
    >>> import pandas as pd
    >>> table = pd.DataFrame({"year": [2001, 2002, 2003], "flow_kaf": [80, -9999, 120]})
    >>> table.to_csv("river.csv", index=False)
    >>> column = gpuens.check("river.csv").sel(column="flow_kaf")
    >>> column["unit"].item(), column["count"].item(), column["most"].item()
    ('kaf', 2, '120')
    """
    if not is_job(job) and target is None:
        source = TableSource.parse(str(job))
        if units:
            warn_unused("--units", "gives the unit of a job's target, or of --target")
        described = _describe_file(source)
        warn_of_unused_settings(source)
        return described
    loaded, method = job_and_method(job, None, {"target": target, "units": units}, {})
    log_keys_for_other_runs("check", loaded, method)
    return check_job(loaded, method, current_water_year())


def check_job(loaded: JobSpec, method: Method, until: int = 0) -> xr.Dataset:
    """Read a job's files, and describe the inputs that its method would be given.

    The records after the job's last year, `until` that year, are read for their faults and outages.
    """
    records = read_records(loaded, until)
    outages, end = _latest_outages(records, loaded)
    outcomes = [
        records[name].notnull() for name in ("outcome", "region_outcome") if name in records
    ]
    last = max(int(known["year"].where(known).max()) for known in outcomes)
    records = records.sel(year=slice(None, max(last, records.attrs["forecast_years"][-1])))
    if loaded.traces and "monthly" in records:
        records.attrs["read"] += describe_tables(read_basin(loaded, loaded.traces, records)[2], {})
    inputs = method_inputs(loaded, records, method)
    readings = gap_filled_readings(inputs) if inputs.daily else inputs.readings
    # A site's unused station slots hold -1, which picks the appended False.
    reports = np.append(~np.isnan(readings).all(axis=(1, 2, 3)), False)
    stations = reports[inputs.site_station].sum(axis=1)
    has_predictor = np.asarray(~np.isnan(inputs.direct).all(axis=2))
    if inputs.nearby_gauges:
        has_predictor |= inputs.nearby_gauges.any_reports()
    for search in inputs.searches:
        has_predictor |= np.isfinite(search.means).any(axis=-1)
    for site, links in enumerate(inputs.site_station):
        has_predictor[site] |= ~np.isnan(readings[links[links >= 0]]).all(axis=(0, 2))
    series = [inputs.direct_names.index(name) for name in inputs.series_names]
    return xr.Dataset(
        {
            "observed": records["outcome"].assign_attrs(units=records.attrs["units"]),
            "stations": ("site", stations),
            "has_predictor": (("site", "issue", "year"), has_predictor),
            "has_series": (
                ("site", "issue", "series", "year"),
                ~np.isnan(inputs.direct[:, :, series]),
            ),
            **{name: records[name] for name in ("season_start", "season_end")},
        },
        coords={
            "issue": list(inputs.issues),
            "predictor": list(inputs.predictor_names),
            "series": list(inputs.series_names),
        },
        attrs={
            "takes_stations": "site_station" in records,
            "elements": len(inputs.elements),
            "region": json.dumps(_describe_region(records) if loaded.region else None),
            **{name: json.dumps(records.attrs[name]) for name in ("read", "screened")},
            "quality_flags": flags_as_json(records.attrs["quality_flags"]),
            "outages": outages_as_json(outages),
            "data_end": end,
            "far_stations": json.dumps(records.attrs.get("far_stations", {})),
        },
    )


def _latest_outages(records: xr.Dataset, job: JobSpec) -> tuple[list[Outage], str]:
    """Find what a forecast would lack in the last year that has one, and when its records end.

    Daily records may run on past the last issue date that they reach. What has stopped by their end
    is listed too, since the next forecast will lack it. So is what a hindcast's last year lacks.
    """
    for year in reversed(records.indexes["year"].tolist()):
        if reached := issues_reached(records, job, year):
            break
    else:
        return [], ""
    outages = Feeds.of(records, job.with_settings(issues=reached), year).outages()
    end = data_end(records, job, year, reached)
    if end and job.data.is_daily and (next_day := str(np.datetime64(end) + 1)[-5:]) in EVERY_DAY:
        later = job.model_copy(update={"series": {}}).with_settings(issues=(next_day,))
        listed = {(outage.site, outage.input, outage.last_date) for outage in outages}
        found = Feeds.of(records, later, year).outages()
        outages += [one for one in found if (one.site, one.input, one.last_date) not in listed]
    if (last_hindcast := records.attrs["forecast_years"][-1]) < year:
        outages += Feeds.of(records, job, last_hindcast).outages()
    return outages, end


def _describe_region(records: xr.Dataset) -> dict[str, int]:
    """Count a region's sites: all, those with outcomes or flows, and those that are forecast."""
    region = region_of(records)
    has_outcome = region["outcome"].notnull()
    has_flow = np.zeros(region.sizes["site"], dtype=bool)
    for name, step in (("daily_flow", "day"), ("monthly", "month")):
        if name in region:
            has_flow |= region[name].notnull().any([step, "year"]).to_numpy()
    return {
        "sites": region.sizes["site"],
        "sites_with_outcomes": int(has_outcome.any("year").sum()),
        "outcomes": int(has_outcome.sum()),
        "sites_with_flow_to_date": int(has_flow.sum()),
        "sites_also_forecast": int((positions_in_region(records) >= 0).sum()),
    }


def _describe_file(source: TableSource) -> xr.Dataset:
    if is_field(source):
        return _describe_field(source)
    return _describe_table(read_table(source, column_names.ANY_LABEL))


def _describe_table(table: Table) -> xr.Dataset:
    """Describe each column of a table, as the readers would take it."""
    screen = Screen()
    rows = {
        name: _describe_column(table, name, screen) for name in map(table.require, table.headers)
    }
    described = pd.DataFrame.from_dict(rows, "index").rename_axis("column").to_xarray()
    try:
        date_rows(table)
    except InputError as fault:  # its columns are still worth showing
        if "last_month" in table.settings:
            raise
        table.time_axis = None
        log.warning(f"The rows cannot be dated as a record's. {fault}")
    warn_of_assumed_dates([table])
    return _with_attributes(described, str(table), len(table), describe_layout(table), screen)


def _with_attributes(
    described: xr.Dataset, file: str, rows: int, layout: dict[str, Any], screen: Screen
) -> xr.Dataset:
    return described.assign_attrs(
        file=file,
        rows=rows,
        layout=layout["layout"],
        dating=json.dumps(layout["dating"]),
        screened=json.dumps(screen.counts),
    )


def _describe_column(table: Table, name: str, screen: Screen) -> dict[str, Any]:
    """Give one column's kind and unit, and the count and range of its usable values."""

    def described(kind: str, values: Any, unit: str = UNKNOWN) -> dict[str, Any]:
        ends = [
            f"{v:.10g}" if isinstance(v, float) else str(v)
            for v in (min(values, default=""), max(values, default=""))
        ]
        return {
            "kind": kind,
            "unit": unit.replace(UNKNOWN, ""),
            "count": len(values),
            "least": ends[0],
            "most": ends[1],
        }

    if is_among(name, (*column_names.DATE, *column_names.ISSUE_DATE)):
        return described("date", table.dates(name).tolist())
    if is_among(name, column_names.YEAR):
        return described("year", table.years(name).tolist())
    if is_among(name, column_names.ANY_SITE) or table.is_mostly_text(name):
        return described("text", [text for text in table.texts(name) if text])
    values = screen.values(table, name)
    return described("number", values[~np.isnan(values)].tolist(), unit_of(table, name, None))


def _describe_field(source: TableSource) -> xr.Dataset:
    """Describe a gridded field's axes and values as if they were columns."""
    field = field_by_month(source)
    months = field["month"].to_numpy().astype("datetime64[M]")
    west, east, south, north = field_extent(field)
    sizes, unit = field.sizes, field.attrs.get("units", "")
    rows = [
        ("last month", "date", "", len(months), months[0], months[-1]),
        ("latitude", "number", "degrees north", sizes["latitude"], f"{south:g}", f"{north:g}"),
        ("longitude", "number", "degrees east", sizes["longitude"], f"{west:g}", f"{east:g}"),
        (field.name, "number", unit, int(field.count()), f"{field.min():g}", f"{field.max():g}"),
    ]
    table = pd.DataFrame(rows, columns=["column", "kind", "unit", "count", "least", "most"])
    described = table.astype({"least": str, "most": str}).set_index("column").to_xarray()
    layout = describe_field_layout(field["month"].to_numpy())
    return _with_attributes(described, str(source), len(months), layout, Screen())
