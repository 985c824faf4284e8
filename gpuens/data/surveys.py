"""Stations that are read only once or twice a month, as snow courses are.

A survey is made for the first of a month, or for its middle. It serves the issue dates from then
until the month ends. Arrays are (day, station, year), and a day's reading is the one at its end.
"""

import numpy as np

from gpuens.backends.base import Booleans, Floats, Integers
from gpuens.data import calendar
from gpuens.data.quality.station_days import MAX_READING_AGE_DAYS, REJECTED

FIRST_DAY_FOR_NEXT_MONTH = 21  # surveyors go out in the last days of the month before
MAX_SURVEYS_IN_YEAR = 36
FIRST_DAY_OF_SEPTEMBER = 335  # of the water year
MAX_DAYS_LATE, MAX_SHARE_LATE = 10, 0.25  # of the surveys that were made for an issue date


def survey_days(nominal: calendar.Dates, collected: calendar.Dates) -> calendar.Dates:
    """Date surveys by the days on which they were `collected`, which may be NaT.

    One that was made on its `nominal` date, or has no other, is a reading at that day's start.
    """
    return np.where(np.isnat(collected) | (collected == nominal), calendar.eves(nominal), collected)


def survey_years(depths: Floats) -> Booleans:
    """Flag the years (station, year) whose readings are mostly over a week apart.

    Most of the station's years so far must be such, or it is a daily station that has gaps. So is
    one whose record starts in the last days of a year. Later years have no say.
    """
    count = np.zeros(depths.shape[1:], np.int16)
    for today in depths:
        count += today == today
    is_sparse = (count > 0) & (count <= MAX_SURVEYS_IN_YEAR)
    year, day = np.nonzero(~np.isnan(depths[:, is_sparse].T))
    is_close = (np.diff(year) == 0) & (np.diff(day) < MAX_READING_AGE_DAYS)
    close = np.bincount(year[1:][is_close], minlength=np.count_nonzero(is_sparse))
    is_sparse[is_sparse] = 2 * close < count[is_sparse]
    is_sparse[is_sparse] = ~np.isnan(depths[:FIRST_DAY_OF_SEPTEMBER, is_sparse]).all(axis=0)
    return np.asarray(is_sparse & (2 * is_sparse.cumsum(axis=1) > (count > 0).cumsum(axis=1)))


def with_years_of_change(depths: Floats, is_survey: Booleans) -> Booleans:
    """Also flag a year that begins with surveys, as the one before did, and is then read daily.

    A pillow that is installed in summer must not change what that winter's forecasts used.
    """
    flags = is_survey.copy()
    for station, before in np.argwhere(is_survey[:, :-1] & ~is_survey[:, 1:]):
        first_days = np.flatnonzero(~np.isnan(depths[:, station, before + 1]))[:2]
        flags[station, before + 1] = (np.diff(first_days) >= MAX_READING_AGE_DAYS).any()
    return flags


def move_firsts_to_eves(depths: Floats, is_survey: Booleans, years: Integers) -> Integers:
    """Take each survey that is dated the first of a month as the reading at that day's start.

    Returns the stations at which most were so dated, since their dates may be months' labels.
    """
    station, year = np.nonzero(is_survey)
    firsts = calendar.days_in_months(years).cumsum(axis=0)[:-1, year]  # (month, survey year)
    on_first, on_eve = depths[firsts, station, year], depths[firsts - 1, station, year]
    month, moved = np.nonzero(~np.isnan(on_first) & np.isnan(on_eve))
    day, station, year = firsts[month, moved], station[moved], year[moved]
    depths[day - 1, station, year], depths[day, station, year] = on_first[month, moved], np.nan
    surveyed = np.unique(station)
    count = (~np.isnan(depths[:, surveyed]) & is_survey[surveyed]).sum(axis=(0, 2))
    return np.asarray(surveyed[2 * np.bincount(station)[surveyed] > count])


def hold(depths: Floats, is_survey: Booleans, years: Integers) -> Booleans:
    """Repeat each survey until the next, or the end of its month, and flag the days so filled.

    The days after that are `REJECTED`, so that March's survey never stands in for April's.
    """
    station, year = np.nonzero(is_survey)
    readings, day = depths[:, station, year], np.arange(calendar.DAYS)[:, None]
    dates = calendar.first_of_month(years, 0) + day
    month = calendar.months_from_dates(dates)
    month += dates >= calendar.first_days(month) + (FIRST_DAY_FOR_NEXT_MONTH - 1)
    next_eve = day + (calendar.first_days(month + 1) - dates).astype(np.int64) - 1

    latest = np.maximum.accumulate(np.where(np.isnan(readings), -1, day), axis=0)
    days_late = day - next_eve[latest, year]
    is_held = np.isnan(readings) & (latest >= 0) & (days_late < MAX_READING_AGE_DAYS)
    held = np.where(days_late < 0, np.take_along_axis(readings, latest, axis=0), REJECTED)
    depths[:, station, year] = np.where(is_held, held, readings)
    flags = np.zeros(depths.shape, bool)
    flags[:, station, year] = is_held
    return flags


def made_too_late(depths: Floats, is_survey: Booleans, days_over: Integers) -> Booleans:
    """Flag the stations whose held surveys often come just after an issue date, and so miss it.

    `days_over` counts each year's days before that date.
    """
    station, year = np.nonzero(is_survey & (days_over > 0))
    days = np.minimum(days_over[year] - 1 + np.arange(MAX_DAYS_LATE + 1)[:, None], len(depths) - 1)
    has_value = np.isfinite(depths[days, station, year])
    late, near = (
        np.bincount(station[flags], minlength=len(is_survey))
        for flags in (~has_value[0] & has_value.any(axis=0), has_value.any(axis=0))
    )
    return np.asarray(late > MAX_SHARE_LATE * near)


def off_season(depths: Floats, is_survey: Booleans, years: Integers) -> Booleans:
    """Flag the days (day, station) that no survey serves in most years.

    A station that has ever been read daily has no such days.
    """
    has_readings = ~np.isnan(depths).all(axis=0)
    is_course = (is_survey == has_readings).all(axis=1) & is_survey.any(axis=1)
    held = depths[:, is_course]
    hold(held, is_survey[is_course], years)
    flags = np.zeros(depths.shape[:2], bool)
    flags[:, is_course] = 2 * np.isfinite(held).sum(axis=2) <= is_survey[is_course].sum(axis=1)
    return flags


def as_daily_record(depths: Floats, is_off_season: Booleans) -> Floats:
    """Fill held surveys out to whole years, for a method that counts a station's missing days.

    The off season is zero in every year, so none of its days can be chosen as a predictor. Any
    other day that lacks a survey is `REJECTED`, so that a zero does not stand in for it.
    """
    is_surveyed = is_off_season[..., None].any(axis=0) & ~np.isnan(depths).all(axis=0)
    filled = np.where(is_off_season[..., None], 0.0, np.where(np.isnan(depths), REJECTED, depths))
    return np.where(is_surveyed, filled, depths)
