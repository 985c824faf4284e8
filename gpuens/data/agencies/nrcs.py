"""The NRCS's Air and Water Database: forecast points, adjusted volumes, SNOTEL and forecasts."""

from collections.abc import Iterator, Sequence
from datetime import date
from typing import Any

import pandas as pd

from gpuens.data.agencies.web import Web, json_list
from gpuens.data.units import DEPTH, VOLUME, known_unit

STATION_COLUMNS = ["id", "name", "latitude", "longitude", "elevation_ft", "is_forecast_point"]
SNOW_COLUMNS = {"WTEQ": "swe_in", "PREC": "precip_accum_in"}
DECIMALS = 6  # a change of unit must not leave a tail of digits


def stations(web: Web, triplets: Sequence[str], element: str) -> pd.DataFrame:
    """List the stations that match `triplets` and have ever reported `element`.

    A triplet is ID:STATE:NETWORK, and a * in it matches anything.
    """

    def read(content: bytes) -> pd.DataFrame:
        rows = [
            (
                station["stationTriplet"],
                (station.get("forecastPoint") or station).get("name") or "",
                *(station.get(key) for key in ("latitude", "longitude", "elevation")),
                bool(station.get("forecastPoint")),
            )
            for station in _entries(content)
        ]
        return pd.DataFrame(rows, columns=STATION_COLUMNS).astype(
            {"latitude": float, "longitude": float, "elevation_ft": float}
        )

    query = {
        "stationTriplets": ",".join(triplets),
        "elements": element,
        "activeOnly": "false",
        "returnForecastPointMetadata": "true",
    }
    return web.get("NRCS", "stations", query, read)


def snow(web: Web, triplets: Sequence[str], span: tuple[date, date]) -> pd.DataFrame:
    """Download daily snow water equivalent and accumulated precipitation, in inches."""

    def read(content: bytes) -> pd.DataFrame:
        parts = [
            pd.DataFrame(
                {
                    "station_id": triplet,
                    "date": pd.to_datetime(values["date"].str[:10], format="%Y-%m-%d"),
                    SNOW_COLUMNS[element["elementCode"]]: (
                        values["value"] * _unit_factor(element["storedUnitCode"], DEPTH)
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
    """Download monthly adjusted volumes, in kaf."""

    def read(content: bytes) -> pd.DataFrame:
        parts = [
            pd.DataFrame(
                {
                    "site_id": triplet,
                    "date": pd.to_datetime(values[["year", "month"]].assign(day=1)),
                    "volume_kaf": (
                        values["value"] * _unit_factor(element["storedUnitCode"], VOLUME)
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
    """Download the official forecasts of the season's volume, a row to an exceedance level.

    Where a publication has several versions, the final or else the latest one is kept.
    """

    def read(content: bytes) -> pd.DataFrame:
        latest: dict[tuple[str, str], dict[str, Any]] = {}
        for point in _entries(content):
            for forecast in sorted(point.get("data") or (), key=_finality):
                start, end = forecast["forecastPeriod"]
                is_season = (
                    start == f"{season[0]:02}-01"
                    and end[:2] == f"{season[1]:02}"
                    and int(end[3:]) >= 28
                )
                if is_season and forecast["elementCode"] == "SRVO":
                    latest[point["stationTriplet"], forecast["publicationDate"][:10]] = forecast
        rows = [
            (
                site,
                pd.Timestamp(day),
                int(level),
                round(value * _unit_factor(forecast["unitCode"], VOLUME), DECIMALS),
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


def _elements(content: bytes) -> Iterator[tuple[str, dict[str, Any], pd.DataFrame]]:
    """Yield each station's triplet, and each of its elements with its values.

    Of a station's several sensors for an element, only the first, the sensor of record, counts.
    """
    for station in _entries(content):
        for data in station.get("data") or ():
            element, values = data["stationElement"], pd.DataFrame(data.get("values") or [])
            if element.get("ordinal", 1) == 1 and "value" in values:
                values = values.astype({"value": float}).dropna(subset="value")
                yield station["stationTriplet"], element, values


def _entries(content: bytes) -> list[dict[str, Any]]:
    return json_list(content or b"[]")  # an empty reply means that nothing matched


def _unit_factor(code: str, units: dict[str, float]) -> float:
    if (unit := known_unit(code)) not in units:
        raise ValueError(f"the unit '{code}' is not one of {', '.join(units)}")
    return units[unit]


def _finality(forecast: dict[str, Any]) -> tuple[bool, str]:
    """Sort a publication's versions so that the one to keep comes last."""
    return forecast.get("forecastStatus") == "final", forecast.get("issueDate") or ""
