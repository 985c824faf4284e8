"""`gpuens.fetch`: find the sites and their stations, and download what a folder lacks."""

import logging
import re
from collections.abc import Callable, Collection, Iterable, Iterator, Sequence
from contextlib import closing
from datetime import date
from functools import partial
from os import PathLike
from pathlib import Path

import numpy as np
import pandas as pd
import xarray as xr

from gpuens.data.agencies import cdec, noaa, nrcs, usgs
from gpuens.data.agencies.folder import (
    FLOW,
    FORECASTS,
    JOB_FILE,
    SNOW,
    VOLUMES,
    Download,
    State,
    job_text,
    read_state,
    read_stored,
    updated,
    write_folder,
)
from gpuens.data.agencies.web import Web, batches
from gpuens.data.calendar import MAX_MISSING_DAYS, month_position
from gpuens.data.stations import stations_within_reach
from gpuens.data.units import CFS_DAY_IN_KAF
from gpuens.errors import InputError, RunError, format_list, suggestion

OPTIONAL = ("cdec", "usgs", "noaa", "forecasts")


WEST = ("AZ", "CA", "CO", "ID", "MT", "NM", "NV", "OR", "UT", "WA", "WY")
STATES = (*WEST, "AK", "NE", "SD", "TX")
SITE = re.compile(r"[0-9A-Za-z_]+(:[A-Z]{2}:[A-Z]+)?")
GAUGE = re.compile(r"(\d{8,15})(:[A-Z]{2}:USGS)?")
COLUMNS = ["id", "name", "latitude", "longitude", "elevation_ft"]
CALIFORNIA_AND_ITS_BORDERS = "latitude < 43 and longitude < -113"


VALUES_A_REQUEST = 100_000
FIRST_YEAR = 1880

Span = tuple[date, date]
Getter = Callable[[list[str], Span], pd.DataFrame]


log = logging.getLogger(__name__)


def fetch(
    folder: str | PathLike[str],
    *,
    sites: str | Iterable[str] = (),
    states: str | Iterable[str] = (),
    since: int | None = None,
    season: tuple[int, int] | None = None,
    skip: Iterable[str] | None = None,
    refresh: bool = False,
    dry_run: bool = False,
    progress: Callable[[int, int], None] | None = None,
) -> xr.Dataset:
    """Download records for `sites` and `states` into `folder`, with a job that is ready to run.

    A site is a USGS gauge number or an NRCS triplet. The state "west" is all eleven. Called again,
    it adds any new sites, and downloads anew from the start of the previous water year, or with
    `refresh` from the water year `since`. `skip` may name cdec, usgs, noaa and forecasts.
    If anything fails, the folder is left as it was. The result has each file's rows and dates.
    `dry_run` only checks the arguments and the folder.
    """
    folder = Path(folder)
    before = read_state(folder)
    state = _asked(before, sites, states, since, season, skip)
    if dry_run:
        return xr.Dataset()
    if refresh or state.since < before.since or state.season != before.season:
        state.through = {}
    stored = {name: read_stored(folder / name) for name in (SNOW, FLOW, VOLUMES, FORECASTS)}
    state.through = {name: ids for name, ids in state.through.items() if len(stored[name])}
    if state.season != before.season:
        stored[FORECASTS] = pd.DataFrame()
    try:
        files = download_files(state, stored, progress)
        title = format_list([*state.sites, *state.states], 4)
        write_folder(folder, files, job_text(title, files, state.season), state)
    except (RunError, OSError) as error:
        raise RunError(f"{error} {folder} is as it was.") from error
    return _summary(files).assign_attrs(job=str(folder / JOB_FILE))


