"""The NRCS's daily predictors: for each station, the day whose reading best predicts the target."""

from collections.abc import Iterator
from itertools import groupby

import numpy as np
import xarray as xr

from gpuens.backends.base import Array, Floats, Integers
from gpuens.data.calendar import days_before, months_and_days
from gpuens.predictors.cases import Cases
from gpuens.predictors.correlation import correlation_from_sums
from gpuens.predictors.design import MIN_REGRESSION_YEARS
from gpuens.predictors.inputs import Inputs
from gpuens.predictors.stations import at_sites

MAX_MISSING_DAYS = 8  # in one station-year
COMMON_YEAR = 2001  # any year with no leap day
CENSORED_SHARE_OF_PEAK = 0.1  # a day is not used while its normal is below this


def gap_filled_readings(
    records: xr.Dataset, issues: tuple[str, ...]
) -> tuple[dict[str, Floats], Floats]:
    """Fill short gaps in the stations' daily records, and drop the leap days.

    A missing day repeats the day before, until a station-year has missed more than 8; from then on
    it is NaN. Returns each element on the eves of the issue dates (station, issue, year), and all
    the days (station, element, day, year).

    A 366th day says whether the station-year may be trained on: it is 0 if no more than 8 days are
    missing before its last report, and NaN otherwise. Adding it to a series blanks the bad years.
    """
    years = records["year"].to_numpy()
    day = np.arange(365)[:, None]
    to_march = days_before(COMMON_YEAR, 3)
    skipping_leap_day = day + (day >= to_march) * (days_before(years, 3) - to_march)
    days_over, eves, daily = _common_days_over(issues), {}, []
    for element in (name for name in ("swe", "precip") if name in records):
        values = np.take_along_axis(records[element].to_numpy(), skipping_leap_day[:, None], axis=0)
        filled = np.full((366, *values.shape[1:]), np.nan)
        latest, missed, missed_by_last_report = np.zeros((3, *values.shape[1:]))
        for today, reading in zip(filled, values, strict=False):
            reported = ~np.isnan(reading)
            missed += ~reported
            latest[reported], missed_by_last_report[reported] = reading[reported], missed[reported]
            today[...] = np.where(missed <= MAX_MISSING_DAYS, latest, np.nan)
        filled[-1] = np.where(
            (missed_by_last_report <= MAX_MISSING_DAYS) & (missed < 365), 0.0, np.nan
        )
        eve = np.where(days_over[:, None, None] > 0, filled[days_over - 1], np.nan)
        eves[element] = eve.swapaxes(0, 1)
        daily.append(filled.swapaxes(0, 1))
    return eves, np.stack(daily, axis=1)


def best_station_series(cases: Cases) -> tuple[Array, Array]:
    """Pick, for each case and station, the day whose readings correlate best with the target.

    Snow may be today's, a past day's or the peak to date; precipitation, to today or to a past day.
    Returns that day's series (case, element, slot, year), all NaN if no day is usable, and flags
    (case, element, slot) of the stations that had opened by the forecast year.
    """
    xp, inputs, (sites, issues, folds) = cases.xp, cases.inputs, cases.shape
    days_over = _common_days_over(inputs.issues)
    daily, snow = inputs.daily[:, :, :-1], np.array(inputs.elements) == "swe"
    peaks = np.maximum.accumulate(np.where(snow[:, None, None], daily, np.nan), axis=2)
    each_day = _CandidateDays(cases, daily, np.arange(days_over.max(initial=1)))
    peak_to_date = _CandidateDays(cases, peaks, np.maximum(days_over - 1, 0))

    best = []
    for group in _issues_by_target(inputs):
        r, r_of_peak = each_day.correlations(group[0]), peak_to_date.correlations(group[0])
        best_r = xp.zeros_like(r[..., 0])
        best_day, searched = xp.astype(best_r, xp.int64), 0
        for issue in group:  # each searches only the days since the issue before
            end = int(days_over[issue])
            if end > searched:
                new_r = xp.max(r[..., searched:end], axis=-1)
                new_day = searched + xp.argmax(r[..., searched:end], axis=-1)
                best_day = xp.where(new_r > best_r, new_day, best_day)
                best_r, searched = xp.maximum(new_r, best_r), end
            series = xp.where((best_r > 0)[..., None], each_day.series(best_day), xp.nan)
            if end:
                peak = peak_to_date.series(xp.full_like(best_day, issue))
                series = xp.where((r_of_peak[..., issue] > best_r)[..., None], peak, series)
            best.append(series)
    shape = (cases.count, len(inputs.elements), -1, cases.years)
    series = xp.reshape(xp.stack(best, axis=1), shape)

    def per_case(by_station: np.ndarray) -> Array:
        values = xp.permute_dims(at_sites(cases, by_station), (0, 2, 1, 3))[:, None, None, ...]
        return xp.reshape(xp.broadcast_to(values, (sites, issues, folds, *series.shape[1:])), shape)

    # A training year is judged on all its days. That would look past the issue date in the
    # forecast year, which is judged only on the days before it, and on earlier years.
    trainable_year = inputs.daily[:, :, -1]
    series = xp.where(cases.train[:, None, None, :], series + per_case(trainable_year), series)
    earlier = np.zeros_like(trainable_year)
    earlier[..., 1:] = np.cumsum(trainable_year[..., :-1] == 0, axis=-1)
    reports = ~xp.isnan(cases.in_forecast_year(series))
    return series, reports | (cases.in_forecast_year(per_case(earlier)) > 0)


