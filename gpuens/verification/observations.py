"""Read observations, and attach them to forecasts of the same sites, seasons and unit."""

import logging
from collections.abc import Sequence
from dataclasses import dataclass, replace
from itertools import combinations
from pathlib import Path

import numpy as np
import xarray as xr

from gpuens.archive.read import forecast_values, select
from gpuens.archive.store import is_url
from gpuens.data.files import TableSource, how_to_set
from gpuens.data.flows import UNNAMED_SITE
from gpuens.data.observations import read_observations
from gpuens.data.seasons import EDGES, Seasons, seasons_of
from gpuens.data.tables.identifiers import check_leading_zeros
from gpuens.data.units import UNKNOWN, VOLUME
from gpuens.errors import InputError, format_count, format_list, warn_unused
from gpuens.verification.agreement import check_like_own_record, check_seasons, is_credible
from gpuens.verification.sources import ForecastSource, Location, open_archive_source

TARGET_PURPOSE = "chooses the column of a table given as --observed"

log = logging.getLogger(__name__)


def open_record(
    location: Location, target: str | None, seasons: Seasons | None = None
) -> xr.DataArray:
    """Read observations on (site, record_year) from a table or an archive, named after it.

    A table of months or days is summed over the `seasons`, unless it states its own.
    """
    if not (isinstance(location, xr.Dataset) or is_url(location) or Path(location).is_dir()):
        return read_observations(TableSource.parse(location), target, seasons).rename(str(location))
    if target is not None:
        warn_unused("--target", TARGET_PURPOSE)
    source = open_archive_source(location, needs_forecasts=False)
    return source.forecasts["record"].rename(source.name)


def forecast_seasons(sources: Sequence[ForecastSource], table: xr.Dataset | None) -> Seasons:
    """Give each site the season of the first set that states one, or else the table of sites'."""
    stated = [seasons_of(source.forecasts) for source in sources]
    listed = {} if table is None else seasons_of(table)
    sites = [site for seasons in stated for site in seasons]
    if set(sites) == {UNNAMED_SITE}:  # it may prove to be any of the table's
        sites += listed
    return {
        site: next(filter(None, (seasons.get(site) for seasons in (*stated, listed))), None)
        for site in sites
    }


def ready_to_score(
    source: ForecastSource, observed: Location | None, target: str | None, table: xr.Dataset | None
) -> ForecastSource:
    """Attach the `observed` volumes of the forecasts' seasons, and a `table` of sites."""
    if observed is not None:
        record = open_record(observed, target, forecast_seasons([source], table))
        return with_observations(source, record, table)
    if target is not None and source.is_archive:
        warn_unused("--target", TARGET_PURPOSE)
    return with_observations(source, None, table)


def with_observations(
    source: ForecastSource, record: xr.DataArray | None, table: xr.Dataset | None = None
) -> ForecastSource:
    """Attach the observations in `record`, matching their sites and units to the forecasts'.

    An archive needs none. If given some, it still keeps its own `record`, which is the climatology
    that its folds knew. A `table` of sites is attached too.
    """
    if record is None:
        if not source.is_archive:
            raise InputError(f"{source.name}: give the observed volumes too, with --observed.")
        return source.with_sites(table)
    forecasts, record = _with_sites_matched(source, record, table)
    forecasts = replace(source, forecasts=forecasts).with_sites(table).forecasts
    if "summed" in record.attrs:
        forecasts = forecasts.assign_attrs(summed=record.attrs["summed"])
    if source.is_archive:
        record = in_units_of_archive(record, source)
    check_seasons(forecasts, source.name, record)
    if source.is_archive:
        check_like_own_record(forecasts, source.name, record)
    else:
        forecasts = _in_units_of(record, forecasts, source)
    observed = record.rename(record_year="year").reindex(year=forecasts["year"].to_numpy())
    forecasts = forecasts.assign(observed=observed.reset_coords(drop=True))
    if not source.is_archive:
        forecasts = forecasts.assign(record=record.drop_vars(EDGES, errors="ignore"))
    return replace(source, forecasts=forecasts)


def in_units_of_archive(record: xr.DataArray, archive: ForecastSource) -> xr.DataArray:
    """Convert a record to an archive's unit, if both state theirs."""
    if UNKNOWN in (archive.units, record.attrs["units"]):
        return record
    return record * unit_factor(record.attrs["units"], archive.units, str(record.name))


def unit_factor(unit: str, wanted: str, name: str) -> float:
    """Return the factor that converts `unit` to `wanted`. `name` is for the message."""
    if unit == wanted:
        return 1.0
    if unit not in VOLUME or wanted not in VOLUME:
        raise InputError(f"{name}: its unit, {unit}, does not convert to {wanted}.")
    return VOLUME[unit] / VOLUME[wanted]


