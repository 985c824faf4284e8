"""Plan the requests that bring a folder up to date, make them, and merge their rows."""

from collections.abc import Callable, Iterable, Iterator
from contextlib import closing
from datetime import date
from functools import partial

import pandas as pd

from gpuens.agencies import cdec, noaa, nrcs, usgs
from gpuens.agencies.folder import (
    FLOW,
    FORECASTS,
    SNOW,
    VOLUMES,
    Download,
    State,
    updated,
)
from gpuens.agencies.places import find_sites, find_stations
from gpuens.agencies.web import Web, batches
from gpuens.errors import InputError, format_list
from gpuens.records.summing import MAX_MISSING_DAYS
from gpuens.records.units import CFS_DAY_IN_KAF

VALUES_A_REQUEST = 100_000
FIRST_YEAR = 1880

Span = tuple[date, date]
Getter = Callable[[list[str], Span], pd.DataFrame]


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
