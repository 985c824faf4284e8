"""`gpuens.check`: what gpuens makes of a job's files, or of one file."""

import json
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from gpuens.data.climate import with_anomalies_named
from gpuens.data.climate_fields import field_by_month, field_extent, is_netcdf
from gpuens.data.files import TableSource
from gpuens.data.job import JobSource, is_job, load_job, source_name
from gpuens.data.load import read_records
from gpuens.data.quality import Screen
from gpuens.data.tables import column_names
from gpuens.data.tables.column_names import is_among, unit_of
from gpuens.data.tables.read import read_table
from gpuens.data.tables.table import Table
from gpuens.data.units import UNKNOWN
from gpuens.models.registry import method_of
from gpuens.predictors.issue_dates import inputs_as_of_issues
from gpuens.simulation.basin import read_basin


def check(job: JobSource, *, target: str | None = None, units: str | None = None) -> xr.Dataset:
    """Read a job as a hindcast would, and return its outcomes, gaps and stations by site.

    Given a file that is not a job, and no `target`, it describes that file's columns instead.
    """
    if not is_job(job) and target is None:
        source = TableSource.parse(str(job))
        return (
            _field(source)
            if is_netcdf(source)
            else _columns(read_table(source, column_names.ANY_LABEL))
        )
    loaded = load_job(job, data={"target": target, "units": units})
    records, method = read_records(loaded), method_of(loaded, source_name(job))
    if loaded.traces and "monthly" in records:
        read_basin(loaded, loaded.traces, records)
    method.check(inputs := inputs_as_of_issues(records, loaded))
    reports = np.append(~np.isnan(inputs.readings).all(axis=(1, 2, 3)), False)
    stations = reports[inputs.site_station].sum(axis=1)
    predicted = np.asarray(~np.isnan(inputs.direct).all(axis=2))
    for search in inputs.searches:
        predicted |= np.isfinite(search.means).any(axis=-1)
    for site, links in enumerate(inputs.site_station):
        predicted[site] |= ~np.isnan(inputs.readings[links[links >= 0]]).all(axis=(0, 2))
    return xr.Dataset(
        {
            "observed": records["outcome"].assign_attrs(units=records.attrs["units"]),
            "stations": ("site", stations),
            "has_predictor": (("site", "issue", "year"), predicted),
            **{name: records[name] for name in ("season_start", "season_end")},
        },
        coords={"issue": list(inputs.issues), "predictor": list(inputs.predictor_names)},
        attrs={
            "takes_stations": "site_station" in records,
            **{name: json.dumps(records.attrs[name]) for name in ("read", "screened")},
        },
    )


def _columns(table: Table) -> xr.Dataset:
    table, screen = with_anomalies_named(table), Screen()
    rows = {name: _column(table, name, screen) for name in map(table.require, table.headers)}
    described = pd.DataFrame.from_dict(rows, "index").rename_axis("column").to_xarray()
    return described.assign_attrs(
        file=str(table), rows=len(table), screened=json.dumps(screen.counts)
    )


def _column(table: Table, name: str, screen: Screen) -> dict[str, Any]:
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


def _field(source: TableSource) -> xr.Dataset:
    field = field_by_month(source)
    months = field["month"].to_numpy().astype("datetime64[M]")
    west, east, south, north = field_extent(field)
    rows = [
        ("last month", "date", "", len(months), months[0], months[-1]),
        (
            "latitude",
            "number",
            "degrees north",
            field.sizes["latitude"],
            f"{south:g}",
            f"{north:g}",
        ),
        ("longitude", "number", "degrees east", field.sizes["longitude"], f"{west:g}", f"{east:g}"),
        (
            field.name,
            "number",
            field.attrs.get("units", ""),
            int(field.count()),
            f"{field.min():.6g}",
            f"{field.max():.6g}",
        ),
    ]
    table = pd.DataFrame(rows, columns=["column", "kind", "unit", "count", "least", "most"])
    described = table.astype({"least": str, "most": str}).set_index("column").to_xarray()
    return described.assign_attrs(file=str(source), rows=len(months), screened="{}")
