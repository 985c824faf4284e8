"""The NRCS's Air and Water Database: forecast points, adjusted volumes, SNOTEL and forecasts."""

import json
from collections.abc import Iterator, Sequence
from datetime import date
from typing import Any

import pandas as pd

from gpuens.data.agencies.web import Web
from gpuens.data.units import DEPTH, VOLUME, known_unit

PLACE_COLUMNS = ["id", "name", "latitude", "longitude", "elevation_ft", "is_forecast_point"]
SNOW_COLUMNS = {"WTEQ": "swe_in", "PREC": "precip_accum_in"}
DECIMALS = 6  # a change of unit must not leave a tail of digits


def _listed(content: bytes) -> list[dict[str, Any]]:
    reply = json.loads(content or b"[]")
    if not isinstance(reply, list):
        raise ValueError(f"the reply is not a list: {content[:100]!r}")
    return reply


def _factor(code: str, units: dict[str, float]) -> float:
    if (unit := known_unit(code)) not in units:
        raise ValueError(f"the unit '{code}' is not one of {', '.join(units)}")
    return units[unit]


def stations(web: Web, triplets: Sequence[str], element: str) -> pd.DataFrame:
    """Those that match and have ever had that element. A * in a triplet matches anything."""

    def read(content: bytes) -> pd.DataFrame:
        rows = [
            (
                station["stationTriplet"],
                (station.get("forecastPoint") or station).get("name") or "",
                *(station.get(key) for key in ("latitude", "longitude", "elevation")),
                bool(station.get("forecastPoint")),
            )
            for station in _listed(content)
        ]
        return pd.DataFrame(rows, columns=PLACE_COLUMNS).astype(
            dict.fromkeys(PLACE_COLUMNS[2:5], float)
        )

    query = {
        "stationTriplets": ",".join(triplets),
        "elements": element,
        "activeOnly": "false",
        "returnForecastPointMetadata": "true",
    }
    return web.get("NRCS", "stations", query, read)


def _elements(content: bytes) -> Iterator[tuple[str, dict[str, Any], pd.DataFrame]]:
    """Of a station's several sensors for an element, the first is the one of record."""
    for station in _listed(content):
        for data in station.get("data") or ():
            element, values = data["stationElement"], pd.DataFrame(data.get("values") or [])
            if element.get("ordinal", 1) == 1 and "value" in values:
                values = values.astype({"value": float}).dropna(subset="value")
                yield station["stationTriplet"], element, values


def _data_query(
    triplets: Sequence[str], elements: str, duration: str, span: tuple[date, date]
) -> dict[str, str]:
    return {
        "stationTriplets": ",".join(triplets),
        "elements": elements,
        "duration": duration,
        "beginDate": str(span[0]),
        "endDate": str(span[1]),
        "periodRef": "END",  # a day's value is the reading at its end
    }


def snow(web: Web, triplets: Sequence[str], span: tuple[date, date]) -> pd.DataFrame:
    def read(content: bytes) -> pd.DataFrame:
        parts = [
            pd.DataFrame(
                {
                    "station_id": triplet,
                    "date": pd.to_datetime(values["date"].str[:10], format="%Y-%m-%d"),
                    SNOW_COLUMNS[element["elementCode"]]: (
                        values["value"] * _factor(element["storedUnitCode"], DEPTH)
                    ).round(DECIMALS),
                }
            )
            for triplet, element, values in _elements(content)
        ]
        if not parts:
            return pd.DataFrame()
        return pd.concat(parts).groupby(["station_id", "date"], as_index=False).first()

    return web.get("NRCS", "data", _data_query(triplets, "WTEQ,PREC", "DAILY", span), read)


def volumes(web: Web, triplets: Sequence[str], span: tuple[date, date]) -> pd.DataFrame:
    def read(content: bytes) -> pd.DataFrame:
        parts = [
            pd.DataFrame(
                {
                    "site_id": triplet,
                    "date": pd.to_datetime(values[["year", "month"]].assign(day=1)),
                    "volume_kaf": (
                        values["value"] * _factor(element["storedUnitCode"], VOLUME)
                    ).round(DECIMALS),
                }
            )
            for triplet, element, values in _elements(content)
        ]
        return pd.concat(parts) if parts else pd.DataFrame()

    return web.get("NRCS", "data", _data_query(triplets, "SRVO", "MONTHLY", span), read)


def forecasts(
    web: Web, triplets: Sequence[str], span: tuple[date, date], season: tuple[int, int]
) -> pd.DataFrame:
    """The last word of each publication, for the season's own period, at the levels it has."""

    def read(content: bytes) -> pd.DataFrame:
        latest: dict[tuple[str, str], dict[str, Any]] = {}
        for point in _listed(content):
            for forecast in sorted(point.get("data") or (), key=_finality):
                start, end = forecast["forecastPeriod"]
                is_ours = (
                    start == f"{season[0]:02}-01"
                    and end[:2] == f"{season[1]:02}"
                    and int(end[3:]) >= 28
                )
                if is_ours and forecast["elementCode"] == "SRVO":
                    latest[point["stationTriplet"], forecast["publicationDate"][:10]] = forecast
        rows = [
            (
                site,
                pd.Timestamp(day),
                int(level),
                round(value * _factor(forecast["unitCode"], VOLUME), DECIMALS),
            )
            for (site, day), forecast in latest.items()
            for level, value in (forecast.get("forecastValues") or {}).items()
            if value is not None
        ]
        return pd.DataFrame(rows, columns=["site_id", "date", "exceedance_percent", "volume_kaf"])

    query = {
        "stationTriplets": ",".join(triplets),
        "elementCodes": "SRVO",
        "beginPublicationDate": str(span[0]),
        "endPublicationDate": str(span[1]),
    }
    return web.get("NRCS", "forecasts", query, read)


def _finality(forecast: dict[str, Any]) -> tuple[bool, str]:
    return forecast.get("forecastStatus") == "final", forecast.get("issueDate") or ""
