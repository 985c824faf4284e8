"""Read all of a job's files into one checked Dataset."""

import logging

import xarray as xr

from gpuens.job.schema import Job
from gpuens.records.flows import daily_flows, monthly_volumes, seasonal_outcomes
from gpuens.records.ready_table import table_records
from gpuens.records.screening import Screen
from gpuens.records.sites import site_records
from gpuens.records.stations import station_records
from gpuens.records.table import SITE, STATION, YEAR, Table
from gpuens.records.table_files import read_table

KEY_COLUMNS = {"table": YEAR, "stations": STATION, "station_daily": STATION}

log = logging.getLogger(__name__)


def read_records(job: Job) -> xr.Dataset:
    """`outcome` (site, year) and each site's season, with whatever else the job's files hold.

    Sites are sorted by ID. The attributes give the outcome's `units`, the first and last
    `forecast_years`, the files' `sha256`, and counts of what was `screened`.
    """
    tables = {
        role: read_table(path, KEY_COLUMNS.get(role, SITE)) for role, path in job.data.files.items()
    }
    screen = Screen()
    if "table" in tables:
        records = table_records(tables["table"], job, screen)
    else:
        records = _site_and_station_records(tables, job, screen)
    for place, reasons in screen.counts.items():
        found = "; ".join(f"{reason}: {count:,}" for reason, count in reasons.items())
        log.warning(f"Screened {place} ({found}).")
    digests = {role: table.digest for role, table in tables.items()}
    return records.assign_attrs(sha256=digests, screened=screen.counts)


def _site_and_station_records(tables: dict[str, Table], job: Job, screen: Screen) -> xr.Dataset:
    records = site_records(tables["sites"], job.hindcast.season)
    outcomes = seasonal_outcomes(
        tables["seasonal"], records["site"].to_numpy().tolist(), job, screen
    )
    records = records.merge(outcomes).assign_attrs(outcomes.attrs)
    if "monthly" in tables:
        records["monthly"] = monthly_volumes(tables["monthly"], records, job, screen)
    if "daily_flow" in tables:
        records["daily_flow"] = daily_flows(tables["daily_flow"], records, job, screen)
    if "station_daily" in tables:
        records.update(station_records(tables, records, job.data.units, screen))
    return records
