"""Check the seasonal volumes, or a table's target.

An outcome is judged by all the other years, so that a slip in the first year is found as surely as
one in the last. But a held-out outcome must not decide which years its own forecast is trained on.
So each fold repeats the judgement on its training years alone, from the outcomes as read.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Self

import numpy as np
import xarray as xr

from gpuens.backends.base import Booleans, Floats, Integers
from gpuens.data.calendar import month_position
from gpuens.data.quality.flags import Rule, against_range, figure
from gpuens.data.quality.history import beyond_gap, first_years_quantiles, runs_of
from gpuens.data.quality.screen import Screen
from gpuens.data.quality.yearly import flag_of_years, flag_repeated_years
from gpuens.data.units import UNKNOWN

# What the folds need, in the records beside an `outcome` that has its faults blanked.
AS_READ, SEASON_MONTHS = FOLD_VARIABLES = "outcome_as_read", "season_months"
SUSPECT_GAP_UP, SUSPECT_GAP_DOWN = 1.7, 4.0
# An outcome may differ from its usual multiple of its months by the first factor if they sum to it,
# and otherwise by the second, or by a power of the ratio between that multiple's quartiles.
MAX_OFF_SUM, MAX_OFF_PART, QUARTILE_POWER = 1.2, 3.0, 6
SAME_RATIO, MIN_YEARS_WITH_MONTHS = 1.005, 5
MIN_SHARE_OF_MEDIAN = 0.25  # months that sum to this make an outcome of zero or less suspect
MIN_SHIFT, MIN_SHIFTED_YEARS, SHIFT_IN_SCATTERS = 7.0, 4, 4  # of a change of level that is suspect


@dataclass(frozen=True)
class OutcomeCheck:
    """What is needed to judge the outcomes (site, year) of any set of years."""

    values: Floats
    months: Floats | None  # the sum of the season's months, if they are to be compared
    by_history: bool

    @classmethod
    def of(cls, records: xr.Dataset, skipped: Sequence[Rule]) -> Self:
        """Take the outcomes as they were read from some records."""
        months = records[SEASON_MONTHS].to_numpy() if SEASON_MONTHS in records else None
        return cls(as_read(records), months, "history" not in skipped)

    def for_sites(self, chosen: slice) -> Self:
        months = None if self.months is None else self.months[chosen]
        return type(self)(self.values[chosen], months, self.by_history)

    def sound(self, years: Booleans) -> Booleans:
        """Take the wrong outcomes out of each set of years (site, set, year)."""
        years = years & ~self.against_months(years)
        return years & ~self.against_history(years)

    def against_history(self, years: Booleans) -> Booleans:
        """Flag the outcomes that a gap in size parts from the others of their set."""
        if not self.by_history:
            return np.zeros_like(years)
        return beyond_gap(np.where(years, self.values[:, None], np.nan))

    @np.errstate(all="ignore")
    def against_months(self, years: Booleans) -> Booleans:
        """Flag the outcomes that are far from their set's usual ratio to the months."""
        if self.months is None:
            return np.zeros_like(years)
        ratio = np.where(self.months > 0, self.values / self.months, np.nan)
        ratio = np.where(years, ratio[:, None], np.nan)
        low, usual, high = np.split(first_years_quantiles(ratio, 0.25, 0.5, 0.75), 3, axis=-1)
        limit = np.maximum(MAX_OFF_PART, (high / low) ** QUARTILE_POWER)
        limit = np.where(high < SAME_RATIO * low, MAX_OFF_SUM, limit)
        is_judged = (~np.isnan(ratio)).sum(axis=-1, keepdims=True) >= MIN_YEARS_WITH_MONTHS
        is_low = (ratio * limit < usual) & (ratio > 0)  # natural flow can be zero or negative
        return np.asarray(is_judged & (low > 0) & ((ratio > limit * usual) | is_low))


def as_read(records: xr.Dataset) -> Floats:
    """Return the outcomes (site, year), with those that the whole record shows to be wrong."""
    return records[AS_READ if AS_READ in records else "outcome"].to_numpy()


