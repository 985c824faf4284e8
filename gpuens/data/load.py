"""Read all of a job's files into one checked Dataset."""

import hashlib
import logging
from collections import defaultdict
from collections.abc import Hashable, Iterable, Mapping, Sequence
from itertools import chain
from typing import Any

import numpy as np
import pyarrow as pa
import xarray as xr

from gpuens.backends.base import Integers
from gpuens.data.climate import climate_records
from gpuens.data.descriptions import describe_field_layout, describe_layout
from gpuens.data.files import TableSource, warn_of_unused_settings
from gpuens.data.flows import daily_flows, flow_series, monthly_volumes, seasonal_outcomes
from gpuens.data.job import MAX_YEARS, Hindcast, JobSpec
from gpuens.data.predictor_table import table_records
from gpuens.data.quality.columns import check_columns
from gpuens.data.quality.flags import latest_first, log_flags
from gpuens.data.quality.flows import check_daily_flows, check_monthly_volumes, resum_outcomes
from gpuens.data.quality.outcomes import check_outcomes
from gpuens.data.quality.screen import Screen
from gpuens.data.region import region_sites, with_region
from gpuens.data.seasons import listed_seasons, volumes_seasons, with_stated_seasons
from gpuens.data.series_dates import KNOWN_ON
from gpuens.data.sites import PLACE_COLUMNS, site_records, unlisted_sites
from gpuens.data.station_series import station_series
from gpuens.data.stations import station_records
from gpuens.data.tables import column_names
from gpuens.data.tables.read import read_table, transpose_years
from gpuens.data.tables.series import Series, places_of
from gpuens.data.tables.table import Table
from gpuens.data.tables.years import warn_of_assumed_dates
from gpuens.data.user_series import series_records
from gpuens.errors import InputError

# For each role of a table, the columns that mark its header row.
KEY_COLUMNS = {
    "table": (*column_names.YEAR, *column_names.DATE),
    "sites": column_names.ANY_SITE,
    "stations": column_names.ANY_STATION,
    "site_stations": column_names.ANY_SITE,
    "daily_flow": (*column_names.DATE, *column_names.ANY_LABEL),
    "station_daily": (*column_names.DATE, *column_names.ANY_LABEL, *column_names.MONTH),
    "series": (*column_names.ANY_LABEL, *column_names.MONTH, KNOWN_ON),
}
DAILY_ROLES = ("daily_flow", "station_daily")
# The roles that hold flow, with their keys under [data.units]. The first that a job has gives
# its outcomes.
UNIT_KEYS = {"seasonal": "target", "monthly": "monthly", "daily_flow": "daily_flow"}

# Daily flows and what was screened from them, by their series, sites and years with an outcome. A
# region that has the job's own sites and files shares their array.
DailyFlowsRead = dict[Hashable, tuple[xr.Variable, Screen]]

log = logging.getLogger(__name__)


def read_records(job: JobSpec, until: int = 0) -> xr.Dataset:
    """Read `outcome` (site, year) and each site's season, with all else that a job's files hold.

    Sites are sorted by ID. The attributes give the outcome's `units`, the first and last
    `forecast_years`, the files' `sha256`, counts of what was `screened`, the `quality_flags`, and
    what was `read`. The years are those that the job needs, and any later ones `until` that year.
    """
    already_read: dict[str, Table] = {}  # a region often names the job's own files
    tables = _read_tables(job.data.files, already_read)
    region_tables = _read_tables(job.region.files if job.region else {}, already_read)
    screen = Screen(job.data.skip_checks or ())
    series: dict[str, list[Series]] = {}
    if "table" in tables:
        tables["table"][0] = transpose_years(tables["table"][0])
        records = table_records(tables["table"][0], job, screen, until)
        check_columns(records, screen)
        check_outcomes(records, job.data.target or "", screen)
    else:
        records, series = _site_and_station_records(tables, region_tables, job, screen, until)
    tables |= {f"region.{role}": listed for role, listed in region_tables.items()}
    for name, settings in job.series.items():
        role = f"series.{name}"
        tables[role] = _read_tables({"series": settings.file}, already_read)["series"]
        known, series[role] = series_records(name, tables[role], job, records, screen)
        records.update(known)
    for table in already_read.values():
        table.check_unread()
    warn_of_unused_settings(*(table.source for table in already_read.values()))
    pa.default_memory_pool().release_unused()  # or Arrow keeps what decoding took
    digests = {
        role: _combined_digest(table.digest for table in listed) for role, listed in tables.items()
    }
    fields = []
    for name, climate in job.climate.items():
        climate_data = climate_records(name, climate, records["year"].to_numpy(), screen)
        warn_of_unused_settings(climate.file)
        records.update(climate_data)
        digests[f"climate.{name}"] = climate_data.attrs["sha256"]
        if "table" in climate_data.attrs:
            tables[f"climate.{name}"] = [climate_data.attrs["table"]]
        else:
            fields.append(_describe_field(name, climate.file, climate_data.attrs["months"]))
    warn_of_assumed_dates(chain.from_iterable(tables.values()))
    screen.log_counts()
    flags = latest_first(screen.flags)
    log_flags(flags, records.attrs["forecast_years"], job.issues[-1])
    read = describe_tables(tables, series) + fields
    return records.assign_attrs(
        sha256=digests, screened=screen.counts, quality_flags=flags, read=read
    )


