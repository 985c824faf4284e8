"""The NRCS's daily predictors: for each station, the day whose reading best predicts the target."""

import math
from collections.abc import Iterator
from dataclasses import dataclass
from typing import Annotated

import numpy as np

from gpuens.backends.base import Array, Backend, Booleans, Float32s, Floats, Int32s, Integers
from gpuens.backends.kernels import kernel
from gpuens.backends.numpy import NumpyBackend, ordered_product
from gpuens.data.calendar import days_before, months_and_days
from gpuens.data.quality.station_days import REJECTED
from gpuens.predictors.cases import Cases
from gpuens.predictors.correlation import correlation_from_sums
from gpuens.predictors.design import MIN_REGRESSION_YEARS
from gpuens.predictors.inputs import Inputs

MAX_MISSING_DAYS = 8  # in one station-year
COMMON_YEAR = 2001  # any year with no leap day
DAYS_IN_YEAR, DAYS_TO_MARCH = 365, 151  # of such a water year
CENSORED_SHARE_OF_PEAK = 0.1  # a day is not used while its normal is below this
MARGIN_FOR_ROUNDING = 1 + 1e-9
FOLDS_IN_GROUP = 8  # that are searched together, by one team of GPU threads


@dataclass(frozen=True)
class FilledDays:
    """One element's daily readings, with short gaps filled and no leap days.

    The first kind of reading is the day's own. Snow has a second, which is the peak to date.
    """

    readings: Annotated[Floats, "station kind 365 year"]
    trainable_days: Annotated[Floats, "station year"]  # how many, from the first, may be trained on
    total_bound: Annotated[Floats, "station 365"]  # no fold's total of a day's readings is above it


def best_days_by_element(cases: Cases) -> Iterator[tuple[FilledDays, Array]]:
    """Give each element's filled readings, and what `best_days` picks among them."""
    xp, backend, inputs = cases.xp, cases.backend, cases.inputs

    def folds_last(values: Array) -> Array:
        by_fold = xp.reshape(values, (*cases.shape, cases.years))
        return backend.contiguous(xp.permute_dims(by_fold, (0, 1, 3, 2)), np.float64)

    search = (
        backend.contiguous(inputs.site_station, np.int32),
        backend.contiguous(_common_days_over(inputs), np.int32),
        backend.to_device(_has_new_target(inputs)),
        backend.contiguous(cases.folds.train.swapaxes(1, 2), np.float64),
        folds_last(cases.train),
        folds_last(cases.target),
        math.ceil(cases.shape[2] / FOLDS_IN_GROUP),
    )
    for element in inputs.elements:
        filled = _filled_days(backend, inputs, element)
        days = (filled.readings, filled.trainable_days, filled.total_bound)
        best = best_days(backend, *days, *search)
        if (is_faulty := _faulty_stations(cases, element)).any():
            best = xp.where(backend.to_device(is_faulty), -1, best)
        yield (
            filled,
            _as_in_last_year(cases, filled, best) if inputs.daily_as_in_last_year else best,
        )


def _faulty_stations(cases: Cases, element: str) -> Booleans:
    """Flag (site, slot, issue, fold) where the forecast year's latest reading was rejected.

    The station's best day may be an earlier one, on which it was already wrong.
    """
    inputs, daily = cases.inputs, cases.inputs.daily[element]
    station, year = np.nonzero((daily == REJECTED).any(axis=1))
    readings = np.pad(daily[station, :, year], ((0, 0), (1, 0)))  # by the number of days over
    latest = np.maximum.accumulate(np.arange(readings.shape[1]) * ~np.isnan(readings), axis=1)
    month, day = months_and_days(inputs.issues)
    days_over = days_before(inputs.years[year, None], month, day)
    row = np.arange(len(station))[:, None]
    # The spare station and year are those of position -1.
    is_faulty = np.zeros((len(daily) + 1, cases.years + 1, len(inputs.issues)), dtype=bool)
    is_faulty[station, year] = readings[row, latest[row, days_over]] == REJECTED
    if inputs.daily_as_in_last_year:
        is_faulty |= is_faulty[:, -2:-1]
    return is_faulty[inputs.site_station[..., None], cases.folds.year[:, None]].swapaxes(2, 3)


def _as_in_last_year(cases: Cases, filled: FilledDays, best: Array) -> Array:
    """Drop a station from the earlier years' folds if the last year lacks its best day."""
    xp, upload, last = cases.xp, cases.backend.to_device, cases.years - 1
    readings = filled.readings[..., last]  # (station, kind, day)
    first_row = np.maximum(cases.inputs.site_station, 0) * math.prod(readings.shape[1:])
    row = upload(first_row[..., None, None]) + xp.astype(xp.maximum(best, 0), xp.int64)
    is_lost = xp.isnan(xp.reshape(readings, (-1,)))[row]
    return xp.where(is_lost & upload(cases.folds.year[:, None, None] != last), -1, best)


def gap_filled_readings(inputs: Inputs) -> Floats:
    """Return the filled readings on the eves of the issue dates (station, issue, element, year)."""
    days_over = _common_days_over(inputs)
    eves = [
        _filled_days(NumpyBackend(), inputs, element).readings[:, 0, days_over - 1]
        for element in inputs.elements
    ]
    return np.where(days_over[:, None, None] > 0, np.stack(eves, axis=2), np.nan)


