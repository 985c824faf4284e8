"""Gauged flow from the USGS's Water Data API, which serves pages of GeoJSON features."""

import json
from collections.abc import Sequence
from datetime import date
from typing import Any

import pandas as pd

from gpuens.data.agencies.web import Web
from gpuens.data.units import FLOW, known_unit
from gpuens.errors import RunError

MAX_PAGE_ROWS = 50_000  # the service's own limit
DISCHARGE, DAILY_MEAN = "00060", "00003"  # the codes of a parameter and of a statistic


def gauges(web: Web, numbers: Sequence[str]) -> pd.DataFrame:
    """List the names and positions of those gauge numbers that the USGS knows."""
    reply = _features(web, "monitoring-locations", "id", numbers)
    if reply.empty:
        return pd.DataFrame()
    points = [point["coordinates"] if point else (None, None) for point in reply["geometry"]]
    return pd.DataFrame(
        {
            "id": reply["id"].str.removeprefix("USGS-"),
            "name": reply["monitoring_location_name"],
            "latitude": [point[1] for point in points],
            "longitude": [point[0] for point in points],
        }
    )


def flows(web: Web, site_of_gauge: dict[str, str], span: tuple[date, date]) -> pd.DataFrame:
    """Download the gauges' daily mean flow in cfs, under the IDs of their sites."""
    reply = _features(
        web,
        "daily",
        "monitoring_location_id",
        list(site_of_gauge),
        parameter_code=DISCHARGE,
        statistic_id=DAILY_MEAN,
        time=f"{span[0]}/{span[1]}",
        skipGeometry="true",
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


def _features(
    web: Web, collection: str, field: str, gauges: Sequence[str], **query: str
) -> pd.DataFrame:
    """Download the features whose `field` names one of the gauges, a row to each."""
    ids = [f"USGS-{gauge}" for gauge in gauges]
    path, query["limit"] = f"ogcapi/v1/collections/{collection}/items", str(MAX_PAGE_ROWS)
    if len(ids) == 1:
        pages = web.pages("USGS", path, query | {field: ids[0]}, _read_page)
    else:  # a list goes in the body, as a CQL2 filter
        body = {"op": "and", "args": [{"op": "in", "args": [{"property": field}, ids]}]}
        headers = {"Content-Type": "application/query-cql-json"}
        pages = web.pages(
            "USGS", path, query, _read_page, method="POST", json=body, headers=headers
        )
    return pd.DataFrame([row for page in pages for row in page])


def _read_page(content: bytes) -> tuple[list[dict[str, Any]], str | None]:
    """Return a page's rows, and its link to the next page."""
    page = json.loads(content)
    if "features" not in page and page.get("numberReturned") != 0:
        raise ValueError("the reply has no features")  # or a short record would look whole
    rows = [
        feature["properties"] | {"id": feature.get("id"), "geometry": feature.get("geometry")}
        for feature in page.get("features") or ()
    ]
    links = [link["href"] for link in page.get("links") or () if link.get("rel") == "next"]
    return rows, links[0] if rows and links else None