def _read_tables(
    files: Mapping[str, Sequence[TableSource]], already_read: dict[str, Table]
) -> dict[str, list[Table]]:
    def table(role: str, file: TableSource) -> Table:
        if (key := f"{role} {file!r}") not in already_read:
            columns = KEY_COLUMNS.get(role, column_names.ANY_LABEL)
            already_read[key] = read_table(file, columns, is_long=role in DAILY_ROLES)
        return already_read[key]

    return {
        role: [table(role, file) for source in sources for file in source.expanded()]
        for role, sources in files.items()
    }


def _site_and_station_records(
    tables: dict[str, list[Table]],
    region_tables: dict[str, list[Table]],
    job: JobSpec,
    screen: Screen,
    until: int,
) -> tuple[xr.Dataset, dict[str, list[Series]]]:
    """Read a job's sites, region and stations. Also return the series found for each role."""
    series = _flow_series(tables, job)
    if "sites" in tables:
        records = site_records(tables["sites"][0], job.hindcast.season)
    else:
        records = unlisted_sites(places_of(next(iter(series.values()))), job.hindcast.season)
    records = _with_seasons(records, tables, series, job.hindcast)
    records, region = _with_outcomes(records, series, job.hindcast, screen), None
    first, last = records.indexes["year"][[0, -1]]
    if last < until < first + MAX_YEARS:
        records = records.reindex(year=np.arange(first, until + 1))
    daily_read: DailyFlowsRead = {}
    if region_tables:
        records, region, region_series = _region_records(
            records, region_tables, job, screen, daily_read
        )
        series |= {f"region.{role}": listed for role, listed in region_series.items()}
    _add_flows(records, series, screen, daily_read)
    if "station_daily" in tables:
        by_element = station_series(tables["station_daily"], job.data.units)
        series["station_daily"] = [one for listed in by_element.values() for one in listed]
        first_tables = {role: listed[0] for role, listed in tables.items()}
        station_records(by_element, first_tables, job, records, region, screen)
    return (records if region is None else with_region(records, region)), series


def _region_records(
    records: xr.Dataset,
    tables: dict[str, list[Table]],
    job: JobSpec,
    screen: Screen,
    daily_read: DailyFlowsRead,
) -> tuple[xr.Dataset, xr.Dataset, dict[str, list[Series]]]:
    """Read the region. Return the job's records and the region's, on one axis, and its series.

    The years are widened to take in the region's. Otherwise a site with a short record would
    learn from more of the region whenever a longer one is forecast beside it.
    """
    if not all(name in records for name in PLACE_COLUMNS):
        raise InputError(
            f"{job.data.sites}: a job with a [region] needs its sites' 'latitude' and 'longitude'."
        )
    target = job.data.target
    if target and not all(table.find(target) for table in tables.get("seasonal", ())):
        job = job.model_copy(update={"data": job.data.model_copy(update={"target": None})})
    series = _flow_series(tables, job)
    own_screen = Screen(screen.skipped)
    settings = job.hindcast.model_copy(update={"years": job.hindcast.train_years})
    region = region_sites(tables["sites"], job.hindcast.season)
    region = _with_seasons(region, tables, series, None)
    region = _with_outcomes(region, series, settings, own_screen)

    spans = [records["year"].to_numpy(), region.dropna("year", how="all")["year"].to_numpy()]
    years = np.arange(min(span[0] for span in spans), max(span[-1] for span in spans) + 1)
    if len(years) > MAX_YEARS:
        raise InputError(
            f"[region]: with it the years run from {years[0]} to {years[-1]}, which is more than "
            f"the limit of {MAX_YEARS}. Set 'train_years' in the job."
        )
    records, region = (sites.reindex(year=years) for sites in (records, region))
    _add_flows(region, series, own_screen, daily_read)
    screen.counts |= {f"[region] {name}": counts for name, counts in own_screen.counts.items()}
    screen.flags += own_screen.flags
    return records, region, series


