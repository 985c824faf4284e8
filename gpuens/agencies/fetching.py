"""`gpuens.fetch`."""

from collections.abc import Callable, Iterable, Iterator
from contextlib import closing
from datetime import date
from functools import partial
from os import PathLike
from pathlib import Path

import numpy as np
import pandas as pd
import xarray as xr

from gpuens.agencies import cdec, noaa, nrcs, usgs
from gpuens.agencies.folder import (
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
from gpuens.agencies.places import SITE, STATES, WEST, find_sites, find_stations
from gpuens.agencies.web import Web, batches
from gpuens.errors import InputError, RunError, listing, suggestion
from gpuens.records.summing import MOST_MISSING_DAYS
from gpuens.records.units import CFS_DAY_IN_KAF
from gpuens.water_year import month_position

OPTIONAL = ("cdec", "usgs", "noaa", "forecasts")
VALUES_A_REQUEST = 100_000
FIRST_YEAR = 1880

Span = tuple[date, date]
Getter = Callable[[list[str], Span], pd.DataFrame]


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
        files = _download(state, stored, progress)
        title = listing([*state.sites, *state.states], 4)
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
    for site in (site for site in state.sites if not SITE.fullmatch(site)):
        raise InputError(f"'{site}' is not a gauge number, or a triplet such as 09361500:CO:USGS.")
    for kind, given, choices in (
        ("state", state.states, (*STATES, "west")),
        ("source", state.skip, OPTIONAL),
    ):
        for word in (word for word in given if word not in choices):
            raise InputError(f"There is no {kind} '{word}' here. {suggestion(word, choices)}")
    if not (state.sites or state.states):
        raise InputError("Say what to fetch: --site 09361500, --state CO or --state west.")
    if not FIRST_YEAR <= state.since <= date.today().year:
        raise InputError(f"The first water year must be from {FIRST_YEAR} to this one.")
    if not set(state.season) <= set(range(1, 13)) or np.diff(month_position(state.season))[0] < 0:
        raise InputError("A season is its first and last month, within one water year, as 4-7.")
    return state


def _download(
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
            f"There are no volumes since {state.since} for {listing(sites['site_id'], 4)}."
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
    months = months[days - months["count"] <= MOST_MISSING_DAYS]
    return pd.DataFrame(months, columns=["site_id", "date", "volume_kaf"])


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
