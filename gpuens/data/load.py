"""Read all of a job's files into one checked Dataset."""

import hashlib
import logging
from collections.abc import Iterable
from typing import Any

import xarray as xr

from gpuens.data.climate import climate_records
from gpuens.data.flows import daily_flows, flow_series, monthly_volumes, seasonal_outcomes
from gpuens.data.job import JobSpec
from gpuens.data.predictor_table import table_records
from gpuens.data.quality import Screen
from gpuens.data.sites import site_records, unlisted_sites
from gpuens.data.stations import station_records, station_series
from gpuens.data.tables import column_names
from gpuens.data.tables.read import read_table
from gpuens.data.tables.series import Series, places_of
from gpuens.data.tables.table import Table

# For each role of a table, the columns that mark its header row.
KEY_COLUMNS = {
    "table": column_names.YEAR,
    "sites": column_names.ANY_SITE,
    "stations": column_names.ANY_STATION,
    "site_stations": column_names.ANY_SITE,
    "daily_flow": (*column_names.DATE, *column_names.ANY_LABEL),
    "station_daily": (*column_names.DATE, *column_names.ANY_LABEL),
}
# The roles that hold flow, with their keys under [data.units]. The first that a job has gives
# its outcomes.
UNIT_KEYS = {"seasonal": "target", "monthly": "monthly", "daily_flow": "daily_flow"}

log = logging.getLogger(__name__)


def read_records(job: JobSpec) -> xr.Dataset:
    """Read `outcome` (site, year) and each site's season, with all else that a job's files hold.

    Sites are sorted by ID. The attributes give the outcome's `units`, the first and last
    `forecast_years`, the files' `sha256`, counts of what was `screened`, and what was `read`.
    """
    tables = {
        role: [
            read_table(file, KEY_COLUMNS.get(role, column_names.ANY_LABEL))
            for source in sources
            for file in source.expanded()
        ]
        for role, sources in job.data.files.items()
    }
    screen = Screen()
    series: dict[str, list[Series]] = {}
    if "table" in tables:
        records = table_records(tables["table"][0], job, screen)
    else:
        records, series = _site_and_station_records(tables, job, screen)
    digests = {
        role: _combined_digest(table.digest for table in listed) for role, listed in tables.items()
    }
    for name, climate in job.climate.items():
        climate_data = climate_records(name, climate, records["year"].to_numpy(), screen)
        records.update(climate_data)
        digests[f"climate.{name}"] = climate_data.attrs["sha256"]
    for column, reasons in screen.counts.items():
        counts = "; ".join(f"{reason}: {count:,}" for reason, count in reasons.items())
        log.warning(f"Screened {column} ({counts}).")
    read = [_describe_table(role, t, series.get(role)) for role in tables for t in tables[role]]
    return records.assign_attrs(sha256=digests, screened=screen.counts, read=read)


def _site_and_station_records(
    tables: dict[str, list[Table]], job: JobSpec, screen: Screen
) -> tuple[xr.Dataset, dict[str, list[Series]]]:
    """Read a job's sites, flows and stations. Also return the series found for each role."""
    series = {
        role: flow_series(tables[role], key, job)
        for role, key in UNIT_KEYS.items()
        if role in tables
    }
    outcome_role = next(role for role in UNIT_KEYS if role in series)
    if "sites" in tables:
        records = site_records(tables["sites"][0], job.hindcast.season)
    else:
        records = unlisted_sites(places_of(series[outcome_role]), job.hindcast.season)
    # A table that is read again below has its screened values counted there.
    outcome_screen = screen if outcome_role == "seasonal" else Screen()
    outcomes = seasonal_outcomes(series[outcome_role], records, job.hindcast, outcome_screen)
    records = records.merge(outcomes).assign_attrs(records.attrs | outcomes.attrs)
    if "monthly" in series:
        records["monthly"] = monthly_volumes(series["monthly"], records, screen)
    if "daily_flow" in series:
        records["daily_flow"] = daily_flows(series["daily_flow"], records, screen)
    if "station_daily" in tables:
        by_element = station_series(tables["station_daily"], job.data.units)
        series["station_daily"] = [one for listed in by_element.values() for one in listed]
        first_tables = {role: listed[0] for role, listed in tables.items()}
        records.update(station_records(by_element, first_tables, records, screen))
    return records, series


def _combined_digest(digests: Iterable[str]) -> str:
    first, *others = digests
    return hashlib.sha256("".join([first, *others]).encode()).hexdigest() if others else first


def _describe_table(role: str, table: Table, series: list[Series] | None) -> dict[str, Any]:
    columns = {one.column: one.unit for one in series or () if one.table is table}
    return {"role": role, "file": str(table), "rows": len(table), "columns": columns}