def _asked(
    before: State,
    sites: str | Iterable[str],
    states: str | Iterable[str],
    since: int | None,
    season: tuple[int, int] | None,
    skip: Iterable[str] | None,
) -> State:
    def words(given: str | Iterable[str]) -> list[str]:
        return [str(word).strip() for word in ([given] if isinstance(given, str) else given)]

    state = before.model_copy(deep=True)
    state.sites = sorted({*before.sites, *(w.upper().removeprefix("USGS-") for w in words(sites))})
    codes = [code for w in words(states) for code in (WEST if w.lower() == "west" else [w.upper()])]
    state.states = sorted({*before.states, *codes})
    state.since, state.season = since or before.since, season or before.season
    state.skip = before.skip if skip is None else words(skip)
    if odd := [site for site in state.sites if not SITE.fullmatch(site)]:
        raise InputError(
            f"'{odd[0]}' is not a gauge number, or a triplet such as 09361500:CO:USGS."
        )
    for kind, given, choices in (
        ("state", state.states, (*STATES, "west")),
        ("source", state.skip, OPTIONAL),
    ):
        if odd := [word for word in given if word not in choices]:
            raise InputError(f"There is no {kind} '{odd[0]}' here. {suggestion(odd[0], choices)}")
    if not (state.sites or state.states):
        raise InputError("Say what to fetch: --site 09361500, --state CO or --state west.")
    if not FIRST_YEAR <= state.since <= date.today().year:
        raise InputError(f"The first water year must be from {FIRST_YEAR} to this one.")
    if not set(state.season) <= set(range(1, 13)) or np.diff(month_position(state.season))[0] < 0:
        raise InputError("A season is its first and last month, within one water year, as 4-7.")
    return state


def _summary(files: dict[str, pd.DataFrame | bytes]) -> xr.Dataset:
    rows = {
        name: {
            "rows": len(table),
            "places": table.iloc[:, 0].nunique(),
            "first": f"{table['date'].min():%Y-%m-%d}" if "date" in table else "",
            "last": f"{table['date'].max():%Y-%m-%d}" if "date" in table else "",
        }
        for name, table in files.items()
        if not isinstance(table, bytes)
    }
    return pd.DataFrame.from_dict(rows, "index").rename_axis("file").to_xarray()


def find_sites(
    web: Web, wanted: Sequence[str], states: Sequence[str], skip: Collection[str]
) -> pd.DataFrame:
    """With each one's `usgs_id`, and whether its `volumes` are adjusted or gauged."""
    patterns = [site if ":" in site else f"{site}:*:*" for site in wanted]
    asked = [*batches(patterns, 1, 100), *([f"*:{state}:*"] for state in states)]
    found = pd.concat(web.run([partial(nrcs.stations, web, some, "SRVO") for some in asked]))
    number = found["id"].str.replace(":.*", "", regex=True)
    is_named = found["id"].isin(wanted) | number.isin(wanted)
    sites = found[is_named | found["is_forecast_point"].astype(bool)].assign(volumes="adjusted")
    absent = sorted(set(wanted) - {*found["id"], *number})
    numbers = [site for site in absent if site.isdecimal() and GAUGE.fullmatch(site)]
    if numbers and "usgs" not in skip:
        gauged = [usgs.gauges(some) for some in batches(numbers, 1, 100)]
        sites = pd.concat([sites, *(table.assign(volumes="gauged") for table in gauged)])
    if unknown := sorted(set(absent) - set(sites["id"])):
        hint = " A gauge number has 8 digits or more: keep its zero." * (len(unknown[0]) == 7)
        raise InputError(
            f"Neither the NRCS nor the USGS knows the site {format_list(unknown)}.{hint}"
        )
    if absent:
        log.warning(
            f"The NRCS has no adjusted volumes for {format_list(absent)}, so gauged flow stands "
            "in. Below a dam or a diversion, that is not natural flow."
        )
    if sites.empty:
        raise InputError(f"The NRCS has no forecast point in {format_list(states)}.")
    sites["usgs_id"] = [gauge[1] if (gauge := GAUGE.fullmatch(id)) else "" for id in sites["id"]]
    sites = sites.drop_duplicates("id").sort_values("id")
    return sites[[*COLUMNS, "usgs_id", "volumes"]].rename(columns={"id": "site_id"})


def find_stations(web: Web, sites: pd.DataFrame, skip: Collection[str]) -> pd.DataFrame:
    """Those that a hindcast of the sites would take."""
    found = [nrcs.stations(web, ["*:*:SNTL"], "WTEQ").assign(network="SNOTEL")]
    if "cdec" not in skip and len(sites.query(CALIFORNIA_AND_ITS_BORDERS)):
        found.append(cdec.stations(web).assign(network="CDEC"))
    stations = pd.concat(found).drop_duplicates("id").sort_values("id")
    places = (table[["latitude", "longitude"]].to_numpy(float).T for table in (sites, stations))
    near = np.unique(np.concatenate(stations_within_reach(*places)[0]))
    return stations.iloc[near][[*COLUMNS, "network"]].rename(columns={"id": "station_id"})


