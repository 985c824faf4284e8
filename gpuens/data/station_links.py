"""Which stations each site takes, and how much weight each has before any year is seen."""

import logging
from collections.abc import Mapping
from dataclasses import dataclass
from functools import cached_property
from typing import Any, Self

import numpy as np
import pandas as pd
import xarray as xr
from numpy.typing import NDArray

from gpuens.backends.base import Booleans, Floats, Integers
from gpuens.data.distances import distances_km, nearest
from gpuens.data.job import JobSpec
from gpuens.data.sites import PLACE_COLUMNS, degrees, positions_of
from gpuens.data.tables.column_names import ANY_SITE, ANY_STATION, SITE, STATION
from gpuens.data.tables.grid import Grid
from gpuens.data.tables.identifiers import matched_positions
from gpuens.data.tables.table import Table
from gpuens.errors import InputError, format_count, format_list, suggestion

# A basin's stations lie within this many km, plus this many times the root of its area.
BASIN_MARGIN_KM, BASIN_REACH = 75.0, 2.25
FAR_KM, FAR_RATIO = 300.0, 3.0  # with no area: beyond this, and so many times the median distance
# A list passes over nearer stations if its nearest is this much farther than the third of them all.
BYPASS_KM, BYPASS_RATIO, BYPASS_RANK = 50.0, 1.5, 3
MAX_SITES_LOGGED = 20
KM2_IN_AREA = {"drainage_area_mi2": 2.59, "drain_area_va": 2.59, "drainage_area_km2": 1.0}

MAX_NEARBY_STATIONS = 150
MAX_REGION_STATIONS = 24  # of a region's site, which is fitted in every fold but never forecast
DECAY_KM = 60.0  # a nearby station's prior weight is exp(-distance / this)
# Beside named stations, whose weight is 1, a nearby one has 0.3 exp(-distance / 100 km).
UNNAMED_WEIGHT, UNNAMED_DECAY_KM = 0.3, 100.0
MAX_NEIGHBOURS, MAX_NEIGHBOUR_KM = 10, 150.0  # that a station is checked against

log = logging.getLogger(__name__)


@dataclass(frozen=True)
class Links:
    """Each site's stations, and their prior weights. Both are (site, slot)."""

    station: Integers  # indices, and then -1
    prior: Floats  # 0 in an empty slot

    def followed_by(self, more: Self) -> Self:
        """Append each site's stations in `more`, except for those that it has already."""
        repeated = [np.isin(new, old) for old, new in zip(self.station, more.station, strict=True)]
        station = np.hstack([self.station, np.where(repeated, -1, more.station)])
        order = np.argsort(station < 0, axis=1, kind="stable")
        order = order[:, : (station >= 0).sum(axis=1).max()]
        station = np.take_along_axis(station, order, axis=1)
        prior = np.take_along_axis(np.hstack([self.prior, more.prior]), order, axis=1)
        return type(self)(station, np.where(station >= 0, prior, 0.0))


def far_stations(km: Floats, nearby_km: float, area_km2: float) -> Booleans:
    """Flag the stations named for a site that are too far from it, given their distances.

    The whole list is, if it passes over much nearer stations, as another basin's list would.
    Those are within `nearby_km`. Otherwise the basin's size sets the limit, or if that is not
    known, the rest of the list does.
    """
    if not (is_located := ~np.isnan(km)).any():
        return is_located
    first, width = km[is_located].min(), np.sqrt(area_km2)
    if first > np.fmax(width, max(nearby_km + BYPASS_KM, BYPASS_RATIO * nearby_km)):
        return is_located
    if not np.isnan(width):
        return np.asarray(km > BASIN_MARGIN_KM + BASIN_REACH * width)
    if first > FAR_KM:
        return is_located
    middle = np.quantile(km[is_located], 0.5, method="lower")
    return np.asarray(km > max(FAR_KM, FAR_RATIO * middle))


def describe_far_stations(far: Mapping[str, Mapping[str, int]]) -> list[str]:
    """Put the first few sites' far stations, and their distances in km, into sentences."""
    lines = [
        f"{format_count(len(km), 'station')} named for {site} {'is' if len(km) == 1 else 'are'} "
        f"far from it: {format_list((f'{name} ({km[name]:,} km)' for name in km), 3)}. Check the "
        "list and the positions."
        for site, km in list(far.items())[:MAX_SITES_LOGGED]
    ]
    rest = list(far)[MAX_SITES_LOGGED:]
    return lines + [f"So are some that are named for {format_list(rest)}."] * bool(rest)