def _season_months(records: xr.Dataset) -> Floats:
    """Sum those of the season's months that a site has in any year with an outcome."""
    monthly, month = records["monthly"].to_numpy(), np.arange(12)
    first, last = (month_position(records[n])[:, None] for n in ("season_start", "season_end"))
    is_kept = ~np.isnan(monthly + as_read(records)[:, None]).all(axis=2)
    is_summed = (month >= first) & (month <= last) & is_kept
    return np.asarray(np.where(is_summed[..., None], monthly, 0.0).sum(axis=1))


def check_outcomes(records: xr.Dataset, name: str, screen: Screen) -> None:
    """Flag the faults in the records' `outcome`, and blank those that are wrong."""
    if "monthly" in records and records.attrs["sums_its_months"] and screen.applies("neighbours"):
        records[SEASON_MONTHS] = ("site", "year"), _season_months(records)
    check = OutcomeCheck.of(records, screen.skipped)
    values, years = check.values, records["year"].to_numpy()
    sites = records.indexes["site"].tolist()
    unit = records.attrs["units"].replace(UNKNOWN, "")
    present = ~np.isnan(values[:, None])
    off_months = check.against_months(present)
    off_history = check.against_history(present & ~off_months)[:, 0]
    kept = np.where(off_months[:, 0] | off_history, np.nan, values)

    def report(site: int, run: Integers, rule: Rule, cause: str, left_out: bool = True) -> None:
        screen.flags.append(flag_of_years(sites[site], name, years[run], rule, cause, left_out))

    def report_history(faults: Booleans, left_out: bool) -> None:
        for site in np.flatnonzero(faults.any(axis=1)).tolist():
            rest = kept[site, ~faults[site]]
            for run in runs_of(faults[site]):
                cause = against_range(
                    values[site, run[0]], np.nanmin(rest), np.nanmax(rest), unit, "other years"
                )
                report(site, run, "history", cause, left_out)

    if check.months is not None:
        median = first_years_quantiles(np.abs(kept), 0.5)
        is_odd = (values <= 0) & (check.months > MIN_SHARE_OF_MEDIAN * median)
        for site, year in np.argwhere(off_months[:, 0] | is_odd):
            volume, months = (figure(v[site, year]) for v in (values, check.months))
            cause = f"{volume} {unit}, but its months sum to {months}"
            report(site, np.array([year]), "neighbours", cause, bool(off_months[site, 0, year]))
    if check.by_history:
        report_history(off_history, left_out=True)
        report_history(beyond_gap(kept, SUSPECT_GAP_UP, SUSPECT_GAP_DOWN), left_out=False)
    if screen.applies("unit_change"):
        for site, year, shift in _shifts(kept):
            run = year + np.flatnonzero(~np.isnan(kept[site, year:]))
            cause = f"about {shift:.2g} times the size of the years before"
            report(site, run, "unit_change", cause, left_out=False)
    flag_repeated_years(kept, name, sites, years, screen)
    if not np.array_equal(kept, values, equal_nan=True):
        records[AS_READ] = records["outcome"]
        records["outcome"] = records["outcome"].copy(data=kept)


@np.errstate(all="ignore")
def _shifts(values: Floats) -> list[tuple[int, int, float]]:
    """Find where a site's level shifts for good: its position, the year's, and the factor.

    A shift counts if it is large, and is several times the scatter about the two levels.
    """
    logs = np.log(np.where(values > 0, values, np.nan))
    present, filled = ~np.isnan(logs), np.nan_to_num(logs)
    count, total = (v.cumsum(axis=1) - v for v in (1.0 * present, filled))
    count_after, total_after = (v.sum(axis=1, keepdims=True) for v in (present, filled))
    count_after, total_after = count_after - count, total_after - total
    shift = total_after / count_after - total / count
    is_long = present & (np.minimum(count, count_after) >= MIN_SHIFTED_YEARS)
    explained = np.where(is_long, shift**2 * count * count_after / (count + count_after), 0.0)
    year, site = explained.argmax(axis=1), np.arange(len(values))
    spread = (filled**2).sum(axis=1) - filled.sum(axis=1) ** 2 / present.sum(axis=1)
    scatter = np.sqrt(np.maximum(spread - explained[site, year], 0) / present.sum(axis=1))
    size = np.where(is_long, np.abs(shift), 0.0)[site, year]
    found = np.flatnonzero((size > np.log(MIN_SHIFT)) & (size > SHIFT_IN_SCATTERS * scatter))
    return [(s, year[s], np.exp(shift[s, year[s]])) for s in found.tolist()]
