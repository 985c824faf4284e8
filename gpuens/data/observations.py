"""Tables of observed volumes to score forecasts against, and the season that each site's cover."""

import logging
from calendar import month_name
from collections import defaultdict
from collections.abc import Mapping, Sequence
from dataclasses import replace

import xarray as xr

from gpuens.data.files import TableSource, how_to_set
from gpuens.data.flows import UNNAMED_SITE, VOLUMES, seasonal_outcomes
from gpuens.data.job import Hindcast
from gpuens.data.quality.screen import Screen
from gpuens.data.tables.column_names import ANY_LABEL, ANY_SITE
from gpuens.data.tables.read import read_table
from gpuens.data.tables.series import Quantity, Step, find_series, places_of
from gpuens.data.tables.table import Table
from gpuens.data.units import VOLUME
from gpuens.errors import InputError, format_count, format_list

Season = tuple[int, int]  # its first and last calendar month
Seasons = Mapping[str, Season | None]  # by site, with None where it is not known

EDGES = ("season_start", "season_end")
SEASON_COLUMNS = ("season_start_month", "season_end_month")

log = logging.getLogger(__name__)


def read_observations(
    source: TableSource, target: str | None, wanted: Seasons | None = None
) -> xr.DataArray:
    """Read a table of observed volumes as (site, record_year), with each site's season if known.

    Months and days are summed over the season that the file states, or else the `wanted` one, or
    else April to July. The attribute `summed` says which. A table that names no site is about one
    site, `UNNAMED_SITE`.
    """
    table, quantity = read_table(source, ANY_LABEL), Quantity("target", VOLUMES, tuple(VOLUME))
    all_series = [
        replace(series, needs=None, place=series.place if series.is_named else UNNAMED_SITE)
        for series in find_series(table, quantity, target)
    ]
    places = places_of(all_series)
    seasons = stated_seasons(table, places)
    used = _wanted_here(wanted or dict.fromkeys(places), places)
    if is_summed := all_series[0].times[0] is not Step.YEAR:
        seasons = {site: season or used.get(site) for site, season in seasons.items()}
    months = {site: season or Hindcast().season for site, season in seasons.items()}
    outcomes = seasonal_outcomes(all_series, xr.Dataset(coords=season_axes(months)), None, Screen())
    record = outcomes["outcome"].assign_coords(season_axes(seasons)).rename(year="record_year")
    record.attrs = {"units": outcomes.attrs["units"]}
    if is_summed and used:
        summed = f"{source} is summed over {describe_seasons({s: months[s] for s in used})}."
        record.attrs["summed"] = summed
        if wanted and (guessed := [site for site in used if not seasons[site]]):
            log.warning(
                f"{summed} Nothing states the forecasts' season at "
                f"{format_count(len(guessed), 'site')}. {how_to_set('season', 'FIRST-LAST')}, or "
                f"give --site-table with {' and '.join(SEASON_COLUMNS)}."
            )
        else:
            log.info(summed)
        has_season = record.notnull().any("record_year").to_series()
        if lacking := [site for site in used if not has_season[site]]:
            log.warning(f"{source}: no year has the whole season at {format_list(lacking)}.")
    return record.dropna("record_year", how="all")


def _wanted_here(wanted: Seasons, places: Sequence[str]) -> Seasons:
    """Keep the seasons of the table's sites. A lone site with no ID matches the other's."""
    if len(places) == 1 and places[0] not in wanted and UNNAMED_SITE in (*places, *wanted):
        known = set(filter(None, wanted.values()))
        return {places[0]: known.pop() if len(known) == 1 else None}
    return {site: wanted[site] for site in places if site in wanted}


def stated_seasons(table: Table, sites: Sequence[str]) -> Seasons:
    """Read each site's season from a table's `season` setting, or else from its columns."""
    if stated := table.settings.get("season"):
        advice = f"{table.source}: ::season= needs months of one water year, as 10-9."
        return dict.fromkeys(sites, _checked_season(stated.split("-"), advice))
    seasons: dict[str, Season | None] = dict.fromkeys(sites)
    if not all(columns := [table.find(name) or "" for name in SEASON_COLUMNS]):
        return seasons
    id_column = table.find(*ANY_SITE)
    site = table.positions(id_column, sites).tolist() if id_column else [-1] * len(table)
    rows = zip(site, *(table.months(column, 0).tolist() for column in columns), strict=True)
    for position, *months in sorted(row for row in set(rows) if all(row[1:])):
        season = _checked_season(months, f"{table}: a season must lie within one water year.")
        for name in sites if position < 0 else [sites[position]]:
            if other := seasons[name]:
                raise InputError(
                    f"{table}: {name or 'its site'} has two seasons, {season_name(other)} and "
                    f"{season_name(season)}. Keep the rows of one."
                )
            seasons[name] = season
    return seasons


def _checked_season(months: Sequence[str | int], fault: str) -> Season:
    try:
        return Hindcast.model_validate({"season": list(map(int, months))}).season
    except ValueError:
        raise InputError(fault) from None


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
    edges = (values[name].variable.set_dims({"site": len(sites)}).values for name in EDGES)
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
