"""The NRCS's Air and Water Database: forecast points, adjusted volumes, SNOTEL and forecasts."""

from collections import Counter
from collections.abc import Iterator, Sequence
from datetime import date
from typing import Any

import pandas as pd

from gpuens.data.agencies.web import Web, json_list
from gpuens.data.calendar import month_position
from gpuens.data.seasons import Season, season_name
from gpuens.data.units import DEPTH, VOLUME, known_unit
from gpuens.errors import format_list

STATION_COLUMNS = ["id", "name", "latitude", "longitude", "elevation_ft", "is_forecast_point"]
SNOW_COLUMNS = {"WTEQ": "swe_in", "PREC": "precip_accum_in"}
DECIMALS = 6  # a change of unit must not leave a tail of digits

Reply = tuple[pd.DataFrame, dict[str, str]]  # rows, and by triplet why any are lacking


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


def snow(web: Web, triplets: Sequence[str], span: tuple[date, date]) -> Reply:
    """Download daily snow water equivalent and accumulated precipitation, in inches."""

    def read(content: bytes) -> Reply:
        entries = _entries(content)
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
            for triplet, element, values in _elements(entries)
        ]
        if not parts:
            return pd.DataFrame(), _errors(entries)
        rows = pd.concat(parts).groupby(["station_id", "date"], as_index=False).first()
        return rows, _errors(entries)

    return web.get("NRCS", "data", _data_query(triplets, "WTEQ,PREC", "DAILY", span), read)


def volumes(web: Web, triplets: Sequence[str], span: tuple[date, date]) -> Reply:
    """Download monthly adjusted volumes, in kaf."""

    def read(content: bytes) -> Reply:
        entries = _entries(content)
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
            for triplet, element, values in _elements(entries)
        ]
        return pd.concat(parts) if parts else pd.DataFrame(), _errors(entries)

    return web.get("NRCS", "data", _data_query(triplets, "SRVO", "MONTHLY", span), read)


def forecasts(web: Web, triplets: Sequence[str], span: tuple[date, date], season: Season) -> Reply:
    """Download the official forecasts of the season's volume, a row to an exceedance level.

    Where a publication has several versions, the final or else the latest one is kept.
    """

    def read(content: bytes) -> Reply:
        entries, other_periods = _entries(content), {}
        latest: dict[tuple[str, str], dict[str, Any]] = {}
        for point in entries:
            site, periods = point["stationTriplet"], Counter[tuple[str, ...]]()
            for forecast in sorted(point.get("data") or (), key=_finality):
                if forecast.get("error") or forecast["elementCode"] != "SRVO":
                    continue
                periods[period := tuple(forecast["forecastPeriod"])] += 1
                if _whole_months(period) == season:
                    latest[site, forecast["publicationDate"][:10]] = forecast
            if periods and season not in map(_whole_months, periods):
                other_periods[site] = _describe_periods(periods, season)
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
        columns = ["site_id", "date", "exceedance_percent", "volume_kaf"]
        return pd.DataFrame(rows, columns=columns), other_periods | _errors(entries)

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


def _elements(entries: list[dict[str, Any]]) -> Iterator[tuple[str, dict[str, Any], pd.DataFrame]]:
    """Yield each station's triplet, and each of its elements that has values, with them."""
    for station in entries:
        for data in _sensors_of_record(station):
            values = pd.DataFrame(data.get("values") or [])
            if "value" in values and not data.get("error"):
                values = values.astype({"value": float}).dropna(subset="value")
                yield station["stationTriplet"], data["stationElement"], values


def _sensors_of_record(station: dict[str, Any]) -> list[dict[str, Any]]:
    """List a station's data. Of its several sensors for an element, only the first counts."""
    return [
        data
        for data in station.get("data") or ()
        if (data.get("stationElement") or {}).get("ordinal", 1) == 1
    ]


def _errors(entries: list[dict[str, Any]]) -> dict[str, str]:
    """Quote, by triplet, the errors that a successful reply holds in place of values."""
    errors = {}
    for station in entries:
        for part in (station, *_sensors_of_record(station)):
            if text := " ".join(str(part.get("error") or "").split())[:200]:
                errors[station["stationTriplet"]] = f"The NRCS gave the error '{text}'."
    return errors


def _whole_months(period: tuple[str, ...]) -> Season | None:
    """Return the season that a period such as ('04-01', '07-31') is, if it is one."""
    (first, first_day), (last, last_day) = (map(int, day.split("-")) for day in period)
    is_in_one_year = month_position(first) <= month_position(last)
    return (first, last) if first_day == 1 and last_day >= 28 and is_in_one_year else None


def _describe_periods(periods: Counter[tuple[str, ...]], wanted: Season) -> str:
    """Name the periods that a point publishes, the commonest first, and how to get that one."""
    seasons = {period: _whole_months(period) for period, _ in periods.most_common()}
    names = [season_name(s) if s else " to ".join(period) for period, s in seasons.items()]
    text = f"The NRCS does not forecast {season_name(wanted)} there, only {format_list(names, 3)}."
    if other := next(filter(None, seasons.values()), None):
        text += (
            f" For {season_name(other)}, fetch another folder with --season {other[0]}-{other[1]}."
        )
    return text


def _entries(content: bytes) -> list[dict[str, Any]]:
    return json_list(content or b"[]")  # an empty reply means that nothing matched


def _unit_factor(code: str, units: dict[str, float]) -> float:
    if (unit := known_unit(code)) not in units:
        raise ValueError(f"the unit '{code}' is not one of {', '.join(units)}")
    return units[unit]


def _finality(forecast: dict[str, Any]) -> tuple[bool, str]:
    """Sort a publication's versions so that the one to keep comes last."""
    return forecast.get("forecastStatus") == "final", forecast.get("issueDate") or ""