class StationChooser:
    """Links sites to the stations that have records (`reporting`), less the job's exclusions."""

    def __init__(self, job: JobSpec, tables: Mapping[str, Table], reporting: list[str]) -> None:
        self.job, self.reporting = job, reporting
        self.pairs, self.positions = tables.get("site_stations"), tables.get("stations")
        self.site_table = tables.get("sites")
        self.is_allowed = np.ones(len(reporting), dtype=bool)
        self.is_allowed[self._excluded()] = False

    def for_job(self, sites: xr.Dataset) -> Links:
        """Link the job's own sites: to their named stations, to those nearby, or else to all."""
        if self.pairs is not None:
            self._warn_of_named_without_records(self.pairs, sites)
            named = self._named(self.pairs, sites)
            self._warn_of_far_stations(self.pairs, sites, named)
            if not self.job.data.search_km:
                return named
            station, km = self._nearby(sites, MAX_NEARBY_STATIONS)
            return named.followed_by(
                Links(station, UNNAMED_WEIGHT * np.exp(-km / UNNAMED_DECAY_KM))
            )
        return self._unnamed(sites, MAX_NEARBY_STATIONS)

    def for_region(self, sites: xr.Dataset) -> Links:
        """Link a region's sites to their nearest stations, if the stations' positions are known."""
        if self.positions is None and self.pairs is not None:
            return self._named(self.pairs, sites)
        return self._unnamed(sites, MAX_REGION_STATIONS)

    def neighbours(self) -> Integers:
        """List the stations that each one is checked against, as (station, rank), padded with -1.

        They are the nearest. A station with no position takes those that are named for the same
        sites, or else any. The list does not depend on which sites are forecast.
        """
        located = (
            self._located if self._has_positions else np.full((2, len(self.reporting)), np.nan)
        )
        neighbours = np.full((len(self.reporting), MAX_NEIGHBOURS + 1), -1)
        nearby = nearest(located, located, MAX_NEIGHBOUR_KM, MAX_NEIGHBOURS + 1)[0]
        neighbours[:, : nearby.shape[1]] = nearby
        if (unlocated := np.flatnonzero(np.isnan(located).any(axis=0) & self.is_allowed)).size:
            site, station = self._all_pairs()
            for one in unlocated:
                others = np.unique(station[np.isin(site, site[station == one])])
                neighbours[one, : len(others)] = others[: MAX_NEIGHBOURS + 1]
        is_other = (neighbours >= 0) & (neighbours != np.arange(len(neighbours))[:, None])
        order = np.argsort(~is_other, axis=1, kind="stable")[:, :MAX_NEIGHBOURS]
        return np.take_along_axis(np.where(is_other, neighbours, -1), order, axis=1)

    def _all_pairs(self) -> tuple[NDArray[Any], NDArray[Any]]:
        """Pair sites, forecast or not, with their allowed stations. With no table, one has all."""
        if self.pairs is None:
            allowed = np.flatnonzero(self.is_allowed & (self.positions is None))
            return np.zeros_like(allowed), allowed
        site = self.pairs.coded_identifiers(self.pairs.require(*SITE))[1]
        station = self._indices(self.pairs, self.pairs.require(*STATION))
        kept = (station >= 0) & self.is_allowed[station]
        return site[kept], station[kept]

    def _unnamed(self, sites: xr.Dataset, limit: int) -> Links:
        if self.positions is not None:
            station, km = self._nearby(sites, limit)
            return Links(station, np.exp(-km / DECAY_KM))
        allowed = np.flatnonzero(self.is_allowed)
        if len(allowed) > MAX_NEARBY_STATIONS:
            raise InputError(
                f"The job has {len(allowed):,} stations, too many for every site to take them "
                "all. Give 'stations' or 'site_stations'."
            )
        station = np.tile(allowed, (sites.sizes["site"], 1))
        return Links(station, np.ones(station.shape))

    def _named(self, table: Table, sites: xr.Dataset) -> Links:
        site, station = self._pair_indices(table, sites)
        kept = (site >= 0) & (station >= 0) & self.is_allowed[station]
        site, station = np.unique(np.stack([site[kept], station[kept]]), axis=1)
        slot = np.arange(len(site)) - np.searchsorted(site, site)
        links = np.full((sites.sizes["site"], slot.max(initial=-1) + 1), -1)
        links[site, slot] = station
        return Links(links, (links >= 0).astype(np.float64))

    def _nearby(self, sites: xr.Dataset, limit: int) -> tuple[Integers, Floats]:
        table = self.positions
        assert table is not None  # the job's own check sees to that
        if not all(name in sites for name in PLACE_COLUMNS):
            raise InputError(
                f"{table}: to find their stations by distance, the job's 'sites' need 'latitude' "
                "and 'longitude'."
            )
        position = self._indices(table, table.require(*ANY_STATION))
        if (position < 0).all():
            raise InputError(
                f"{table.path}: none of these stations has daily records, whose IDs look like "
                f"'{self.reporting[0]}'."
            )
        return nearest(positions_of(sites), self._located, self.job.search_km, limit)

    @property
    def _has_positions(self) -> bool:
        table, columns = self.positions, (ANY_STATION, *PLACE_COLUMNS.values())
        return table is not None and all(table.find(*names) for names in columns)

    @cached_property
    def _located(self) -> Floats:
        """The allowed stations' latitudes and longitudes, as (2, station). Others are NaN."""
        table = self.positions
        assert table is not None
        position = self._indices(table, table.require(*ANY_STATION))
        grid = Grid(table, (position,), (len(self.reporting),))
        stations = np.array([degrees(table, grid, name) for name in PLACE_COLUMNS])
        stations[:, ~self.is_allowed] = np.nan
        return stations

    def _excluded(self) -> list[int]:
        """Find the excluded stations. A mistyped one is refused, or it would stay in unnoticed."""
        names, listed = self.job.data.exclude_stations or (), set(self.reporting)
        for table, columns in ((self.positions, ANY_STATION), (self.pairs, STATION)):
            if names and table is not None:
                listed.update(table.identifiers(table.require(*columns)))
        found = matched_positions(names, self.reporting)
        for name, index in matched_positions(names, sorted(listed)).items():
            if index < 0 and found[name] < 0:
                raise InputError(
                    f"[data] exclude_stations: the job has no station '{name}'. "
                    f"{suggestion(name, sorted(listed))}"
                )
        return [index for index in found.values() if index >= 0]

    def _warn_of_named_without_records(self, table: Table, sites: xr.Dataset) -> None:
        site, station = self._pair_indices(table, sites)
        names = table.texts(table.require(*STATION))
        if absent := sorted(set(names[(site >= 0) & (station < 0)])):
            log.warning(
                f"{table.path}: no daily records for {format_count(len(absent), 'station')}: "
                f"{format_list(absent, 5)}."
            )

    def _warn_of_far_stations(self, table: Table, sites: xr.Dataset, named: Links) -> None:
        """Warn of named stations that are far from their site, and list them in its attributes."""
        if not self._has_positions:
            return
        stations, places, far = self._located, positions_of(sites), {}
        ranked = nearest(places, stations, FAR_KM, BYPASS_RANK)[1]
        nearby_km = ranked[:, BYPASS_RANK - 1 :].min(axis=1, initial=np.inf)
        for n, (site, area) in enumerate(
            zip(sites.indexes["site"], self._areas(sites), strict=True)
        ):
            links = named.station[n, named.station[n] >= 0]
            km = distances_km(places[:, [n]], stations[:, links])[0]
            if len(slots := np.flatnonzero(far_stations(km, nearby_km[n], area))):
                slots = slots[np.argsort(-km[slots], kind="stable")]
                far[site] = {self.reporting[links[slot]]: round(km[slot]) for slot in slots}
        for line in describe_far_stations(far):
            log.warning(f"{table.path}: {line}")
        sites.attrs["far_stations"] = far

    def _areas(self, sites: xr.Dataset) -> Floats:
        """Return the sites' drainage areas in km2, or NaN. They are optional, and never refused."""
        areas, table = np.full(sites.sizes["site"], np.nan), self.site_table
        for name, km2 in KM2_IN_AREA.items():
            if table is not None and (column := table.find(name)):
                site = table.positions(table.require(*ANY_SITE), sites.indexes["site"].tolist())
                areas[site] = km2 * pd.to_numeric(table.texts(column), errors="coerce")
        return np.where(areas > 0, areas, np.nan)

    def _pair_indices(
        self, table: Table, sites: xr.Dataset
    ) -> tuple[NDArray[np.int32], NDArray[np.int32]]:
        """Return the indices of each row's site and station, or -1."""
        station = self._indices(table, table.require(*STATION))
        return table.positions(table.require(*SITE), sites["site"].to_numpy().tolist()), station

    def _indices(self, table: Table, column: str) -> NDArray[np.int32]:
        """Return the index of each row's station among those reporting, or -1."""
        return table.positions(column, matched_positions(table.identifiers(column), self.reporting))
