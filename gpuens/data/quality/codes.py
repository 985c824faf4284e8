"""Numbers that stand for a missing value, and how to tell those that may be true.

A negative code is never true. A positive one, such as 999, is true on a river of that size, so each
is set against a *ceiling* that comes from its own site's other values. None of the codes counts
among those, and no ceiling may bring in what a forecast must not know:

- A dated value is judged by earlier ones alone.
- A yearly value is judged by all the site's years, and again in each fold by the training years.
  Fewer years give a ceiling that is no higher, so the fold's verdict is the one that counts.
"""

from dataclasses import dataclass

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from gpuens.backends.base import Booleans, Floats, Integers

# Single precision, since a Parquet file may hold -99.9 only that well.
NEGATIVE_CODES = np.array([-999999, -99999, -9999, -999.9, -999, -99.99, -99.9], np.float32)
POSITIVE_CODES = np.array([99.9, 99.99, 999, 999.9, 999.99, 9999, 99999, 999999], np.float32)
MAX_TIMES_THE_LARGEST = 1.5
MAX_RISE_IN_A_DAY, MAX_RISE_IN_A_MONTH = 5.0, 10.0  # of a flow, as a factor
MIN_ROWS_FOR_A_RANGE = 36  # a series with fewer may yet rise as a month's flow can


@dataclass(frozen=True)
class Suspects:
    """The rows of a column that hold a positive code, which may be a true value."""

    name: str  # "file: column"
    rows: Integers
    code: NDArray[np.float32]
    value: Floats  # if it is true, in the unit to which the column is converted


def find_codes(values: Floats) -> tuple[Integers, NDArray[np.float32]]:
    """Return the flat positions of the values that equal a code of either sign, and those codes."""
    large = np.flatnonzero((values < -99) | (values > 99))
    single = np.clip(values.take(large), -1e9, 1e9).astype(np.float32)
    matches = np.zeros(len(single), dtype=bool)
    for code in (*NEGATIVE_CODES, *POSITIVE_CODES):
        matches |= single == code
    return large[matches], single[matches]


def is_positive_code(values: Floats) -> Booleans:
    """Flag the values that equal a positive code."""
    positions, codes = find_codes(values)
    flags = np.zeros(values.shape, dtype=bool)
    flags.put(positions[codes > 0], True)
    return flags


def ceiling_of(others: Floats, axis: int | tuple[int, ...] = -1) -> Floats:
    """Return the ceiling that the values along an axis set. It is zero if there are none."""
    return np.asarray(MAX_TIMES_THE_LARGEST * np.fmax.reduce(np.abs(others), axis, initial=0))


def site_ceilings(others: Floats, site: NDArray[np.integer]) -> Floats:
    """Return each row's ceiling, from all the rows of its site."""
    largest = np.zeros(int(site.max()) + 1)
    np.fmax.at(largest, site, np.abs(others))
    return np.asarray(MAX_TIMES_THE_LARGEST * largest[site])


def series_ceilings(others: Floats, site: NDArray[np.integer], day: Integers) -> Floats:
    """Return each row's ceiling, from the rows of its site that have an earlier `day`."""
    by_day = pd.Series(np.abs(others)).groupby([site, day]).agg(["max", "count"]).fillna(0)
    largest = by_day["max"].groupby(level=0).cummax().groupby(level=0).shift(fill_value=0)
    count = by_day["count"].groupby(level=0).cumsum() - by_day["count"]
    ceiling = largest * np.where(
        count < MIN_ROWS_FOR_A_RANGE, MAX_RISE_IN_A_MONTH, MAX_TIMES_THE_LARGEST
    )
    return np.asarray(ceiling.reindex(pd.MultiIndex.from_arrays([site, day])))


def dated_ceilings(others: Floats, cells: tuple[Integers, ...], max_rise: float) -> Floats:
    """Return the ceilings of some cells of a record (day or month, place, water year).

    A value may pass its water year's largest so far by half, or be `max_rise` times the last one.
    Other years are kept out, since they hold outcomes. Only where the year has no value yet does
    the median of the earlier years' values stand in for the last one.
    """
    step, place, year = cells
    pairs, pair = np.unique(place * others.shape[2] + year, return_inverse=True)
    places, years = np.divmod(pairs, others.shape[2])
    sizes = np.abs(others[:, places, years])  # (step, pair)
    steps = np.where(np.isnan(sizes), 0, np.arange(len(sizes))[:, None])
    last = sizes[np.maximum.accumulate(steps)[step, pair], pair]
    medians = np.zeros(len(pairs))
    for index in np.unique(pair[np.isnan(last)]):
        earlier = np.abs(others[:, places[index], : years[index]])
        if (earlier := earlier[~np.isnan(earlier)]).size:
            medians[index] = np.median(earlier)
    return np.asarray(
        np.fmax(
            MAX_TIMES_THE_LARGEST * np.fmax.accumulate(sizes)[step, pair],
            max_rise * np.where(np.isnan(last), medians[pair], last),
        )
    )


def codes_in_folds(values: Floats, is_suspect: Booleans, train: Booleans) -> Booleans:
    """Flag the suspects among yearly values (..., year) that are codes by the training years."""
    ceiling = ceiling_of(np.where(train & ~is_suspect, values, np.nan))
    return np.asarray(is_suspect & (values > ceiling[..., None]))
