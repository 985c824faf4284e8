"""The requests for records: which are left to make, making them, and going without a source."""

import logging
from collections.abc import Callable, Iterator
from datetime import date
from functools import partial
from typing import NamedTuple

import pandas as pd

from gpuens.data.agencies import cdec, nrcs, usgs
from gpuens.data.agencies.cache import DownloadCache, KeptDownload
from gpuens.data.agencies.folder import FLOW, FORECASTS, SNOW, VOLUMES, Download, State
from gpuens.data.agencies.web import AgencyError, Web, batches
from gpuens.data.calendar import first_of_month, water_year
from gpuens.errors import RunError, format_count

OPTIONAL_SOURCES = ("cdec", "usgs", "noaa", "forecasts")
GAUGED_VOLUMES = "gauged volumes"  # the source "usgs", where a site has no other volumes
MAX_VALUES_PER_REQUEST = 100_000

Span = tuple[date, date]
Getter = Callable[[list[str], Span], nrcs.Reply]

log = logging.getLogger(__name__)


class Source(NamedTuple):
    """Where some of a file's rows come from."""

    file: str
    ids: list[str]
    getter: Getter
    values_per_day: float  # roughly, for one ID


class SourceError(RunError):
    """Some sources failed. `errors` has the first error of each, by its name."""

    def __init__(self, errors: dict[str, RunError]) -> None:
        super().__init__(" ".join(dict.fromkeys(map(str, errors.values()))))
        self.errors = errors


def download_records(
    web: Web,
    state: State,
    sites: pd.DataFrame,
    stations: pd.DataFrame,
    cache: DownloadCache,
    progress: Callable[[int, int], None] | None,
) -> tuple[list[Download], list[Download]]:
    """Download what neither the folder nor the cache has.

    Returns the cache's older downloads, and the up-to-date ones that are to be merged over them.
    """
    sources = _sources(web, state, sites, stations)
    older, current = _resume(cache.read(), state, sources)
    requests = list(_requests(state, sources, current, cache.today))
    return older, [*current, *_download_all(web, requests, cache, progress)]


def skip_advice(error: Exception, state: State) -> str:
    """Offer the option that goes without the sources that failed, if all of them are optional."""
    failed = set(error.errors) if isinstance(error, SourceError) else set()
    if isinstance(error, AgencyError):  # the USGS lists only the gauges that the NRCS lacks
        failed = {GAUGED_VOLUMES if error.agency == "USGS" else error.agency.lower()}
    if failed == {GAUGED_VOLUMES}:
        return " --skip usgs cannot help, since a site's volumes are summed from its gauged flow."
    if not failed or failed - set(OPTIONAL_SOURCES):
        return ""
    # The option replaces the folder's list, so it repeats what is skipped already.
    return (
        f" Or add --skip {','.join(sorted({*state.skip, *failed}))} to finish without that, until "
        f'a later fetch has --skip "{",".join(state.skip)}".'
    )


def _sources(
    web: Web, state: State, sites: pd.DataFrame, stations: pd.DataFrame
) -> dict[str, Source]:
    """List the sources of records that are not skipped, by name."""
    gauges = dict(zip(sites["site_id"], sites["usgs_id"], strict=True))
    points = list(sites["site_id"][sites["volumes"] == "adjusted"])

    def flows(ids: list[str], span: Span) -> nrcs.Reply:
        return usgs.flows(web, {gauges[site]: site for site in ids}, span), {}

    def network(name: str) -> list[str]:
        return list(stations["station_id"][stations["network"] == name])

    forecasts = partial(nrcs.forecasts, web, season=state.season)
    flow_source = "usgs" if len(points) == len(sites) else GAUGED_VOLUMES
    sources = {
        "volumes": Source(VOLUMES, points, partial(nrcs.volumes, web), 1 / 30),
        "forecasts": Source(FORECASTS, points, forecasts, 0.3),
        "snotel": Source(SNOW, network("SNOTEL"), partial(nrcs.snow, web), 2),
        "cdec": Source(SNOW, network("CDEC"), lambda *request: (cdec.snow(web, *request), {}), 4),
        flow_source: Source(FLOW, [site for site, gauge in gauges.items() if gauge], flows, 1),
    }
    return {name: source for name, source in sources.items() if name not in state.skip}


def _resume(
    kept: list[KeptDownload], state: State, sources: dict[str, Source]
) -> tuple[list[Download], list[Download]]:
    """Pick the kept downloads that this fetch can use: the older ones, and the current ones.

    A current one is not requested again. An older one counts as a fetch on its own day, so it is
    entered in `state.through`, and its recent years are then requested as in any update.
    """
    older, current = list[Download](), list[Download]()
    for picked, is_current in ((older, False), (current, True)):
        wanted = {(source.file, id) for source in sources.values() for id in source.ids}
        for one in kept:
            file, first = one.download.file, one.download.first
            is_superseded = not one.is_current and first >= _update_start(state, one.day)
            if one.is_current != is_current or is_superseded:
                continue
            ids = [
                id
                for id in one.download.ids
                if (file, id) in wanted and first <= _first_day(state, file, id)
            ]
            if ids:
                picked.append(one.only(ids))
                wanted -= {(file, id) for id in ids}
                state.through.setdefault(file, {}).update(dict.fromkeys(ids, one.day))
    if count := len(older) + len(current):
        log.info(f"Resuming, with {format_count(count, 'download')} kept from before.")
    return older, current


def _requests(
    state: State, sources: dict[str, Source], done: list[Download], today: date
) -> Iterator[tuple[str, Callable[[], Download]]]:
    """Yield each request's source and function, batching the IDs that start on the same day."""

    def download(source: Source, ids: list[str], first: date) -> Download:
        return Download(source.file, ids, first, *source.getter(ids, (first, today)))

    finished = {(one.file, id) for one in done for id in one.ids}
    for name, source in sources.items():
        by_first_day: dict[date, list[str]] = {}
        for id in source.ids:
            if (source.file, id) not in finished:
                by_first_day.setdefault(_first_day(state, source.file, id), []).append(id)
        for first, group in by_first_day.items():
            values_each = source.values_per_day * (today - first).days
            for batch in batches(group, values_each, MAX_VALUES_PER_REQUEST):
                yield name, partial(download, source, batch, first)


def _download_all(
    web: Web,
    requests: list[tuple[str, Callable[[], Download]]],
    cache: DownloadCache,
    progress: Callable[[int, int], None] | None,
) -> list[Download]:
    """Run the requests, and keep each download as it finishes.

    A source that fails is asked nothing more, but the others go on, so that less is left to do.
    """
    errors: dict[str, RunError] = {}

    def attempt(source: str, request: Callable[[], Download]) -> Download | None:
        try:
            return None if source in errors else request()
        except RunError as error:
            errors.setdefault(source, error)
            return None

    downloads = {}
    for number, download in web.as_finished([partial(attempt, *one) for one in requests]):
        if download:
            cache.keep(download)
            downloads[number] = download
            if progress:
                progress(len(downloads), len(requests))
    if errors:
        raise SourceError(errors)
    return [downloads[number] for number in sorted(downloads)]


def _first_day(state: State, file: str, id: str) -> date:
    """Choose where an ID's download starts."""
    return _update_start(state, state.through.get(file, {}).get(id))


def _update_start(state: State, last: date | None) -> date:
    """Start with the water year before that of the `last` download, or else with the first year.

    Agencies revise provisional values for about a year.
    """
    year = max(state.since, water_year(last) - 1) if last else state.since
    return date.fromisoformat(str(first_of_month(year, 0)))