def _common_days_over(issues: tuple[str, ...]) -> Integers:
    """Count the days of a 365-day water year that are over by each issue date."""
    return days_before(COMMON_YEAR, *months_and_days(issues))


def _issues_by_target(inputs: Inputs) -> Iterator[list[int]]:
    """Group consecutive issue dates that have the same target, and so the same correlations."""

    def taken_off(issue: int) -> bytes:
        months = inputs.months_due[:, issue].tobytes()
        if (gauged := inputs.gauged) is None:
            return months
        cutoff: Integers = gauged.cutoff[(gauged.agrees == 1).any(axis=1), issue]
        return months + cutoff.tobytes()

    return (list(group) for _, group in groupby(range(len(inputs.issues)), taken_off))


class _CandidateDays:
    """Some `days` of a (station, element, day, year) record, as candidate predictors."""

    def __init__(self, cases: Cases, daily: np.ndarray, days: np.ndarray) -> None:
        xp, upload = cases.xp, cases.backend.to_device
        self.cases, sites = cases, cases.shape[0]
        self.values = xp.permute_dims(at_sites(cases, daily[:, :, days]), (0, 2, 1, 3, 4))
        self.shape = (sites, cases.shape[2], *self.values.shape[1:4])  # to (element, slot, day)
        self.rows = xp.reshape(self.values, (-1, cases.years))
        stations = np.arange(np.prod(self.values.shape[:3])).reshape(sites, 1, *self.shape[2:4])
        self.first_row = upload(stations * len(days))

        trainable = at_sites(cases, np.moveaxis(daily + cases.inputs.daily[:, :, -1:], -1, 1))
        trainable = xp.permute_dims(trainable, (0, 2, 3, 1, 4))  # (site, year, element, slot, day)
        present, x = self._columns(trainable)
        train = upload(cases.folds.train.astype(np.float64))
        product = cases.backend.ordered_product
        years = product(train, present)
        normal = product(train, x) / xp.where(years >= MIN_REGRESSION_YEARS, years, xp.inf)
        normal = xp.reshape(normal, (*self.shape[:-1], -1))
        censored = normal < CENSORED_SHARE_OF_PEAK * xp.max(normal, axis=-1, keepdims=True)
        self.censored = xp.take(censored, upload(days), axis=4)
        self.present, self.x = self._columns(xp.take(trainable, upload(days), axis=4))

    def _columns(self, values: Array) -> tuple[Array, Array]:
        """Flatten to (site, year, column), as 1 or 0 for presence and values with 0 for gaps."""
        xp = self.cases.xp
        flat = xp.reshape(values, (*values.shape[:2], -1))
        missing = xp.isnan(flat)
        return xp.astype(~missing, xp.float64), xp.where(missing, 0.0, flat)

    def correlations(self, issue: int) -> Array:
        """Return 1e9 r as (site, fold, element, slot, day), with 0 where censored or too short."""
        cases, xp, product = self.cases, self.cases.xp, self.cases.backend.ordered_product
        train, y = (
            xp.astype(xp.reshape(array, (*cases.shape, -1))[:, issue, ...], xp.float64)
            for array in (cases.train, cases.target)
        )
        fit = correlation_from_sums(
            xp,
            years=product(train, self.present),
            x=product(train, self.x),
            xx=product(train, self.x * self.x),
            y=product(y, self.present),
            yy=product(y * y, self.present),
            xy=product(y, self.x),
        )
        # Rounded, so that days with the same readings tie on every back end.
        r = xp.where(fit.years >= MIN_REGRESSION_YEARS, xp.round(fit.r * 1e9), 0.0)
        return xp.where(self.censored, 0.0, xp.reshape(r, self.shape))

    def series(self, day: Array) -> Array:
        """Take the series (..., year) of each `day` (site, fold, element, slot) among `days`."""
        xp = self.cases.xp
        rows = xp.take(self.rows, xp.reshape(self.first_row + day, (-1,)), axis=0)
        return xp.reshape(rows, (*day.shape, -1))
