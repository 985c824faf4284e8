"""Gauged flow from the USGS, through its own client, which pages, retries and heeds Retry-After."""

from collections.abc import Sequence
from datetime import date
from typing import Any

import dataretrieval
import httpx
import pandas as pd
from dataretrieval import waterdata
from dataretrieval.exceptions import DataRetrievalError

from gpuens.data.agencies import web
from gpuens.data.units import FLOW, known_unit
from gpuens.errors import RunError, describe_error

DISCHARGE, DAILY_MEAN = "00060", "00003"  # the codes of a parameter and of a statistic


def gauges(numbers: Sequence[str]) -> pd.DataFrame:
    """List the names and positions of those gauge numbers that the USGS knows."""
    reply = _request(waterdata.get_monitoring_locations, numbers)
    if reply.empty:
        return pd.DataFrame()
    # With geopandas installed, the client gives points in place of pairs.
    points = [getattr(p, "coords", [p])[0] or (None, None) for p in reply["geometry"]]
    return pd.DataFrame(
        {
            "id": reply["monitoring_location_id"].str.removeprefix("USGS-"),
            "name": reply["monitoring_location_name"],
            "latitude": [point[1] for point in points],
            "longitude": [point[0] for point in points],
        }
    )


def flows(site_of_gauge: dict[str, str], span: tuple[date, date]) -> pd.DataFrame:
    """Download the gauges' daily mean flow in cfs, under the IDs of their sites."""
    reply = _request(
        waterdata.get_daily,
        list(site_of_gauge),
        parameter_code=DISCHARGE,
        statistic_id=DAILY_MEAN,
        time=f"{span[0]}/{span[1]}",
        skip_geometry=True,
    )
    if reply.empty:
        return reply
    factor = reply["unit_of_measure"].map(lambda unit: FLOW.get(known_unit(unit) or ""))
    if factor.hasnans:
        raise RunError(
            f"USGS: flow in the unit '{reply['unit_of_measure'][factor.isna()].iloc[0]}'."
        )
    table = pd.DataFrame(
        {
            "site_id": reply["monitoring_location_id"].str.removeprefix("USGS-").map(site_of_gauge),
            "date": pd.to_datetime(reply["time"]),
            "flow_cfs": pd.to_numeric(reply["value"], errors="coerce") * factor,
        }
    )
    # Where a gauge has two series for a day, an approved value comes before a provisional one.
    ranked = table.loc[reply.sort_values(["approval_status", "time_series_id"]).index]
    return ranked.dropna().drop_duplicates(["site_id", "date"])


def _request(getter: Any, gauges: Sequence[str], **query: object) -> pd.DataFrame:
    """Call one of the client's functions, and raise any failure as a `RunError`."""
    url = web.base_url("USGS")
    settings = (
        dataretrieval.Configuration(progress=False),
        waterdata.WaterdataConfiguration(base_url=url, retries=web.ATTEMPTS - 1, concurrency=1),
    )
    try:
        with dataretrieval.configure(*settings):
            table: pd.DataFrame = getter(
                monitoring_location_id=[f"USGS-{gauge}" for gauge in gauges], **query
            )[0]
    except (DataRetrievalError, httpx.HTTPError, RuntimeError, ValueError) as error:
        raise RunError(f"USGS, at {url}: {describe_error(error)[:400]}") from error
    return table
