"""Numbers that stand for a missing value, and how to tell those that may be true.

Some codes, such as -9999, are never true. But 999 is true on a river of that size, and -99 where
natural flow falls that far below zero. Each such *suspect* is set against a *ceiling* on its size,
which comes from its own site's other values. None of the codes counts among those, and no ceiling
may bring in what a forecast must not know:

- A dated value is judged by earlier ones alone.
- A yearly value is judged by all the site's years, and again in each fold by the training years.
  Fewer years give a ceiling that is no higher, so the fold's verdict is the one that counts.
"""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from gpuens.backends.base import Booleans, Floats, Integers

# Single precision, since a Parquet file may hold -99.9 only that well.
SURE_CODES = np.array(
    [
        *(-9999999, -999999, -99999, -9999.99, -9999.9, -9999, -999.99, -999.9, -999),
        *(-99.99, -99.9),
        998877,  # Hydromet's
    ],
    np.float32,
)
SUSPECT_CODES = np.array(
    [
        *(99.9, 99.99, 999, 999.9, 999.99, 9999, 9999.9, 99999, 999999, 9999999),
        *(-9, -9.9, -9.99, -9.999, -88, -88.8, -88.88, -98, -99, -99.999),
        *(-777, -888, -888.8, -998, -7777, -8888, -9997, -9998, -32767, -32768, -88888, -99998),
    ],
    np.float32,
)
CODES = np.concatenate([SURE_CODES, SUSPECT_CODES])
MAX_TIMES_THE_LOWEST = 3.0  # of a site's other negative values
MAX_TIMES_THE_LARGEST = 1.5
MAX_SINGLE = 3e38
MAX_RISE_IN_A_DAY, MAX_RISE_IN_A_MONTH = 5.0, 10.0  # of a flow, as a factor
MIN_ROWS_FOR_A_RANGE = 36  # a series with fewer may yet rise as a month's flow can


@dataclass(frozen=True)
class Suspects:
    """The rows of a column that hold a code which may be a true value."""

    name: str  # "file: column"
    rows: Integers
    code: NDArray[np.float32]
    value: Floats  # if it is true, in the unit to which the column is converted


def find_codes(
    values: Floats, declared: Sequence[float] = ()
) -> tuple[Integers, NDArray[np.float32], Booleans]:
    """Return the flat positions of the values that equal a code, those codes, and which are sure.

    The codes that a file has `declared` are sure ones.
    """
    stated = np.clip(declared, -MAX_SINGLE, MAX_SINGLE).astype(np.float32)
    positions = np.flatnonzero(~np.isnan(values) if declared else (values < -8) | (values > 99))
    single = np.clip(values.take(positions), -MAX_SINGLE, MAX_SINGLE).astype(np.float32)
    has_negatives, matches = bool((single < 0).any()), np.zeros(len(single), dtype=bool)
    for code in (*CODES[(CODES > 0) | has_negatives], *stated):
        matches |= single == code
    codes = single[matches]
    return positions[matches], codes, np.isin(codes, [*SURE_CODES, *stated])


def is_suspect_code(values: Floats) -> Booleans:
    """Flag the values that equal a code which can also be true."""
    positions, _, is_sure = find_codes(values)
    flags = np.zeros(values.shape, dtype=bool)
    flags.put(positions[~is_sure], True)
    return flags


def _ceilings(is_negative: Booleans, largest: Floats, lowest: Floats) -> Floats:
    return np.where(is_negative, -MAX_TIMES_THE_LOWEST * lowest, MAX_TIMES_THE_LARGEST * largest)


def ceiling_of(others: Floats, is_negative: Booleans) -> Floats:
    """Return the ceilings that the values along the last axis set, for suspects of either sign.

    A ceiling is zero if there are no such values.
    """
    largest = np.fmax.reduce(np.abs(others), -1, initial=0)
    return _ceilings(is_negative, largest, np.fmin.reduce(others, -1, initial=0))


def site_ceilings(others: Floats, site: NDArray[np.integer], suspects: Suspects) -> Floats:
    """Return the suspects' ceilings, from all the rows of their sites."""
    largest, lowest = np.zeros((2, int(site.max()) + 1))
    np.fmax.at(largest, site, np.abs(others))
    np.fmin.at(lowest, site, others)
    at = site[suspects.rows]
    return _ceilings(suspects.code < 0, largest[at], lowest[at])


def has_been_negative(others: Floats, site: NDArray[np.integer], day: Integers) -> Booleans:
    """Flag the rows whose site has a negative value on an earlier `day`."""
    first = pd.Series(np.where(others < 0, day, np.inf)).groupby(site).transform("min")
    return np.asarray(first < day)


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


def negative_dated_ceilings(others: Floats, cells: tuple[Integers, ...]) -> Floats:
    """Return the ceilings of negative suspects in some cells of a record, as `dated_ceilings` does.

    The earlier years count too, since a natural flow may fall below zero only now and then.
    """
    step, place, year = cells
    ceilings = np.zeros(len(step))
    for one in np.unique(place):
        lowest = np.fmin.accumulate(np.fmin(others[:, one].T.ravel(), 0))
        own = place == one
        ceilings[own] = -MAX_TIMES_THE_LOWEST * lowest[year[own] * len(others) + step[own]]
    return ceilings


def codes_in_folds(values: Floats, is_suspect: Booleans, train: Booleans) -> Booleans:
    """Flag the suspects among yearly values (..., year) that are codes by the training years."""
    others = np.where(train & ~is_suspect, values, np.nan)[..., None, :]
    return np.asarray(is_suspect & (np.abs(values) > ceiling_of(others, values < 0)))