def _flow_series(tables: dict[str, list[Table]], job: JobSpec) -> dict[str, list[Series]]:
    """Find the series of each role that holds flow. The first gives the outcomes."""
    return {
        role: flow_series(tables[role], key, job)
        for role, key in UNIT_KEYS.items()
        if role in tables
    }


def _with_seasons(
    sites: xr.Dataset,
    tables: dict[str, list[Table]],
    series: dict[str, list[Series]],
    settings: Hindcast | None,
) -> xr.Dataset:
    listed = listed_seasons(tables.get("sites", ()), sites.indexes["site"].tolist())
    of_volumes = volumes_seasons(next(iter(series.values())), sites)
    return with_stated_seasons(sites, settings, listed, of_volumes)


def _with_outcomes(
    sites: xr.Dataset, series: dict[str, list[Series]], settings: Hindcast, screen: Screen
) -> xr.Dataset:
    role = next(iter(series))
    # A table that `_add_flows` reads again has its screened values counted there.
    outcomes = seasonal_outcomes(
        series[role], sites, settings, screen if role == "seasonal" else Screen(screen.skipped)
    )
    may_be_code = screen.may_be_code(sites.sizes["site"], outcomes["year"].to_numpy())
    outcomes["may_be_code"] = ("site", "year"), may_be_code
    return sites.merge(outcomes).assign_attrs(sites.attrs | outcomes.attrs)


def _add_flows(
    sites: xr.Dataset, series: dict[str, list[Series]], screen: Screen, daily_read: DailyFlowsRead
) -> None:
    """Add the sites' days and months. Check those, and then the outcomes."""
    if "daily_flow" in series:
        aliases = frozenset(sites.attrs.get("usgs_id", {}).items())
        history = np.isnan(sites["outcome"].to_numpy()).tobytes()
        key = tuple(series["daily_flow"]), tuple(sites["site"].to_numpy()), aliases, history
        if key not in daily_read:
            own_screen = Screen(screen.skipped)
            daily_read[key] = daily_flows(series["daily_flow"], sites, own_screen), own_screen
            check_daily_flows(daily_read[key][0].to_numpy(), sites, own_screen)
        sites["daily_flow"], screened = daily_read[key]
        screen.add(screened)
    if "monthly" in series:
        sites["monthly"] = monthly_volumes(series["monthly"], sites, screen)
        check_monthly_volumes(sites, screen)
    if (role := next(iter(series))) != "seasonal":
        resum_outcomes(sites, role, screen)
    check_outcomes(sites, "seasonal", screen)


def _combined_digest(digests: Iterable[str]) -> str:
    first, *others = digests
    return hashlib.sha256("".join([first, *others]).encode()).hexdigest() if others else first


def _describe_field(name: str, source: TableSource, months: Integers) -> dict[str, Any]:
    """Describe the maps that a job takes from a gridded field, as if they were a table."""
    file = {"role": f"climate.{name}", "file": str(source), "rows": len(months)}
    return file | describe_field_layout(months) | {"columns": {}, "ignored": []}


def describe_tables(
    tables: dict[str, list[Table]], series: dict[str, list[Series]]
) -> list[dict[str, Any]]:
    """Describe each table of each role, with the columns that no role reads as `ignored`."""
    columns_read: dict[str, set[str]] = defaultdict(set)  # by file
    for table in chain.from_iterable(tables.values()):
        columns_read[str(table)] |= table.columns_read
    units: dict[tuple[str, Table], dict[str, str]] = defaultdict(dict)
    for role, listed in series.items():
        for one in listed:
            units[role, one.table][one.column] = one.unit
    return [
        {
            "role": role,
            "file": str(table),
            "rows": len(table),
            **describe_layout(table),
            "columns": units[role, table],
            "ignored": [name for name in table.headers if name not in columns_read[str(table)]],
        }
        for role, listed in tables.items()
        for table in listed
    ]
