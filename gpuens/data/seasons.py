"""The seasons that a job and its tables state, and whether they agree."""

import logging
import re
from calendar import month_name
from collections import defaultdict
from collections.abc import Mapping, Sequence

import numpy as np
import xarray as xr

from gpuens.data.calendar import calendar_month, month_position
from gpuens.data.job import Hindcast
from gpuens.data.tables.cells import MONTHS, month_number
from gpuens.data.tables.column_names import ANY_SITE
from gpuens.data.tables.series import Series, Step, stack_series
from gpuens.data.tables.table import Table
from gpuens.errors import InputError, format_count, format_list

Season = tuple[int, int]  # its first and last calendar month
Seasons = Mapping[str, Season | None]  # by site, with None where it is not known
Statements = dict[str, tuple[Season, Table]]  # by site, with the table that makes each

EDGES = ("season_start", "season_end")
SEASON_COLUMNS = ("season_start_month", "season_end_month")
MONTH = "|".join((*MONTHS, "sept", *(month[:3] for month in MONTHS)))
GAP = r"[\W\d_]*"
MONTH_RANGE = rf"(?<![a-z])({MONTH}){GAP}(?:(?:to|thru|through){GAP})?({MONTH})(?![a-z])"
INITIALS, MIN_INITIALS = "ondjfmamjjas", 3  # of the water year's months, as in AMJJ

log = logging.getLogger(__name__)


def stated_seasons(table: Table, sites: Sequence[str], column: str | None = None) -> Seasons:
    """Read each site's season from a table's `season` setting, or else from its columns.

    Where a `column` of yearly volumes is named, the season may also be in words: in a column
    `season`, or else in that name, as in apr_jul_kaf.
    """
    if stated := table.settings.get("season"):
        advice = f"{table.source}: ::season= needs months of one water year, as 10-9."
        return dict.fromkeys(sites, _checked_season(stated.split("-"), advice))
    seasons: dict[str, Season | None] = {}
    if months := _months_by_row(table, in_words=column is not None):
        id_column = table.find(*ANY_SITE)
        ids = table.texts(id_column).tolist() if id_column else [None] * len(table)
        for site, *edges in dict.fromkeys(zip(ids, *months, strict=True)):
            if not all(edges):
                continue
            season = _checked_season(edges, f"{table}: a season must lie within one water year.")
            for name in sites if site is None else [site]:
                if (other := seasons.get(name)) and name in sites:
                    raise InputError(
                        f"{table}: {name or 'its site'} has two seasons, {season_name(other)} and "
                        f"{season_name(season)}. Keep the rows of one."
                    )
                seasons[name] = season
    named = season_in_words(column or "")
    return {site: seasons.get(site, named) for site in sites}


def yearly_column(series: Series) -> str | None:
    """Return the name of a yearly series' column, which is blank if it is only a site's ID."""
    if series.times[0] is not Step.YEAR:
        return None
    is_an_id = series.is_named and not series.id_column and series.column.startswith(series.place)
    return "" if is_an_id else series.column


def season_in_words(text: str) -> Season | None:
    """Find a season of the water year in a text such as 'April-July', 'q_apr_sep' or 'AMJJ'."""
    text = text.casefold()
    if match := re.search(MONTH_RANGE, text):
        first, last = (month_number(name) or 0 for name in match.groups())
        return (first, last) if month_position(first) <= month_position(last) else None
    for word in re.findall("[a-z]+", text):
        if len(word) >= MIN_INITIALS and (start := INITIALS.find(word)) >= 0:
            return int(calendar_month(start)), int(calendar_month(start + len(word) - 1))
    return None


def listed_seasons(tables: Sequence[Table], sites: Sequence[str]) -> Statements:
    """Gather the seasons that some tables of sites state. The first table to state one counts."""
    return {
        site: (season, table)
        for table in reversed(tables)
        for site, season in stated_seasons(table, sites, column="").items()
        if season
    }


def volumes_seasons(all_series: Sequence[Series], sites: xr.Dataset) -> Statements:
    """Gather the seasons that the files of a job's outcomes state for its sites."""
    stated = [
        (place, season, one.table)
        for one in all_series
        for place, season in stated_seasons(one.table, one.places, yearly_column(one)).items()
        if season
    ]
    ids, found = sites.indexes["site"].tolist(), Statements()
    for group in stack_series(all_series, ids, sites.attrs.get("usgs_id"))[:1] if stated else ():
        for place, season, table in stated:
            if (index := group.place_index[place]) >= 0:
                other, source = found.setdefault(ids[index], (season, table))
                if other != season:
                    raise _contradiction(table, season, str(source), other, [ids[index]])
    return found


