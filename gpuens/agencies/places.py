"""Which forecast points were asked for, and which snow stations are near them."""

import logging
import re
from collections.abc import Collection, Sequence
from functools import partial

import numpy as np
import pandas as pd

from gpuens.agencies import cdec, nrcs, usgs
from gpuens.agencies.web import Web, batches
from gpuens.errors import InputError, format_list
from gpuens.records.stations import stations_within_reach

WEST = ("AZ", "CA", "CO", "ID", "MT", "NM", "NV", "OR", "UT", "WA", "WY")
STATES = (*WEST, "AK", "NE", "SD", "TX")
SITE = re.compile(r"[0-9A-Za-z_]+(:[A-Z]{2}:[A-Z]+)?")
GAUGE = re.compile(r"(\d{8,15})(:[A-Z]{2}:USGS)?")
COLUMNS = ["id", "name", "latitude", "longitude", "elevation_ft"]
CALIFORNIA_AND_ITS_BORDERS = "latitude < 43 and longitude < -113"

log = logging.getLogger(__name__)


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
