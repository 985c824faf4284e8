"""Make totals since 1 October of precipitation that is kept in another way.

A record may give each day's or month's amount, or a total that starts from zero on another date.
Only its values can show which.
"""

import numpy as np

from gpuens.backends.base import Booleans, Floats, Integers
from gpuens.data import calendar
from gpuens.data.calendar import Dates
from gpuens.data.quality.station_days import MAX_READING_AGE_DAYS
from gpuens.data.tables.cells import MONTHS

AMOUNTS = "are each day's or month's amounts, which fall as often as they rise"
SAMPLE_DAYS = 15  # between the readings that clear an ordinary station
MIN_SAMPLED_RISES, MAX_SAMPLED_FALLS_PER_RISE = 10, 0.02
# A reading that is under the first share of the one before is a fall, and under the second a reset.
FALL_SHARE, RESET_SHARE = 0.8, 0.5
MIN_FALLS, MIN_FALLS_PER_RISE = 3, 1 / 3  # in a record of amounts
MIN_RESET_IN, MIN_RESET_YEARS = 1.0, 2
MAX_MISSING_DAYS = 8  # in a total of amounts, where they count as dry


def totals_since_october(
    depths: Floats, is_survey: Booleans, years: Integers
) -> dict[str, list[int]]:
    """Mend `depths` (day, station, year) in place. List the stations by how they were kept."""
    sample = depths[SAMPLE_DAYS::SAMPLE_DAYS]  # after any late reset in October
    falls, rises = (
        flags.sum(axis=0, dtype=np.int16).sum(axis=1)
        for flags in (sample[1:] < FALL_SHARE * sample[:-1], sample[1:] > sample[:-1])
    )
    is_ordinary = (rises >= MIN_SAMPLED_RISES) & (falls <= MAX_SAMPLED_FALLS_PER_RISE * rises)
    has_readings = np.any(is_survey | ~np.isnan(sample).all(axis=0), axis=1)
    october, kinds = calendar.first_of_month(years, 0), dict[str, list[int]]()
    for station in np.flatnonzero(has_readings & ~is_ordinary).tolist():
        record = depths[:, station]
        year, day = np.nonzero(~np.isnan(record.T))
        values, dates = record[day, year], october[year] + day
        before = np.where(np.diff(year, prepend=-1) == 0, np.roll(values, 1), np.nan)
        is_fall = (values < FALL_SHARE * before) & (before > 0)
        if is_fall.sum() >= max(MIN_FALLS, MIN_FALLS_PER_RISE * (values > before).sum()):
            is_monthly = is_survey[station, year]
            dates[is_monthly] = calendar.period_ends(dates[is_monthly])
            day = (dates - october[year]).astype(np.int64)
            kind, totals = AMOUNTS, _summed(values, dates, year, day, is_monthly)
        elif (is_reset := _yearly_resets(values, before, dates, year)).any():
            month = np.bincount(calendar.months_from_dates(dates[is_reset]) % 12).argmax()
            kind = f"are totals that start again from zero in {MONTHS[month].title()}"
            totals = _rebased(values, np.where(is_reset, before, 0), dates, year, day)
        else:
            continue
        record[:] = np.nan
        record[day, year] = totals
        kinds.setdefault(kind, []).append(station)
    return kinds


def _running_total(values: Floats, year: Integers) -> Floats:
    """Add up values within each year, which is in order."""
    parts = np.split(values, np.flatnonzero(np.diff(year)) + 1)
    return np.concatenate([part.cumsum() for part in parts])


def _summed(
    amounts: Floats, dates: Dates, year: Integers, day: Integers, is_monthly: Booleans
) -> Floats:
    """Total the amounts. A year's total is NaN once too many of its days are missing."""
    days_since = np.where(np.diff(year, prepend=-1) == 0, np.diff(day, prepend=0), day + 1)
    day_of_month = (dates - dates.astype("datetime64[M]")).astype(np.int64) + 1
    covered = np.where(is_monthly, np.minimum(days_since, day_of_month), 1)
    missing = _running_total((days_since - covered).astype(float), year)
    return np.where(missing <= MAX_MISSING_DAYS, _running_total(amounts, year), np.nan)


def _yearly_resets(values: Floats, before: Floats, dates: Dates, year: Integers) -> Booleans:
    """Flag the falls towards zero that come in the same month of most years, except October."""
    month = calendar.year_and_month(calendar.months_from_dates(dates))[1]
    is_drop = (values < RESET_SHARE * before) & (before >= MIN_RESET_IN) & (month > 0)
    with_drop, with_readings = (
        np.bincount(np.unique((12 * year + month)[rows]) % 12, minlength=12)
        for rows in (is_drop, ~np.isnan(before))
    )
    is_habit = (with_drop >= MIN_RESET_YEARS) & (2 * with_drop > with_readings)
    # A month's first drop is the reset. Any other is a fault, for quality control to find.
    is_reset = is_drop & is_habit[month]
    is_reset[is_reset] = np.diff((12 * year + month)[is_reset], prepend=-1) > 0
    return np.asarray(is_reset)


def _rebased(values: Floats, lost: Floats, dates: Dates, year: Integers, day: Integers) -> Floats:
    """Add back what each reset `lost`, and take off what the total was when the water year began.

    That is September's last reading, or else October's first. A year with neither is NaN.
    """
    (first,) = np.nonzero(np.diff(year, prepend=-1))
    days_before = (dates[first] - dates[first - 1]).astype(np.int64) - day[first]
    in_september = (first > 0) & (days_before <= MAX_READING_AGE_DAYS)
    in_september &= values[first - 1] <= values[first]
    in_october = np.where(day[first] < MAX_READING_AGE_DAYS, values[first], np.nan)
    start = np.where(in_september, values[first - 1], in_october)
    start = np.repeat(start, np.diff(first, append=len(year)))
    return np.asarray(values + _running_total(lost, year) - start)