@kernel(
    "best_days.hpp",
    items="station",
    team=8,
    scratch={"days_missed": Annotated[Floats, "worker year"]},
)
def fill_gaps(
    reported: Annotated[Floats, "station 366 year"], is_leap: Annotated[Booleans, "year"], kind: int
) -> FilledDays:
    """Fill short gaps in the stations' daily records, and drop the leap days.

    A missing or rejected day repeats the day before, until a station-year has missed more than 8;
    from then on it is NaN. The year may be trained on if no more than 8 days are missing before its
    last report. `kind` counts the kinds of reading to give: see `FilledDays`.
    """
    stations, _, years = reported.shape
    readings = np.empty((stations, kind, DAYS_IN_YEAR, years))
    latest, missed, days = np.zeros((3, stations, years))
    missed_by_last_report = np.full((stations, years), np.inf)
    for day in range(DAYS_IN_YEAR):
        reading = np.where(is_leap & (day >= DAYS_TO_MARCH), reported[:, day + 1], reported[:, day])
        is_report = np.isfinite(reading)
        missed += ~is_report
        np.copyto(missed_by_last_report, missed, where=is_report)
        np.copyto(latest, reading, where=is_report)
        days += missed <= MAX_MISSING_DAYS
        readings[:, 0, day] = np.where(missed <= MAX_MISSING_DAYS, latest, np.nan)
    if kind > 1:
        readings[:, 1] = np.maximum.accumulate(readings[:, 0], axis=1)
    return FilledDays(
        readings,
        np.where(missed_by_last_report <= MAX_MISSING_DAYS, days, 0.0),
        MARGIN_FOR_ROUNDING * np.fmax(readings[:, 0], 0).sum(axis=2),
    )


@kernel("best_days.hpp", items="site slot fold_group", team=FOLDS_IN_GROUP)
def best_days(
    readings: Annotated[Floats, "station kind 365 year"],
    trainable_days: Annotated[Floats, "station year"],
    total_bound: Annotated[Floats, "station 365"],
    site_station: Annotated[Int32s, "site slot"],
    days_over: Annotated[Int32s, "issue"],
    has_new_target: Annotated[Booleans, "site issue"],
    in_fold: Annotated[Floats, "site year fold"],
    train: Annotated[Floats, "site issue year fold"],
    target: Annotated[Floats, "site issue year fold"],
    fold_group: int,
) -> Annotated[Float32s, "site slot issue fold"]:
    """Pick, for each case and station, the day whose readings correlate best with the target.

    It may be any day that is over, or else the peak to date, and the earliest wins a tie. The
    result is 365 * kind + day, or -1 if no day that is uncensored has a positive correlation.

    `in_fold` and `train` are 1 in the years that give the normals and the correlations. The
    compiled kernel skips the days that `total_bound` shows to be censored, or below the peak.
    """
    best = np.full((*site_station.shape, len(days_over), in_fold.shape[2]), -1, np.float32)
    searched = slice(days_over.max())
    for site, links in enumerate(site_station):
        (slots,) = np.nonzero(links >= 0)
        present = np.arange(DAYS_IN_YEAR)[:, None] < trainable_days[links[slots], None, None]
        x = np.where(present, readings[links[slots]], 0.0)  # (slot, kind, day, year)
        years = _totals(present, in_fold[site])
        normal = _totals(x, in_fold[site]) / np.where(years >= MIN_REGRESSION_YEARS, years, np.inf)
        censored = normal < CENSORED_SHARE_OF_PEAK * normal.max(axis=2, keepdims=True, initial=0)
        x, present, censored = x[:, :, searched], present[:, :, searched], censored[:, :, searched]
        for issue, end in enumerate(days_over):
            if has_new_target[site, issue]:
                scores = _scores(x, present, train[site, issue], target[site, issue])
                scores[censored] = 0
            if end:
                options = np.concatenate([scores[:, 0, :end], scores[:, 1:, end - 1]], axis=1)
                row = np.append(np.arange(end), DAYS_IN_YEAR + end - 1)[options.argmax(axis=1)]
                best[site, slots, issue] = np.where(options.max(axis=1) > 0, row, -1)
    return best


def _scores(x: Floats, present: Booleans, train: Floats, y: Floats) -> Floats:
    """Return 1e9 r, or 0 where the record is too short, from (..., year) to (..., fold).

    It is rounded, so that days with the same readings tie on every back end.
    """
    fit = correlation_from_sums(
        np,
        years=_totals(present, train),
        x=_totals(x, train),
        xx=_totals(x * x, train),
        y=_totals(present, y),
        yy=_totals(present, y * y),
        xy=_totals(x, y),
    )
    return np.where(fit.years >= MIN_REGRESSION_YEARS, np.round(fit.r * 1e9), 0.0)


def _totals(values: Floats | Booleans, weights: Floats) -> Floats:
    """Add up values (..., year) in order, with each fold's weights (year, fold)."""
    return ordered_product(np.asarray(values, np.float64), weights)


def _filled_days(backend: Backend, inputs: Inputs, element: str) -> FilledDays:
    is_leap = days_before(inputs.years, 3) > DAYS_TO_MARCH
    return fill_gaps(backend, inputs.daily[element], is_leap, 2 if element == "swe" else 1)


def _common_days_over(inputs: Inputs) -> Integers:
    """Count the days of a 365-day water year that are over by each issue date."""
    return days_before(COMMON_YEAR, *months_and_days(inputs.issues))


def _has_new_target(inputs: Inputs) -> Booleans:
    """Flag where (site, issue) the target may differ from that of the issue date before.

    Elsewhere the correlations are the same, and only the days since then need to be searched.
    """
    is_new = np.ones(inputs.season_open.shape, dtype=bool)
    is_new[:, 1:] = np.diff(inputs.months_due, axis=1).any(axis=2)
    if gauged := inputs.gauged:
        has_more_days = np.diff(gauged.cutoff, axis=1).any(axis=2)
        is_new[:, 1:] |= has_more_days & (gauged.agrees == 1).any(axis=1, keepdims=True)
    return is_new
