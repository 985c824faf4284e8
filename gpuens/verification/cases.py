"""From forecasts, stored or just made, to a table of cases. Each forecast is sorted once.

A case is one forecast with its observation: a site, an issue date, a year and, under drop-10%
validation, a repeat. A `Scorer` says which columns the table has, and what becomes of it.
"""

from abc import ABC, abstractmethod
from collections.abc import Iterable, Iterator
from dataclasses import dataclass
from typing import Any, Generic, Self, TypeVar

import numpy as np
import xarray as xr
from numpy.typing import NDArray

from gpuens.archive.forecast_rows import ForecastRows, forecast_rows
from gpuens.archive.read import are_even_quantiles, forecast_values
from gpuens.backends.base import Booleans, Floats, Integers
from gpuens.verification.arithmetic import divide_or_nan
from gpuens.verification.distributions import Distributions, split_by_gaps

CASE_DIMENSIONS = ("site", "issue", "year", "repeat")
VALUES_SORTED_AT_ONCE = 1 << 22

Columns = dict[str, NDArray[Any]]  # each has a row for each case
Summary = TypeVar("Summary")


@dataclass(frozen=True)
class SiteLabels:
    """What scoring needs of some sites besides their forecasts. It is small enough to send."""

    sites: list[str]
    issues: list[str]
    years: Integers
    record_years: Integers
    observed: Floats  # (site, year)
    record: Floats  # (site, record_year)
    levels: Floats | None  # None for members
    is_even: bool  # the members are evenly spaced quantiles

    @classmethod
    def of(cls, forecasts: xr.Dataset) -> Self:
        values, variables = forecast_values(forecasts), forecasts.variables
        return cls(
            sites=variables["site"].values.tolist(),
            issues=variables["issue"].values.tolist(),
            years=variables["year"].values,
            record_years=variables["record_year"].values,
            observed=variables["observed"].values,
            record=variables["record"].values,
            levels=variables["level"].values if "level" in values.dims else None,
            is_even=are_even_quantiles(values),
        )


@dataclass(frozen=True)
class SortedForecasts:
    """Forecasts of one kind and size, ready to score."""

    index: tuple[Integers, ...]  # their positions along `CASE_DIMENSIONS`
    distributions: Distributions
    observed: Floats  # NaN where there is no observation
    in_training: Booleans | None  # (case, record_year); external forecasts have none


class Scorer(ABC, Generic[Summary]):
    """Scores forecasts wherever they are in memory, and sums up a batch of sites at a time."""

    @abstractmethod
    def score(self, forecasts: SortedForecasts, labels: SiteLabels) -> Columns:
        """Give each forecast's scores, or no columns if these forecasts cannot be scored."""

    @abstractmethod
    def summarize(self, batch: xr.Dataset, cases: Columns) -> Summary:
        """Reduce all the cases of a batch of sites. `cases` is empty if there are none."""

    def score_rows(self, labels: SiteLabels, rows: ForecastRows) -> list[Columns]:
        """Tabulate the positions, observations and scores of some forecasts, in parts."""
        return [
            dict(zip(CASE_DIMENSIONS, forecasts.index, strict=False))
            | {"observed": forecasts.observed, **scores}
            for forecasts in _sorted_forecasts(rows, labels)
            if (scores := self.score(forecasts, labels))
        ]

    def read_cases(self, batch: xr.Dataset) -> Columns:
        """Read a batch of sites a piece at a time, and tabulate its cases."""
        labels = SiteLabels.of(batch)
        return joined(p for rows in forecast_rows(batch) for p in self.score_rows(labels, rows))

    def __call__(self, batch: xr.Dataset) -> Summary:
        return self.summarize(batch, self.read_cases(batch))


def _sorted_forecasts(rows: ForecastRows, labels: SiteLabels) -> Iterator[SortedForecasts]:
    step = max(1, VALUES_SORTED_AT_ONCE // rows.values.shape[1])
    for first in range(0, len(rows.values), step):
        values = rows.values[first : first + step]
        for chosen, distributions in split_by_gaps(values, labels.levels, is_even=labels.is_even):
            index = tuple(positions[first + chosen] for positions in rows.index)
            in_training = None if rows.in_training is None else rows.in_training[first + chosen]
            observed = labels.observed[index[0], index[2]]
            yield SortedForecasts(index, distributions, observed, in_training)


def joined(parts: Iterable[Columns]) -> Columns:
    """Join tables of cases in the order of their positions, so that no sum depends on the parts."""
    if not (parts := list(parts)):
        return {}
    cases = {name: np.concatenate([part[name] for part in parts]) for name in parts[0]}
    index = [cases[name] for name in CASE_DIMENSIONS if name in cases]
    order = np.argsort(flat_positions(index), kind="stable")
    return {name: values[order] for name, values in cases.items()}


def flat_positions(index: Iterable[Integers]) -> Integers:
    """Number the cases by their positions along several dimensions, in C order, with gaps."""
    index = tuple(index)
    return np.asarray(np.ravel_multi_index(index, [positions.max() + 1 for positions in index]))


def mean_over_repeats(batch: xr.Dataset, cases: Columns, name: str, width: int) -> Floats:
    """Lay out a (case, `width`) column on (site, issue, year, `width`), with NaN for no forecast.

    Under drop-10%, it is the mean over the repeats that left the year out.
    """
    shape = (*(batch.sizes[dimension] for dimension in CASE_DIMENSIONS[:3]), width)
    if not cases:
        return np.full(shape, np.nan)
    index = (*(cases[dimension][:, None] for dimension in CASE_DIMENSIONS[:3]), np.arange(width))
    is_known = ~np.isnan(cases[name])
    cell, size = np.ravel_multi_index(index, shape)[is_known], int(np.prod(shape))
    totals, counts = np.bincount(cell, cases[name][is_known], size), np.bincount(cell, None, size)
    return divide_or_nan(totals, counts).reshape(shape)