def download_files(
    state: State, stored: dict[str, pd.DataFrame], progress: Callable[[int, int], None] | None
) -> dict[str, pd.DataFrame | bytes]:
    with closing(Web(progress)) as web:
        sites = find_sites(web, state.sites, state.states, state.skip)
        stations = find_stations(web, sites, state.skip)
        indices = [] if "noaa" in state.skip else list(noaa.INDICES)
        texts = web.run([partial(noaa.index, web, name) for name in indices])
        downloads = web.run(list(_requests(web, state, sites, stations)), shown=True)
    tables = {
        name: updated(rows, [d for d in downloads if d.file == name])
        for name, rows in stored.items()
    }
    if len(gauged := sites["site_id"][sites["volumes"] == "gauged"]) and len(tables[FLOW]):
        months = _gauged_volumes(tables[FLOW][tables[FLOW]["site_id"].isin(gauged)])
        tables[VOLUMES] = updated(
            tables[VOLUMES], [Download(VOLUMES, list(gauged), date(FIRST_YEAR, 1, 1), months)]
        )
    if tables[VOLUMES].empty:
        raise InputError(
            f"There are no volumes since {state.since} for {format_list(sites['site_id'], 4)}."
        )
    for download in downloads:
        state.through.setdefault(download.file, {}).update(
            dict.fromkeys(download.ids, date.today())
        )
    tables = {"sites.csv": sites, "stations.csv": stations} | tables
    return {
        **{name: table for name, table in tables.items() if len(table)},
        **{f"{name}.txt": text for name, text in zip(indices, texts, strict=True)},
    }


def _requests(
    web: Web, state: State, sites: pd.DataFrame, stations: pd.DataFrame
) -> Iterator[Callable[[], Download]]:
    gauges = dict(zip(sites["site_id"], sites["usgs_id"], strict=True))
    points = sites["site_id"][sites["volumes"] == "adjusted"]

    def flows(ids: list[str], span: Span) -> pd.DataFrame:
        return usgs.flows({gauges[site]: site for site in ids}, span)

    def download(file: str, getter: Getter, ids: list[str], span: Span) -> Download:
        return Download(file, ids, span[0], getter(ids, span))

    def network(name: str) -> Iterable[str]:
        return stations["station_id"][stations["network"] == name]

    # Each has its file, its IDs, its getter, and about how many values an ID has for a day.
    sources: dict[str, tuple[str, Iterable[str], Getter, float]] = {
        "volumes": (VOLUMES, points, partial(nrcs.volumes, web), 1 / 30),
        "forecasts": (FORECASTS, points, partial(nrcs.forecasts, web, season=state.season), 0.3),
        "snotel": (SNOW, network("SNOTEL"), partial(nrcs.snow, web), 2),
        "cdec": (SNOW, network("CDEC"), partial(cdec.snow, web), 4),
        "usgs": (FLOW, [site for site, gauge in gauges.items() if gauge], flows, 1),
    }
    for name, (file, ids, getter, density) in sources.items():
        by_first_day: dict[date, list[str]] = {}
        for id in () if name in state.skip else ids:
            by_first_day.setdefault(_first_day(state, file, id), []).append(id)
        for first, alike in by_first_day.items():
            for some in batches(alike, density * (date.today() - first).days, VALUES_A_REQUEST):
                yield partial(download, file, getter, some, (first, date.today()))


def _first_day(state: State, file: str, id: str) -> date:
    """Agencies revise provisional values for about a year."""
    last = state.through.get(file, {}).get(id)
    year = max(state.since, last.year + (last.month >= 10) - 1) if last else state.since
    return date(year - 1, 10, 1)


def _gauged_volumes(flow: pd.DataFrame) -> pd.DataFrame:
    month = flow["date"].dt.to_period("M").dt.to_timestamp()
    months: pd.DataFrame = (
        flow.groupby(["site_id", month])["flow_cfs"].agg(["mean", "count"]).reset_index()
    )
    days = months["date"].dt.days_in_month
    months["volume_kaf"] = (months["mean"] * days * CFS_DAY_IN_KAF).round(nrcs.DECIMALS)
    months = months[days - months["count"] <= MAX_MISSING_DAYS]
    return pd.DataFrame(months, columns=["site_id", "date", "volume_kaf"])