def with_stated_seasons(
    sites: xr.Dataset, settings: Hindcast | None, listed: Statements, of_volumes: Statements
) -> xr.Dataset:
    """Give each site the season that is stated for it, and refuse one that its volumes contradict.

    The table of sites comes before the job's `settings`, with a warning if the job states another
    season. Volumes of another season than that cannot be used, since the wrong months would be
    taken off them. Where only the volumes state a season, it is theirs.
    """
    ids = sites.indexes["site"].tolist()
    starts, ends = (sites[edge].to_numpy().tolist() for edge in EDGES)
    seasons: dict[str, Season] = dict(zip(ids, zip(starts, ends, strict=True), strict=True))
    seasons |= {site: season for site, (season, _) in listed.items()}
    of_job = settings.season if settings and "season" in settings.model_fields_set else None
    if of_job and (others := {site: own for site, own in seasons.items() if own != of_job}):
        log.warning(
            f"The job's season is {season_name(of_job)}, but the table of sites gives another for "
            f"{format_count(len(others), 'site')} ({format_list(others, 3)}). The table's is used: "
            f"{describe_seasons(others)}."
        )
    clashes = defaultdict(list)
    for site, (season, table) in of_volumes.items():
        if season != seasons[site] and (site in listed or of_job):
            source = str(listed[site][1]) if site in listed else "the job"
            clashes[table, season, source, seasons[site]].append(site)
    for clash, at in clashes.items():
        raise _contradiction(*clash, at)
    if taken := {site: own for site, (own, _) in of_volumes.items() if own != seasons[site]}:
        files = format_list(dict.fromkeys(of_volumes[site][1] for site in taken), 3)
        log.info(f"{files}: the season is {describe_seasons(taken)}, as the file says.")
    seasons |= taken
    return sites.assign(
        {edge: ("site", [seasons[site][side] for site in ids]) for side, edge in enumerate(EDGES)}
    )


def season_axes(seasons: Seasons) -> dict[str, tuple[str, list[str] | list[int]]]:
    """Make the coordinates `site`, `season_start` and `season_end`, with 0 for an unknown month."""
    return {"site": ("site", list(seasons))} | {
        name: ("site", [season[side] if season else 0 for season in seasons.values()])
        for side, name in enumerate(EDGES)
    }


def seasons_of(values: xr.Dataset | xr.DataArray) -> Seasons:
    """Return the seasons that the coordinates give."""
    sites = values.indexes["site"].tolist()
    if not set(EDGES) <= set(values.coords):
        return dict.fromkeys(sites)
    edges = (np.broadcast_to(values[name].to_numpy(), len(sites)) for name in EDGES)
    return {
        site: (int(first), int(last)) if first > 0 else None
        for site, first, last in zip(sites, *edges, strict=True)
    }


def season_name(season: Season) -> str:
    """Write a season as 'April to July'."""
    return " to ".join(month_name[month] for month in dict.fromkeys(season))


def describe_seasons(seasons: Mapping[str, Season]) -> str:
    """Name the commonest season, and then each other one with its sites."""
    sites = defaultdict(list)
    for site, season in seasons.items():
        sites[season].append(site)
    usual, *others = sorted(sites, key=lambda season: -len(sites[season]))
    exceptions = [f"{season_name(season)} at {format_list(sites[season], 3)}" for season in others]
    return season_name(usual) + (f" (but {'; '.join(exceptions)})" if others else "")


def _months_by_row(table: Table, *, in_words: bool) -> list[list[int]]:
    """Read each row's first and last month, with 0 for a blank, if the table has such columns."""
    if all(columns := [table.find(name) or "" for name in SEASON_COLUMNS]):
        return [table.months(column, 0).tolist() for column in columns]
    if in_words and (column := table.find("season", "forecast_period", "period")):
        texts = table.texts(column).tolist()
        seasons = {text: season_in_words(text) or (0, 0) for text in set(texts)}
        return [[seasons[text][side] for text in texts] for side in (0, 1)]
    return []


def _checked_season(months: Sequence[str | int], fault: str) -> Season:
    try:
        return Hindcast.model_validate({"season": list(map(int, months))}).season
    except ValueError:
        raise InputError(fault) from None


def _contradiction(
    table: Table, season: Season, source: str, other: Season, sites: Sequence[str]
) -> InputError:
    return InputError(
        f"{table}: its volumes are for {season_name(season)}, but {source} gives "
        f"{season_name(other)} as the season of {format_list(sites, 3)}. Make them agree. If the "
        f"file's label is wrong, add ::season={other[0]}-{other[1]} to its name."
    )
