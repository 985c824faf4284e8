"""Predictors from a site's own flow, each (site, issue, year), and its volume gauged so far.

They keep to the current water year, so that last year's season never enters this year's row.
"""

from collections.abc import Callable
from copy import copy
from typing import Any, Self

import numpy as np
import xarray as xr
from numpy.typing import NDArray

from gpuens.backends.base import Booleans, Floats, Integers
from gpuens.data.calendar import (
    MAX_MISSING_DAYS,
    calendar_month,
    days_before,
    month_position,
    monthly_sums,
    months_and_days,
    seasonal_sums,
)
from gpuens.data.quality.outcomes import as_read
from gpuens.data.quality.station_days import MAX_READING_AGE_DAYS
from gpuens.data.units import CFS_DAY_IN_KAF, VOLUME
from gpuens.predictors.cases import signed_root
from gpuens.predictors.inputs import AGREEMENT, GaugedVolume

SEASON_PREDICTORS = ("gauged_this_month", "gauged_season_so_far")
WINTER_PREDICTORS = ("gauged_last_10_days", "gauged_october")
LEAP_YEAR = 2000  # any year whose calendar has every day
WINTER_MONTHS = 5  # October to February
OCTOBER_DAYS = 31
RECENT_DAYS = 10
MIN_RECENT_DAYS = 3  # early in a month, 'this month' starts this many days back
MIN_SHARE_OF_DAYS = 0.7  # that must have a flow, for their mean to count
VALUES_AT_ONCE = 1 << 16


def monthly_predictors(monthly: Floats, months_over: Integers) -> dict[str, Floats]:
    """Make predictors from the square root of monthly volume (site, month, year).

    `months_over` (issue,) counts the water year's months that have ended by each issue date.
    """
    # With a blank month in front, position m holds the latest month once m months are over.
    before_october = np.full_like(monthly[:, :1], np.nan)
    latest = np.concatenate([before_october, monthly], axis=1)
    so_far = np.concatenate([before_october, monthly.cumsum(axis=1)], axis=1)
    return {
        "flow_last_month": signed_root(latest[:, months_over]),
        "flow_october": signed_root(latest[:, np.minimum(months_over, 1)]),
        "flow_oct_feb": signed_root(so_far[:, np.minimum(months_over, WINTER_MONTHS)]),
    }


def months_to_date(records: xr.Dataset, months_over: Integers) -> Floats:
    """Return the root of the volume in the season's months so far, or before them since October."""
    months, start = (
        records["monthly"].to_numpy().swapaxes(0, 1),
        month_position(records["season_start"]),
    )
    sums = [
        seasonal_sums(months, np.where(over > start, start, 0), over - 1) for over in months_over
    ]
    to_date = signed_root(np.stack(sums, axis=1))
    return np.where(months_over[:, None] > 0, to_date, np.nan)


