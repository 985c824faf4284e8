"""Bring stations' readings to the conventions of a daily SNOTEL record, and say what is assumed."""

import logging
from collections.abc import Iterable, Sequence

import numpy as np
import xarray as xr

from gpuens.backends.base import Booleans, Floats, Integers
from gpuens.data import calendar, surveys
from gpuens.data.files import how_to_set
from gpuens.data.precipitation import AMOUNTS, totals_since_october
from gpuens.data.station_series import may_be_labels
from gpuens.data.tables.series import (
    Series,
    places_of,
)
from gpuens.errors import format_count, format_list

# Snow settles between storms, so in midwinter its depth falls on many days, and its water on few.
MIDWINTER_DAYS, MIN_DAYS_JUDGED, MIN_JUDGED_IN = slice(100, 116), 30, 10.0
MIN_SETTLING_IN, MAX_SHARE_SETTLING = 0.5, 0.3

log = logging.getLogger(__name__)


def to_snotel_conventions(
    element: str, depths: Floats, years: Integers, all_series: Sequence[Series], ids: list[str]
) -> Booleans:
    """Put readings (day, station, year) as a daily SNOTEL's are, and say what that assumes.

    Returns the flags of the years (station, year) in which a station is surveyed.
    """

    def warn(stations: Iterable[int], text: str) -> None:
        if names := dict.fromkeys(ids[station] for station in stations):
            files = (
                str(one.table) for one in all_series if not names.keys().isdisjoint(one.places)
            )
            log.warning(
                f"{format_list(dict.fromkeys(files), 3)}: the values of {element} at "
                f"{format_count(len(names), 'station')} ({format_list(names, 3)}) {text}."
            )

    is_survey = surveys.survey_years(depths)
    kinds = totals_since_october(depths, is_survey, years) if element == "precip" else {}
    is_survey = surveys.with_years_of_change(depths, is_survey)
    _warn_of_bare_months(all_series, set(ids) - {ids[one] for one in kinds.get(AMOUNTS, ())})
    for kind, stations in kinds.items():
        warn(stations, f"{kind}. They are turned into totals accumulated since 1 October")
    moved = surveys.move_firsts_to_eves(depths, is_survey, years)
    stated = set(places_of([one for one in all_series if "readings" in one.table.settings]))
    if assumed := [station for station in moved if ids[station] not in stated]:
        text = (
            "include monthly readings dated the 1st. Each is taken as that morning's, and is used "
            "on that date"
        )
        names = {ids[station] for station in assumed}
        theirs = (one for one in all_series if names.intersection(one.places))
        if any(may_be_labels(one.times[1].view("M8[D]")) for one in theirs):
            text += (
                f". {how_to_set('readings', 'start')} to confirm that, or ::readings=end if each "
                "is of its month's end"
            )
        warn(assumed, text)
    if element == "swe":
        warn(
            np.flatnonzero(_settles(depths)),
            "fall on many midwinter days, as the depth of snow does. Check that they are its water "
            "equivalent",
        )
    return is_survey


def _settles(depths: Floats) -> Booleans:
    """Flag the stations whose deep snow falls on many midwinter days."""
    before, after = depths[MIDWINTER_DAYS][:-1], depths[MIDWINTER_DAYS][1:]
    is_deep = after >= MIN_JUDGED_IN
    days = is_deep.sum(axis=(0, 2))
    falls = (is_deep & (after <= before - MIN_SETTLING_IN)).sum(axis=(0, 2))
    return np.asarray((days >= MIN_DAYS_JUDGED) & (falls > MAX_SHARE_SETTLING * days))


def _warn_of_bare_months(all_series: Sequence[Series], stations: set[str]) -> None:
    """Name the files in which some stations' readings have only a month to date them."""
    files = dict.fromkeys(
        str(series.table)
        for series in all_series
        if series.days is not None
        and not ("readings" in series.table.settings or series.column in series.table.reading_days)
        and stations.intersection(series.places)
    )
    if files:
        log.warning(
            f"{format_list(files, 3)}: nothing says when in its month each value was read, so it "
            "is taken as the month's last, and April's is first used on 1 May. "
            f"{how_to_set('readings', 'start')} if it is of the 1st, as a snow course's is, or "
            "::readings=end to confirm."
        )


def warn_of_late_surveys(records: xr.Dataset, issues: Sequence[str]) -> None:
    """Name the issue dates that many snow surveys miss by a few days."""
    depths, years = records["swe"].to_numpy(), records["year"].to_numpy()
    is_survey = np.asarray(records["held swe"].to_numpy().any(axis=0))
    late = {
        issue: surveys.made_too_late(
            depths, is_survey, calendar.days_before(years, *map(int, issue.split("-")))
        )
        for issue in issues
    }
    if missed := [issue for issue in issues if late[issue].any()]:
        names = records["station"].to_numpy()[np.any(list(late.values()), axis=0)].tolist()
        log.warning(
            f"At {format_count(len(names), 'station')} ({format_list(names, 3)}), many snow "
            f"surveys were made a few days after {format_list(missed, 4)}. A forecast uses neither "
            "those nor the month before's. To use them, set later 'issues' under [hindcast]."
        )
