"""The interface that every back end implements, and the arrays that pass through it.

A case is one forecast, and so one regression problem. `kernels/arguments.hpp` repeats the
limits and codes that are defined here.
"""

from abc import ABC, abstractmethod
from collections.abc import Mapping
from contextlib import AbstractContextManager, nullcontext
from dataclasses import dataclass
from enum import IntEnum
from typing import TYPE_CHECKING, Any, Literal, TypeAlias

import numpy as np
from numpy.typing import DTypeLike, NDArray

if TYPE_CHECKING:
    from gpuens.backends.kernels import Launch

Floats = NDArray[np.float64]
Integers = NDArray[np.int64]
Booleans = NDArray[np.bool_]
Float32s = NDArray[np.float32]
Int32s = NDArray[np.int32]
Uint16s = NDArray[np.uint16]
ARRAY_TYPES = {  # that a kernel may take
    Floats: np.float64,
    Booleans: np.bool_,
    Float32s: np.float32,
    Int32s: np.int32,
    Uint16s: np.uint16,
}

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
TASKS_PER_GPU = 4  # at once, so that some are stored while others are computed
NEGLIGIBLE_VARIANCE = 1e-12  # of the mean square; below it, a series counts as constant


class Summary(IntEnum):
    """Positions along the last axis of a candidate model's summary.

    The fit to n training rows is L y, where L is the smoother matrix.
    """

    GCV = 0  # generalized cross-validation score: n RSS / (n - df1)^2
    DF1 = 1  # tr L
    DF2 = 2  # tr L'L
    SIGMA2 = 3  # residual variance: RSS / (n - 2 df1 + df2)
    QUALITY = 4  # a `Quality`
    PREDICTION = 5  # at the first query row
    LEVERAGE = 6  # at the first query row


class Limit(IntEnum):
    """Positions along the last axis of the limits on a case's members.

    A value v within a zone of width z above the floor f, or under it, becomes
    f + z^2 / (f + 2 z - v). That joins on smoothly, and never reaches the floor unless z is 0.
    """

    FLOOR = 0
    SOFT_ZONE = 1
    CEILING = 2
    OFFSET = 3  # added last


class Quality(IntEnum):
    """Whether a candidate model may compete in a selection."""

    REGULAR = 0
    SINGULAR = 1  # a term was left out; it competes only if no candidate is regular
    UNUSABLE = 2  # not allowed, or saturated: too few neighbours, or df1 > 0.7 n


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
    """Candidate models, ordered by form and then by span, and how to weight them.

    A candidate whose GCV is at most (1 + tolerance) * best has a weight in proportion to 1 / GCV.
    By default only the best has any.
    """

    forms: tuple[Form, ...]
    spans: tuple[float, ...]  # ascending
    kernel: Kernel = "bisquare"
    tolerance: float = 0.0
    wants_variance: bool = False  # without it, DF2 and SIGMA2 mean nothing
    wants_average: bool = True

    @property
    def candidates(self) -> int:
        return len(self.forms) * len(self.spans)


@dataclass(frozen=True)
class Selection:
    """The candidates of a `ModelSearch`, fitted and weighted."""

    summary: Array  # (cases, candidates, len(Summary))
    weight: Array  # (cases, candidates): sums to 1, or to 0 where no candidate is usable
    average: Array  # (cases, rows): the weighted estimate of each row; None if not wanted


@dataclass(frozen=True)
class Mixture:
    """A forecast distribution: weighted normal components, in arrays (cases, components).

    `spread` is a standard deviation. If it is None, the centres are the only possible values.
    """

    weight: Array
    centre: Array
    spread: Array
    transform: Transform = "none"  # of the space that the components are in


class Backend(ABC):
    """The kernels that gpuens needs, and the array namespace `xp` for all other arithmetic.

    Arrays are on the back end's device, unless a method says otherwise.
    """

    name: str
    detail: str = ""  # the instruction set or the device
    xp: Any = np
    precision: Precision = "float64"  # of the local fits; all else is always float64
    max_rows = 2 * MAX_ROWS
    max_threads = 1  # that run one kernel, each team of them with its own scratch arrays
    is_compiled = True  # or else it runs each kernel's NumPy function
    holds_every_estimate = True  # of all of a batch's candidates at once

    def task_scope(self) -> AbstractContextManager[None]:
        """Return the context in which one task does all of its work."""
        return nullcontext()

    def is_device_error(self, error: Exception) -> bool:
        """Say whether an error is surely the device's, so that no smaller batch is worth a try."""
        return False

    def to_device(self, array: NDArray[Any]) -> Array:
        return array

    def keep_on_device(self, array: NDArray[Any]) -> Array:
        """Upload an array for every task to read. Return None without a device, or room on it."""
        return None

    def to_host(self, array: Array) -> NDArray[Any]:
        return np.asarray(array)

    def to_host_all(self, arrays: Mapping[str, Array]) -> dict[str, NDArray[Any]]:
        """Copy several arrays to the host, waiting for the device only once."""
        return {name: np.array(array) for name, array in arrays.items()}

    def contiguous(self, array: Array, dtype: DTypeLike) -> Array:
        """Return a host or device array as a C-contiguous device array, copying only if it must."""
        return np.ascontiguousarray(array, dtype)

    def empty(self, shape: tuple[int, ...], dtype: DTypeLike) -> Array:
        return np.empty(shape, dtype)

    def launch(self, launch: "Launch") -> None:
        """Run a compiled kernel: see `gpuens.backends.kernels`."""
        raise NotImplementedError

    def batch_bytes(self) -> int:
        """Return how much working memory one batch of cases should take."""
        return 32 << 20

    def ordered_sum(self, values: Array) -> Array:
        """Sum the last axis in order, so that neither zeros nor the other axes change a bit."""
        *leading, length = values.shape
        flat = self.xp.reshape(values, (1, -1, length))
        ones = self.xp.reshape(self.xp.ones_like(flat[:, :1, :]), (1, length, 1))
        return self.xp.reshape(self.ordered_product(flat, ones), tuple(leading))

    @abstractmethod
    def ordered_product(self, left: Array, right: Array) -> Array:
        """Compute `left @ right`, with equal leading axes, adding terms strictly in order.

        BLAS groups terms by shape, so its last bits would depend on what else shares a batch.
        """

    @abstractmethod
    def local_fit(
        self, samples: Samples, spans: tuple[float, ...], degree: int, kernel: Kernel
    ) -> tuple[Array, Array]:
        """Fit a local polynomial on all of the columns, once for each span.

        Returns the summaries (cases, spans, len(Summary)) and the estimates (cases, spans, rows).
        """

    @abstractmethod
    def select_models(self, samples: Samples, search: ModelSearch, allowed: Array) -> Selection:
        """Fit and weight the candidates of the forms that are `allowed` (cases, forms)."""


def form_table(forms: tuple[Form, ...]) -> NDArray[np.int32]:
    """Lay the forms out as the kernels' `Form` structs: size, degree, then the columns."""
    table = np.zeros((len(forms), 2 + MAX_PREDICTORS), dtype=np.int32)
    for row, form in zip(table, forms, strict=True):
        row[: 2 + len(form.columns)] = (len(form.columns), form.degree, *form.columns)
    return table