def _with_sites_matched(
    source: ForecastSource, record: xr.DataArray, table: xr.Dataset | None
) -> tuple[xr.Dataset, xr.DataArray]:
    """Put the record on the forecasts' sites. A lone site with no ID matches the other's."""
    forecasts = source.forecasts
    sites, known = forecasts.indexes["site"], record.indexes["site"]
    if UNNAMED_SITE in (sites[0], known[0]):
        if len(sites) > 1 or len(known) > 1:
            name, other = source.name, str(record.name)
            several, advice = known, " If those are its columns, choose one with --target."
            if sites[0] != UNNAMED_SITE:
                name, other, several, advice = other, name, sites, ""
            raise InputError(
                f"{name}: no column 'site_id', but {other} has several sites: "
                f"{format_list(several, 4)}. {how_to_set('id', several[0])}, with its own site."
                + advice
            )
        lone = [sites[0] or known[0] or lone_site_name([source], table)]
        return forecasts.assign_coords(site=lone), record.assign_coords(site=lone)
    check_leading_zeros(sites, source.name, known, str(record.name))
    absent = sites.difference(known)
    if len(absent) == len(sites):
        raise InputError(
            f"{record.name} has none of the sites of {source.name}: {format_list(sites, 4)}."
        )
    if len(absent):
        log.warning(
            f"{record.name}: no rows for {format_count(len(absent), 'site')}: "
            f"{format_list(absent)}."
        )
    return forecasts, record.reindex(site=sites)


def lone_site_name(sources: Sequence[ForecastSource], table: xr.Dataset | None) -> str:
    """Name a site that has no ID: as the one site of a set or table, or after the first file."""
    listings = [source.forecasts for source in sources] + ([] if table is None else [table])
    names = (str(each.indexes["site"][0]) for each in listings if each.sizes["site"] == 1)
    return next(filter(None, names), Path(sources[0].name).stem)


def _in_units_of(record: xr.DataArray, forecasts: xr.Dataset, source: ForecastSource) -> xr.Dataset:
    """Convert external forecasts to the record's unit, and check that they are of its size."""
    values, wanted = forecast_values(forecasts), record.attrs["units"]
    if are_stated := UNKNOWN not in (source.units, wanted):  # the Rodeo's format states no unit
        values = values * unit_factor(source.units, wanted, source.name)
    typical = [
        abs(volumes).mean(set(volumes.dims) - {"site"}).to_series() for volumes in (values, record)
    ]
    ratios = (typical[0] / typical[1]).replace([0, np.inf], np.nan).dropna()
    if not is_credible(ratio := ratios.median() if len(ratios) else 1):
        fault = f"{source.name} is about {ratio:.2g} times the volumes in {record.name}."
        if not are_stated:
            raise InputError(
                f"{fault} End the columns' names with their units, as in 'volume_50_af'."
            )
        log.warning(f"{fault} Check the units that the two state.")
    wanted = source.units if wanted == UNKNOWN else wanted
    attributes = forecast_values(forecasts).attrs | {"units": wanted}
    return forecasts.assign({values.name: values.assign_attrs(attributes)})


def site_volumes(
    observed: Location, site: str | None, target: str | None, min_years: int
) -> xr.DataArray:
    """Read one site's volumes, on each `record_year` from its first to its last; gaps are NaN."""
    record = open_record(observed, target)
    name = str(record.name)
    record = select(record.to_dataset(), name, site, None, None)[name]
    if len(sites := record.indexes["site"]) > 1:
        raise InputError(f"{name} has several sites. Choose with --site: {format_list(sites, 4)}.")
    volume = record.isel(site=0).dropna("record_year")
    if len(volume) < min_years:
        raise InputError(f"{name}: {len(volume)} years are too few; it takes {min_years}.")
    years = volume.indexes["record_year"]
    return volume.reindex(record_year=range(years[0], years[-1] + 1))


@dataclass
class Observations:
    """The observations of a comparison, which are read once the forecasts' seasons are known."""

    location: Location | None
    target: str | None
    sites: xr.Dataset | None  # the table of sites
    record: xr.DataArray | None = None

    def read(self, sources: list[ForecastSource]) -> xr.DataArray | None:
        """Return those that were given, if any, summed over the seasons of these sets."""
        if self.location is not None and self.record is None:
            seasons = forecast_seasons(sources, self.sites)
            self.record = open_record(self.location, self.target, seasons)
        return self.record

    def shared(
        self, made: list[ForecastSource], given: list[ForecastSource]
    ) -> list[ForecastSource]:
        """Attach them to every `given` set or, if there are none, the first archive's to tables.

        The hindcasts that were just `made` come first, and have theirs already.
        """
        for first, other in combinations(made[:1] + given, 2):
            _check_same_seasons(first, other)
        record = self.read(made + given)
        archives = (s.forecasts["record"].rename(s.name) for s in made + given if s.is_archive)
        for_tables = next(archives, None) if record is None else record
        if for_tables is not None and UNNAMED_SITE in for_tables.indexes["site"]:
            lone = [lone_site_name(made + given, self.sites)]
            given = [
                replace(s, forecasts=s.forecasts.assign_coords(site=lone))
                if UNNAMED_SITE in s.forecasts.indexes["site"]
                else s
                for s in given
            ]
        return made + [
            with_observations(s, record if s.is_archive else for_tables, self.sites) for s in given
        ]


def _check_same_seasons(first: ForecastSource, other: ForecastSource) -> None:
    """Refuse two sets that state different seasons, which one record cannot both match."""
    if first.is_archive and other.is_archive:
        volumes = in_units_of_archive(other.forecasts["record"].rename(other.name), first)
    else:
        volumes = forecast_values(other.forecasts).rename(other.name)
    check_seasons(first.forecasts, first.name, volumes)
