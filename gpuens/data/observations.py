"""Tables of observed volumes to score forecasts against, and the season that each site's cover."""

import logging
from collections.abc import Sequence
from dataclasses import replace

import xarray as xr

from gpuens.data.files import TableSource, how_to_set, warn_of_unused_settings
from gpuens.data.flows import UNNAMED_SITE, VOLUMES, seasonal_outcomes
from gpuens.data.job import Hindcast
from gpuens.data.quality.flags import latest_first, log_flags
from gpuens.data.quality.outcomes import check_outcomes
from gpuens.data.quality.screen import Screen
from gpuens.data.seasons import (
    SEASON_COLUMNS,
    Seasons,
    describe_seasons,
    season_axes,
    stated_seasons,
    yearly_column,
)
from gpuens.data.tables.column_names import ANY_LABEL
from gpuens.data.tables.read import read_table
from gpuens.data.tables.series import Quantity, Step, find_series, places_of
from gpuens.data.tables.years import warn_of_assumed_dates
from gpuens.data.units import VOLUME
from gpuens.errors import format_count, format_list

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
    seasons = stated_seasons(table, places, yearly_column(all_series[0]))
    used = _wanted_here(wanted or dict.fromkeys(places), places)
    if is_summed := all_series[0].times[0] is not Step.YEAR:
        seasons = {site: season or used.get(site) for site, season in seasons.items()}
    months = {site: season or Hindcast().season for site, season in seasons.items()}
    screen = Screen()
    outcomes = seasonal_outcomes(all_series, xr.Dataset(coords=season_axes(months)), None, screen)
    screen.log_counts()
    warn_of_assumed_dates([table])
    warn_of_unused_settings(source)
    outcomes = outcomes.assign_coords(season_axes(seasons))
    check_outcomes(outcomes, source.name, screen)  # one slip would swamp every score
    flags = [flag for flag in screen.flags if not flag.site or flag.site in used]
    log_flags(latest_first(flags), outcomes.attrs["forecast_years"], "09-30")
    record = outcomes["outcome"].rename(year="record_year")
    record.attrs = {"units": outcomes.attrs["units"]}
    if is_summed and used:
        summed = f"{source} is summed over {describe_seasons({s: months[s] for s in used})}."
        record.attrs["summed"] = summed
        if wanted and (guessed := [site for site in used if not seasons[site]]):
            log.warning(
                f"{summed} Nothing states the forecasts' season at "
                f"{format_count(len(guessed), 'site')}. {how_to_set('season', '4-7')}, with "
                "its first and last months, or give --site-table with "
                f"{' and '.join(SEASON_COLUMNS)}."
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
