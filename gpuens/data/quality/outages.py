"""The usual inputs that a year's forecasts lack, and how they are reported."""

import json
import logging
from collections import defaultdict
from collections.abc import Iterable, Mapping
from dataclasses import dataclass, replace
from typing import Any, Literal

from gpuens.errors import format_count, format_list

State = Literal["gap", "frozen", "stale", "lost"]
OLD_VALUES: tuple[State, ...] = ("frozen", "stale")  # in which a forecast still uses the input
MAX_OUTAGES_LOGGED = 20
INPUT_NAMES = {
    "swe": "snow",
    "precip": "precipitation",
    "daily_flow": "gauged flow",
    "monthly": "monthly flow",
    "region.daily_flow": "the region's gauged flow",
    "region.monthly": "the region's monthly flow",
}

log = logging.getLogger(__name__)


@dataclass(frozen=True, kw_only=True)
class Outage:
    """An input that a site usually has, and that some of its forecasts lack or have only late.

    A `lost` input is too old to use, and a `stale` one is used with an old value. One with a `gap`
    is up to date, but lacks earlier values that a predictor needs. A `frozen` one arrives, but has
    stopped changing.
    """

    site: str
    input: str  # a key of INPUT_NAMES, or series.NAME, climate.NAME or table.COLUMN
    state: State
    year: int
    last_date: str  # of its last value, or the last before the gap; in a table, a water year
    first_issue_date: str  # of the forecasts that are affected
    last_issue_date: str
    stations: int | None = None  # or gauges of the region, that are in this state or a worse one
    usual_stations: int | None = None

    @property
    def is_partial(self) -> bool:
        """Say whether some of the usual stations still report."""
        return self.stations != self.usual_stations

    @property
    def summary(self) -> str:
        """Say what is wrong, as in 'snow lost at 19 of 20 stations (last value 2023-03-09)'."""
        section, _, key = self.input.partition(".")
        name = f"column {key}" if section == "table" else f"[{self.input}]"
        name, where = INPUT_NAMES.get(self.input, name), ""
        if self.state == "gap":
            return f"{name} has a gap after {self.last_date}"
        if self.state == "frozen":
            return f"{name} unchanged at every station since {self.last_date}"
        if self.usual_stations and self.is_partial:
            noun = "gauge" if section == "region" else "station"
            where = f" at {self.stations} of {format_count(self.usual_stations, noun)}"
        return f"{name} {self.state}{where} (last value {self.last_date})"

    def __str__(self) -> str:
        first, last = self.first_issue_date, self.last_issue_date
        issues = f"forecast of {first}" if first == last else f"forecasts of {first} to {last}"
        return f"{self.summary}, in the {issues}"

    def affects(self, issue_date: str) -> bool:
        """Say whether the forecast of a date, such as 2023-04-01, is among those affected."""
        return self.first_issue_date <= issue_date <= self.last_issue_date

    def as_dict(self) -> dict[str, Any]:
        """Return the fields that are set, as JSON has them."""
        return {name: value for name, value in vars(self).items() if value is not None}


def outages_as_json(outages: Iterable[Outage]) -> str:
    """Write outages as the attribute `outages` holds them."""
    return json.dumps([outage.as_dict() for outage in outages])


def stored_outages(attributes: Mapping[str, Any]) -> list[Outage]:
    """Read the outages from a result's attributes. An older archive has none."""
    return [Outage(**fields) for fields in json.loads(attributes.get("outages", "[]"))]


def joined(outages: Iterable[Outage]) -> list[Outage]:
    """Join the parts of an outage whose count of stations changes from date to date.

    The parts must be in order of date. The whole has the last one's counts and last date.
    """
    wholes: list[Outage] = []
    position: dict[tuple[str, str, State, int], int] = {}
    for part in outages:
        key = part.site, part.input, part.state, part.year
        before = wholes[position[key]] if key in position else None
        if (
            before
            and before.is_partial
            and part.is_partial
            and part.last_date < before.last_issue_date
        ):
            wholes[position[key]] = replace(part, first_issue_date=before.first_issue_date)
        else:
            position[key] = len(wholes)
            wholes.append(part)
    return wholes


def describe_outages(outages: Iterable[Outage]) -> list[str]:
    """Put outages into sentences, the latest first. Sites that have the same one share a line."""
    sites: dict[Outage, list[str]] = defaultdict(list)
    for outage in sorted(joined(outages), key=lambda outage: outage.last_issue_date, reverse=True):
        if not outage.is_partial:
            outage = replace(outage, stations=None, usual_stations=None)
        sites[replace(outage, site="")].append(outage.site)
    lines = [
        f"Outage at {format_list(names, 5)}: {outage}."
        for outage, names in list(sites.items())[:MAX_OUTAGES_LOGGED]
    ]
    if rest := sum(map(len, list(sites.values())[MAX_OUTAGES_LOGGED:])):
        lines.append(f"And {format_count(rest, 'more outage')}, in the attribute 'outages'.")
    return lines


def log_outages(outages: Iterable[Outage]) -> None:
    """Warn of outages."""
    for line in describe_outages(outages):
        log.warning(line)
