"""Days to months, and months to seasons. No gap is filled from outside its own month."""

import numpy as np

from gpuens.backends.base import Floats, Integers
from gpuens.water_year import first_of_month

MAX_MISSING_DAYS = 3


def days_in_months(years: Integers) -> Integers:
    """(month from October, water year)."""
    return np.diff(first_of_month(years, np.arange(13)[:, None]), axis=0).astype(np.int64)


def monthly_sums(daily: Floats, years: Integers) -> Floats:
    """From (day, place, year) to (month, place, year).

    Up to three missing days take the mean of the month's others; with more, the month is missing.
    """
    lengths = days_in_months(years)
    monthly = np.empty((12, *daily.shape[1:]))
    for year, (days, ends) in enumerate(zip(lengths.T, lengths.cumsum(axis=0).T, strict=True)):
        values = daily[: ends[-1], :, year]
        total = np.add.reduceat(np.nan_to_num(values), ends - days)
        gaps = np.add.reduceat(np.isnan(values).astype(int), ends - days)
        reported = np.where(gaps <= MAX_MISSING_DAYS, days[:, None] - gaps, np.nan)
        monthly[:, :, year] = total * (days[:, None] / reported)
    return monthly


def seasonal_sums(monthly: Floats, first: Integers, last: Integers) -> Floats:
    """From (month, site, year) to (site, year), for each site's months. It needs them all."""
    month = np.arange(12)[:, None]
    in_season = (month >= first) & (month <= last)
    return np.asarray(np.where(in_season[..., None], monthly, 0.0).sum(axis=0))
