"""The sites that a fetch was asked for, and the snow stations near them."""

import logging
import re
from contextlib import suppress
from fnmatch import fnmatchcase
from functools import partial
from pathlib import Path

import numpy as np
import pandas as pd

from gpuens.backends.base import Floats, Integers
from gpuens.data.agencies import cdec, gaps, nrcs, usgs
from gpuens.data.agencies.folder import (
    SITES,
    STATIONS,
    State,
)
from gpuens.data.agencies.web import Web, batches
from gpuens.data.distances import distances_km, nearest
from gpuens.data.job import BLEND_SEARCH_KM
from gpuens.data.station_links import MAX_NEARBY_STATIONS
from gpuens.data.tables.cells import unescape_formula
from gpuens.errors import InputError, format_list

GAUGE_PATTERN = re.compile(r"(\d{8,15})(:[A-Z]{2}:USGS)?")
PLACE_COLUMNS = ["id", "name", "latitude", "longitude", "elevation_ft"]
# The south-west and north-east corners of a box around CDEC's snow sensors, as (2, 1) positions.
CDEC_CORNERS = np.array([[[35.0], [-124.0]], [[42.0], [-117.5]]])
EMPTY_LIST = "The reply was empty. Any earlier list is kept, and the next fetch asks again."

log = logging.getLogger(__name__)


def find_sites(web: Web, folder: Path, state: State) -> pd.DataFrame:
    """List the named sites and the states' forecast points.

    Each has its `usgs_id`, if any, and says whether its `volumes` are adjusted or gauged.
    """
    wanted, states, skip = state.sites, state.states, state.skip
    patterns = [site if ":" in site else f"{site}:*:*" for site in wanted]
    queries = [*batches(patterns), *([f"*:{state}:*"] for state in states)]
    lists = web.run([partial(nrcs.stations, web, batch, "SRVO") for batch in queries])
    for position, batch in enumerate(queries):
        if lists[position].empty:
            earlier = _earlier_places(folder / SITES, "volumes", "adjusted", batch)
            if len(earlier) or batch[0].startswith("*"):  # a named gauge may be the USGS's alone
                what = f"the list of points {format_list(batch, 3)}"
                gaps.record_gap(state, SITES, what, EMPTY_LIST)
                lists[position] = earlier.assign(is_forecast_point=True)
    points = pd.concat(lists)
    number = points["id"].str.replace(":.*", "", regex=True)
    is_named = points["id"].isin(wanted) | number.isin(wanted)
    sites = points[is_named | points["is_forecast_point"].astype(bool)].assign(volumes="adjusted")
    not_at_nrcs = sorted(set(wanted) - {*points["id"], *number})
    numbers = [site for site in not_at_nrcs if site.isdecimal() and GAUGE_PATTERN.fullmatch(site)]
    if numbers and "usgs" not in skip:
        gauged = [usgs.gauges(web, batch) for batch in batches(numbers)]
        sites = pd.concat([sites, *(table.assign(volumes="gauged") for table in gauged)])
    if unknown := sorted(set(not_at_nrcs) - set(sites["id"])):
        if "usgs" in skip and (gauges := [site for site in unknown if site in numbers]):
            raise InputError(
                f"The NRCS has no volumes for {format_list(gauges)}, so they must come from the "
                "USGS. Leave usgs out of --skip."
            )
        lost_a_zero = len(unknown[0]) == 7
        hint = " A gauge number has 8 digits or more: keep its zero." if lost_a_zero else ""
        raise InputError(
            f"Neither the NRCS nor the USGS knows the site {format_list(unknown)}.{hint}"
        )
    if not_at_nrcs:
        log.warning(
            f"The NRCS has no adjusted volumes for {format_list(not_at_nrcs)}, so gauged flow "
            "stands in. Below a dam or a diversion, that is not natural flow."
        )
    if sites.empty:
        raise InputError(f"The NRCS has no forecast point in {format_list(states)}.")
    sites["usgs_id"] = [
        gauge[1] if (gauge := GAUGE_PATTERN.fullmatch(id)) else "" for id in sites["id"]
    ]
    sites = sites.drop_duplicates("id").sort_values("id")
    return sites[[*PLACE_COLUMNS, "usgs_id", "volumes"]].rename(columns={"id": "site_id"})


def _earlier_places(path: Path, column: str, value: str, patterns: list[str]) -> pd.DataFrame:
    """Read those rows of a stored list that have `value` in `column`, and an ID that matches."""
    with suppress(OSError, ValueError, KeyError):
        table = pd.read_csv(path, dtype={0: str})
        table = table.rename(columns={table.columns[0]: "id"})
        table["name"] = table["name"].fillna("").astype(str).map(unescape_formula)
        matches = table["id"].map(lambda id: any(fnmatchcase(str(id), one) for one in patterns))
        return table.loc[(table[column] == value) & matches.astype(bool), PLACE_COLUMNS]
    return pd.DataFrame(columns=PLACE_COLUMNS).astype(dict.fromkeys(PLACE_COLUMNS[2:], float))


def find_stations(web: Web, folder: Path, state: State, sites: pd.DataFrame) -> pd.DataFrame:
    """List the snow stations that `blend` would use for the sites. Other methods use fewer."""

    def network(name: str, listed: pd.DataFrame) -> pd.DataFrame:
        if listed.empty:
            gaps.record_gap(state, STATIONS, f"the list of {name}'s stations", EMPTY_LIST)
            listed = _earlier_places(folder / STATIONS, "network", name, ["*"])
        return listed.assign(network=name)

    networks = [network("SNOTEL", nrcs.stations(web, ["*:*:SNTL"], "WTEQ"))]
    if "cdec" not in state.skip and _may_use_cdec(sites, networks[0]):
        networks.append(network("CDEC", cdec.stations(web)))
    stations = pd.concat(networks).drop_duplicates("id").sort_values("id")
    near = np.setdiff1d(_nearest_stations(sites, stations)[0], [-1])
    return stations.iloc[near][[*PLACE_COLUMNS, "network"]].rename(columns={"id": "station_id"})


def _may_use_cdec(sites: pd.DataFrame, snotel: pd.DataFrame) -> bool:
    """Say whether a site could take a sensor of CDEC's, which is otherwise not asked at all.

    It could if the sensors' area is within its search, and nearer than the last SNOTEL station that
    it has room for.
    """
    places, km = _positions(sites), _nearest_stations(sites, snotel)[1]
    to_area = distances_km(places, np.clip(places, *CDEC_CORNERS)).diagonal()
    has_room = (km < to_area[:, None]).sum(axis=1) < MAX_NEARBY_STATIONS
    return bool((has_room & (to_area <= BLEND_SEARCH_KM)).any())


def _nearest_stations(sites: pd.DataFrame, stations: pd.DataFrame) -> tuple[Integers, Floats]:
    return nearest(_positions(sites), _positions(stations), BLEND_SEARCH_KM, MAX_NEARBY_STATIONS)


def _positions(table: pd.DataFrame) -> Floats:
    return table[["latitude", "longitude"]].to_numpy(float).T
