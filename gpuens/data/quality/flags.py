"""The faults that quality control finds in a record, and how they are reported."""

import json
import logging
from collections import Counter
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass
from typing import Any, Literal, get_args

from gpuens.data.calendar import dates_of_issues
from gpuens.errors import format_count

Rule = Literal["spike", "drop", "flat_line", "unit_change", "history", "neighbours"]
RULES: tuple[Rule, ...] = get_args(Rule)
MAX_FLAGS_LOGGED, MAX_STATIONS_LOGGED = 20, 100  # of all years, and of the last forecast year
FEW_FLAGS = 10  # these are all named

log = logging.getLogger(__name__)


@dataclass(frozen=True, kw_only=True)
class Flag:
    """A fault in one record, in one water year.

    A date is written as 2024-03-01, or as 2024-03 or 2024 in a monthly or yearly record. A record
    that serves all sites has neither a `station` nor a `site`.
    """

    station: str | None = None
    site: str | None = None
    input: str  # swe, precip, a job's key such as seasonal, or the name of a column or series
    year: int
    date: str  # when the fault began
    last_date: str | None = None  # of the values that are affected, if there are several
    found: str | None = None  # the date of the value that showed the fault, if that is later
    rule: Rule
    cause: str  # with the figures, such as "fell from 21.3 to 0.0 in"
    left_out: bool = True  # otherwise the values are only suspect, and are used

    def __str__(self) -> str:
        places = [f"{kind} {name}" for kind in ("station", "site") if (name := getattr(self, kind))]
        dates = f"{self.date} to {self.last_date}" if self.last_date else self.date
        action = "left out" if self.left_out else "kept"
        return f"{', '.join([*places, self.input, dates])}: {self.cause} ({self.rule}; {action})"

    def as_dict(self) -> dict[str, Any]:
        """Return the fields that are set, as JSON has them."""
        return {name: value for name, value in vars(self).items() if value is not None}


def figure(value: float) -> str:
    """Write a value with four significant digits, or all those before the point."""
    return f"{value:,.0f}" if 1000 <= abs(value) < 1e15 else f"{value:.4g}"


def against_range(value: float, low: float, high: float, unit: str, years: str) -> str:
    """Word a cause, as in '61,000 kaf, against 83.1 to 670 in other years'."""
    amount = f"{figure(value)} {unit}".strip()
    return f"{amount}, against {figure(low)} to {figure(high)} in {years}"


def latest_first(flags: Iterable[Flag]) -> list[Flag]:
    """Sort flags from the latest to the earliest, and drop any repeats."""
    return sorted(set(flags), key=_sort_key, reverse=True)


def _sort_key(flag: Flag) -> tuple[int | str, ...]:
    return flag.year, flag.date, flag.station or "", flag.site or "", flag.input, flag.cause


def flags_as_json(flags: Iterable[Flag]) -> str:
    """Write flags as the attribute `quality_flags` holds them."""
    return json.dumps([flag.as_dict() for flag in flags])


def stored_flags(attributes: Mapping[str, Any]) -> list[Flag]:
    """Read the flags from the attributes of an archive or a check. An older archive has none."""
    return [Flag(**fields) for fields in json.loads(attributes.get("quality_flags", "[]"))]


def count_by_rule(flags: Iterable[Flag]) -> str:
    """Count flags, as in '3 faults (spike 2, drop 1)'."""
    counts = Counter(flag.rule for flag in flags)
    by_rule = ", ".join(f"{rule} {count:,}" for rule, count in counts.most_common())
    return f"{format_count(counts.total(), 'fault')} ({by_rule})"


def log_flags(flags: Sequence[Flag], forecast_years: tuple[int, int], last_issue: str) -> None:
    """Name the flags, of those that `latest_first` sorted, that matter most. Count the rest.

    A station is named once for each element and year, if it failed before the last issue date of
    a forecast year. Where that would be too many to read, only the last forecast year's are.
    """
    years = range(forecast_years[0], forecast_years[1] + 1)
    last_issues = dict(zip(years, map(str, dates_of_issues([last_issue], years)[0]), strict=True))
    by_record: dict[tuple[str, str, int], Flag] = {}
    for flag in flags:
        if flag.station and (flag.found or flag.date) < last_issues.get(flag.year, ""):
            by_record.setdefault((flag.station, flag.input, flag.year), flag)
    of_stations = list(by_record.values())
    if len(of_stations) > MAX_FLAGS_LOGGED:
        of_stations = [flag for flag in of_stations if flag.year == years[-1]]
    others = [flag for flag in flags if not flag.station]
    others.sort(key=lambda flag: (flag.year != years[-1], not flag.left_out))
    named = of_stations[:MAX_STATIONS_LOGGED] + others[:MAX_FLAGS_LOGGED]
    if len(flags) <= FEW_FLAGS:
        named = list(flags)
    for flag in named:
        log.warning(f"Quality control: {flag}.")
    is_named = set(named)
    if rest := [flag for flag in flags if flag not in is_named]:
        also = "also " if named else ""
        log.warning(f"Quality control {also}found {count_by_rule(rest)}. gpuens check lists them.")
