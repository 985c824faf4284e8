"""What every back end offers. `kernels/arguments.hpp` states the same limits and codes."""

from abc import ABC, abstractmethod
from contextlib import AbstractContextManager, nullcontext
from dataclasses import dataclass
from enum import IntEnum
from typing import Any, Literal, TypeAlias

import numpy as np
from numpy.typing import NDArray

Floats = NDArray[np.float64]
Integers = NDArray[np.int64]
Booleans = NDArray[np.bool_]


# An array of the back end's namespace. Code shared by back ends keeps to the array API standard.
Array: TypeAlias = Any
Kernel: TypeAlias = Literal["bisquare", "tricube"]
Precision: TypeAlias = Literal["float64", "float32"]
Transform: TypeAlias = Literal["none", "sqrt", "log"]

KERNELS: tuple[Kernel, ...] = ("bisquare", "tricube")
TRANSFORMS: tuple[Transform, ...] = ("none", "sqrt", "log")
MAX_PREDICTORS = 8
MAX_SPANS = 32
MAX_ROWS = 4096
NEGLIGIBLE_VARIANCE = 1e-12  # as a share of the mean square: a constant, to rounding


class Summary(IntEnum):
    """Positions along the last axis of a candidate's summary."""

    GCV = 0
    PRESS = 1
    DF1 = 2
    DF2 = 3
    SIGMA2 = 4
    QUALITY = 5
    PREDICTION = 6
    LEVERAGE = 7


class Quality(IntEnum):
    REGULAR = 0
    SINGULAR = 1
    UNUSABLE = 2


@dataclass(frozen=True)
class Form:
    """A predictor subset with a degree. With each span it makes one candidate model."""

    columns: tuple[int, ...]
    degree: int


@dataclass(frozen=True)
class Samples:
    """Regression problems. Each has `count` training rows, then `queries` rows, then padding."""

    x: Array  # (cases, predictors, rows)
    y: Array  # (cases, rows)
    count: Array  # (cases,) int32
    queries: int = 1


@dataclass(frozen=True)
class ModelSearch:
    """Candidate models, form by form and span by span, and how to weigh them.

    A candidate within `tolerance` of the best score weighs
    (score / best) ** -(power + power_per_year * count).
    """

    forms: tuple[Form, ...]
    spans: tuple[float, ...]  # ascending
    kernel: Kernel = "bisquare"
    ridge: float = 0.0
    leave_one_out: bool = False  # score by PRESS, not GCV, and estimate each row without itself
    tolerance: float = 0.0
    power: float = 0.0
    power_per_year: float = 0.0
    wants_variance: bool = False  # without it, DF2 and SIGMA2 mean nothing
    wants_average: bool = True

    @property
    def candidates(self) -> int:
        return len(self.forms) * len(self.spans)


@dataclass(frozen=True)
class Selection:
    summary: Array  # (cases, candidates, len(Summary))
    weight: Array  # (cases, candidates): sums to 1, or to 0 where no candidate is usable
    average: Array  # (cases, rows): the weighted estimate of each row; None if not wanted


@dataclass(frozen=True)
class Mixture:
    """Weighted normal components, each (cases, components). A spread of 0 resamples a value."""

    weight: Array
    centre: Array
    spread: Array
    transform: Transform = "none"  # of the space that the components are in


@dataclass(frozen=True)
class StationFolds:
    """A group is a site and an issue date. Its folds share its stations' readings."""

    readings: Array  # (groups, elements, stations, years), NaN where missing
    prior: Array  # (groups, stations): a factor on each station's weight
    train: Array  # (groups, folds, years)
    target: Array  # (groups, folds, years), zero outside `train`
    year: Array  # (groups, folds): the one that is forecast


class Backend(ABC):
    name: str
    detail: str = ""  # the instruction set or the device
    xp: Any = np
    precision: Precision = "float64"  # of the local fits; all else is always float64
    max_rows = 2 * MAX_ROWS
    tasks_at_once = 1  # on one worker
    gpus = 0  # that this process can see
    holds_every_estimate = True  # of all of a batch's candidates at once

    def task_scope(self) -> AbstractContextManager[None]:
        return nullcontext()

    def to_device(self, array: NDArray[Any]) -> Array:
        return array

    def to_host(self, array: Array) -> NDArray[Any]:
        return np.asarray(array)

    def blank_members(self, slots: int, members: int) -> Array:
        return np.full((slots, members), np.nan, dtype=np.float32)

    def batch_bytes(self) -> int:
        """How much working memory one batch of cases should take."""
        return 32 << 20

    def ordered_sum(self, values: Array) -> Array:
        """The sum over the last axis, whose bits do not depend on zeros or on the other axes."""
        *leading, length = values.shape
        flat = self.xp.reshape(values, (1, -1, length))
        ones = self.xp.reshape(self.xp.ones_like(flat[:, :1, :]), (1, length, 1))
        return self.xp.reshape(self.ordered_product(flat, ones), tuple(leading))

    @abstractmethod
    def ordered_product(self, left: Array, right: Array) -> Array:
        """`left @ right` with equal leading axes, adding terms strictly in order.

        BLAS groups terms by shape, so its last bits would depend on what else shares a batch.
        """

    @abstractmethod
    def station_index(self, folds: StationFolds) -> tuple[Array, Array]:
        """Indices (groups, folds, elements, years), and weights (..., elements, stations).

        An index is the weighted mean z-score of the stations that report. A station weighs its
        prior times r^5, if it reports in the forecast year, and has 12 years with r > 0.3.
        """

    @abstractmethod
    def local_fit(
        self, samples: Samples, spans: tuple[float, ...], degree: int, kernel: Kernel
    ) -> tuple[Array, Array]:
        """Summaries (cases, spans, len(Summary)) and fits (cases, spans, rows) on all columns."""

    @abstractmethod
    def select_models(self, samples: Samples, search: ModelSearch, allowed: Array) -> Selection:
        """Fit and weigh the candidates of the forms that are `allowed` (cases, forms)."""

    @abstractmethod
    def neighbour_weights(
        self, distance: Array, count: Array, nearest: Array, offset: Array
    ) -> Array:
        """1 / (rank + offset) for the `nearest` of each case's first `count` rows, else 0."""

    @abstractmethod
    def draw(self, mixture: Mixture, bounds: Array, stream: Array, slot: Array, out: Array) -> None:
        """Fill row `slot` of `out` with each case's members; a slot of -1 skips the case.

        `bounds` (cases, 3) holds a floor and a ceiling for the untransformed draw, and an offset
        to add last. `stream` (cases, 5) holds a Philox key and three counter words.
        """


def form_table(forms: tuple[Form, ...]) -> NDArray[np.int32]:
    """The forms as the kernels' `Form` structs."""
    table = np.zeros((len(forms), 2 + MAX_PREDICTORS), dtype=np.int32)
    for row, form in zip(table, forms, strict=True):
        row[: 2 + len(form.columns)] = (len(form.columns), form.degree, *form.columns)
    return table