class DailyFlow:
    """The sites' gauged flow before each issue date.

    `days_over` and `month_starts` (issue, year) count days of the water year.
    """

    def __init__(self, records: xr.Dataset, days_over: Integers, month_starts: Integers) -> None:
        self.days_over, self.month_starts = days_over, month_starts
        years, first_month = records["year"].to_numpy(), records["season_start"].to_numpy()
        self.season_starts = days_before(years, first_month[:, None, None])
        flow = records["daily_flow"].to_numpy()[: days_over.max()]
        # Both are (site, day, year), and count the days before that one.
        self._total = np.zeros((len(first_month), len(flow) + 1, len(years)))
        self._reported = np.zeros(self._total.shape, dtype=np.int16)
        total, reported = self._total[:, 0].copy(), self._reported[:, 0].copy()
        for day, values in enumerate(flow, 1):
            is_reported = ~np.isnan(values)
            total += np.where(is_reported, values, 0.0)
            reported += is_reported
            self._total[:, day], self._reported[:, day] = total, reported

    @property
    def has_begun(self) -> Booleans:
        """Flags (site, issue, year) of the dates by which a day of the season is over."""
        return self.days_over > self.season_starts

    def part(self, sites: slice, issues: slice | Integers = slice(None)) -> Self:
        """Return the flow of some of the sites, before some of the issue dates."""
        part = copy(self)
        part.days_over, part.month_starts = self.days_over[issues], self.month_starts[issues]
        part.season_starts = self.season_starts[sites]
        part._total, part._reported = self._total[sites], self._reported[sites]
        return part

    def in_parts(self, predictor: Callable[[Self], Floats]) -> Floats:
        """Make a predictor for a few sites at a time, so that its working arrays stay small."""
        values = np.empty((len(self._total), *self.days_over.shape))
        for sites in self._few_sites():
            values[sites] = predictor(self.part(sites))
        return values

    def _few_sites(self) -> list[slice]:
        step = max(1, VALUES_AT_ONCE // self.days_over.size)
        return [slice(first, first + step) for first in range(0, len(self._total), step)]

    def season_predictors(self) -> dict[str, Floats]:
        """Make predictors that are blank until the season has begun."""
        recent = np.minimum(self.month_starts, self.days_over - MIN_RECENT_DAYS)
        return {
            name: np.where(self.has_begun, self._root_of_mean(first, self.days_over), np.nan)
            for name, first in zip(SEASON_PREDICTORS, (recent, self.season_starts), strict=True)
        }

    def winter_predictors(self) -> dict[str, Floats]:
        """Make predictors of how wet the basin is now, and how wet it was before the snow."""
        october_over = np.minimum(self.days_over, OCTOBER_DAYS)
        october = self._root_of_mean(0 * october_over, october_over)
        return dict(zip(WINTER_PREDICTORS, (self.recent(), october), strict=True))

    def recent(self) -> Floats:
        """Return the root of the mean flow in the last 10 days."""
        return self._root_of_mean(self.days_over - RECENT_DAYS, self.days_over)

    def to_date(self) -> Floats:
        """Return the root of the mean flow in the season so far, or before it since October.

        A gauge that has fallen silent has none, since its mean would miss a rise in the river.
        """
        mean = self._root_of_mean(np.where(self.has_begun, self.season_starts, 0), self.days_over)
        _, recent_days = self._sum(self.days_over - MAX_READING_AGE_DAYS, self.days_over)
        return np.where(recent_days > 0, mean, np.nan)

    def gauged_volume(self, records: xr.Dataset, issues: tuple[str, ...]) -> GaugedVolume | None:
        """Sum the season so far, and compare the gauge with the outcome in each year.

        A month that is over takes its natural volume, if the job has one. A year is compared on
        its whole season, or else on the season's months that both records have. Returns None if
        the outcome is not a volume, or no issue date is in a season.
        """
        if not (records.attrs["sums_its_months"] and self.has_begun.any()):
            return None
        to_volume = CFS_DAY_IN_KAF / VOLUME[records.attrs["units"]]
        first, last = (month_position(records[name]) for name in ("season_start", "season_end"))
        years, outcome = records["year"].to_numpy(), as_read(records)
        months = to_volume * monthly_sums(records["daily_flow"].to_numpy(), years)
        gauged = seasonal_sums(months, first, last)
        is_natural = np.zeros(months.shape, dtype=bool)
        if "monthly" in records:
            natural = records["monthly"].to_numpy().swapaxes(0, 1)
            in_both = ~np.isnan(months + natural)
            parts = [
                seasonal_sums(np.where(in_both, v, 0.0), first, last) for v in (months, natural)
            ]
            in_part = np.isnan(gauged) & (seasonal_sums(1.0 * in_both, first, last) > 0)
            gauged, outcome = np.where(in_part, parts, [gauged, outcome])
            is_natural = ~np.isnan(natural)
            months = np.where(is_natural, natural, months)
        agrees = np.abs(gauged - outcome) <= AGREEMENT * np.abs(outcome)

        issue_day = days_before(LEAP_YEAR, *months_and_days(issues))
        last_day = issue_day.max()
        total, days_over, is_cutoff = self._running_totals(
            records, months, is_natural, to_volume, last_day
        )
        # Nothing has passed by the first of those days, so it also stands for no cutoff at all.
        day = np.arange(len(days_over), dtype=np.int16)
        latest = np.maximum.accumulate(np.where(is_cutoff, day[:, None], 0), axis=1)
        cutoff = latest[:, np.maximum(day[-1] - (last_day - issue_day), 0)]
        at_least = np.empty(cutoff.shape)
        for sites in self._few_sites():
            part, own = self.part(sites), cutoff[sites]
            since = np.maximum(days_over[own, np.arange(len(years))], part.season_starts)
            at_least[sites] = np.nan_to_num(np.take_along_axis(total[sites], own, axis=1))
            at_least[sites] += to_volume * part._sum(since, self.days_over)[0]
        agreement = np.where(np.isnan(gauged - outcome), np.nan, agrees)
        return GaugedVolume(total, cutoff, at_least, agreement).for_sites(slice(None))

    def _running_totals(
        self,
        records: xr.Dataset,
        months: Floats,
        is_natural: Booleans,
        to_volume: float,
        last_day: int,
    ) -> tuple[Floats, Integers, Booleans]:
        """Sum the season before each day of the calendar, from the first season's first day on.

        `months` and `is_natural` are (month, site, year), and `last_day` is a day of a leap year.
        Returns the totals (site, day, year), the days that are over by then (day, year), and flags
        of the totals whose own last day was measured. Others may be trained on, but would mislead
        a forecast: as a river falls, its month's mean is a poor guess at its latest days.
        """
        years = records["year"].to_numpy()
        first, last = (month_position(records[name]) for name in ("season_start", "season_end"))
        totals, ends, flags = [], [], []
        starts = days_before(LEAP_YEAR, calendar_month(np.arange(12)))
        lengths = np.diff(np.minimum(starts, last_day + 1), append=last_day + 1)
        for month in range(first.min(), 12):
            days = np.arange(lengths[month])[:, None]
            end = days_before(years, calendar_month(month), 1 + days)
            summed, reported = self._sum(end - days, end)
            enough = (days - reported <= MAX_MISSING_DAYS) & (reported >= np.minimum(days, 1))
            total = to_volume * summed * days / np.maximum(reported, 1)
            total += seasonal_sums(months, first, np.minimum(last, month - 1))[:, None]
            total[~enough | (end <= self.season_starts)] = np.nan
            has_eve = (self._sum(end - 1, end)[1] > 0) | (days == 0) & is_natural[
                month - 1, :, None
            ]
            totals.append(total)
            ends.append(end)
            flags.append(has_eve & ~np.isnan(total))
        return np.hstack(totals), np.vstack(ends), np.hstack(flags)

    def _sum(self, first: Integers, end: Integers) -> tuple[Floats, Integers]:
        """Sum the flow from day `first` up to `end`, and count the days that have one."""
        first = np.clip(first, 0, end)
        total = _on_day(self._total, end) - _on_day(self._total, first)
        return total, _on_day(self._reported, end) - _on_day(self._reported, first)

    def _root_of_mean(self, first: Integers, end: Integers) -> Floats:
        total, days = self._sum(first, end)
        enough = (days > 0) & (days >= MIN_SHARE_OF_DAYS * (end - np.maximum(first, 0)))
        return np.asarray(signed_root(total / np.where(enough, days, np.nan)))


def _on_day(values: NDArray[Any], day: Integers) -> NDArray[Any]:
    """Take from (site, day, year) on the days (n, year) or (site, n, year), as (site, n, year)."""
    sites, days, years = values.shape
    cell = day * years + np.arange(years)
    if day.ndim == 2:
        return np.asarray(values.reshape(sites, -1).take(cell, axis=1))
    return np.asarray(values.take(cell + days * years * np.arange(sites)[:, None, None]))
