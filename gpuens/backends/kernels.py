"""Declare a kernel: a NumPy function that has a compiled twin in `kernels/`.

The function's annotations give each array's type and dimensions. From them, every back end checks
the shapes, allocates the results and passes the arguments, so a kernel needs no binding of its own.

    @kernel("anomalies.hpp", items="case")
    def subtract_means(
        values: Annotated[Floats, "case year"],
    ) -> Annotated[Floats, "case year"]:
        return values - ordered_sum(values)[:, None] / values.shape[1]

    anomalies = subtract_means(backend, values)

Its twin is `struct SubtractMeans`, whose fields are the arguments, the results and the scratch
arrays, in that order. `kernels/arrays.hpp` shows it.
"""

import dataclasses
import inspect
import math
from collections.abc import Callable, Mapping
from functools import cached_property, lru_cache, update_wrapper
from typing import Any, Generic, TypeVar, cast, get_args, get_type_hints

import numpy as np

from gpuens.backends.base import ARRAY_TYPES, Array, Backend

Result = TypeVar("Result")

UPDATED = "updated"  # marks an argument that the kernel writes to: Annotated[..., "case", UPDATED]
SCALAR_TYPES = {bool: np.bool_, int: np.int32, float: np.float64}
LAYOUTS_KEPT = 64  # of each kernel: most batches have the shapes of an earlier one
KERNELS_BY_NAME: dict[str, "KernelFunction[Any]"] = {}  # of the modules imported so far


@dataclasses.dataclass(frozen=True)
class Field:
    """One field of a kernel's struct. A scalar has no dimensions."""

    name: str
    dtype: np.dtype[Any]
    dimensions: tuple[str, ...] = ()
    is_written: bool = False

    def shape(self, sizes: Mapping[str, int]) -> tuple[int, ...]:
        """Evaluate the dimensions, each of which is a sum of names and numbers, as `year+1`."""
        return tuple(
            sum(int(term) if term.isdigit() else sizes[term] for term in dimension.split("+"))
            for dimension in self.dimensions
        )


@dataclasses.dataclass(frozen=True)
class Launch:
    """A checked call of a kernel, with a value on the device for each of its fields."""

    kernel: "KernelFunction[Any]"
    values: list[Array]
    sizes: dict[str, int]
    items: int


@dataclasses.dataclass(frozen=True)
class _Layout:
    sizes: dict[str, int]  # by dimension
    items: int
    made: list[tuple[tuple[int, ...], np.dtype[Any]]]  # the results, and then the scratch arrays


class KernelFunction(Generic[Result]):
    """A NumPy function and its compiled twin. Call it with a back end before its arguments.

    Host arrays are converted and uploaded as needed. The results stay on the device.
    """

    def __init__(
        self,
        reference: Callable[..., Result],
        header: str,
        items: str,
        team: int,
        scratch: Mapping[str, Any],
    ) -> None:
        update_wrapper(self, reference)
        self.reference, self.header, self.team = reference, header, team
        self.name = reference.__name__.lstrip("_")
        self.struct = self.name.title().replace("_", "")
        self._items, self._scratch = items.split(), scratch
        self._signature = inspect.signature(reference)
        self._layout = lru_cache(LAYOUTS_KEPT)(self._make_layout)
        KERNELS_BY_NAME[self.name] = self

    @cached_property
    def _hints(self) -> dict[str, Any]:
        return get_type_hints(self.reference, include_extras=True)

    @cached_property
    def _returned(self) -> Any:
        """The dataclass that holds the results, if there is one."""
        return self._hints["return"] if dataclasses.is_dataclass(self._hints["return"]) else None

    @cached_property
    def arguments(self) -> list[Field]:
        return [_field(name, self._hints[name]) for name in self._signature.parameters]

    @cached_property
    def results(self) -> list[Field]:
        """The fields of the dataclass that is returned, or else one array named `out`, or none."""
        returned = self._hints["return"]
        if self._returned:
            hints = get_type_hints(returned, include_extras=True)
        else:
            hints = {} if returned is type(None) else {"out": returned}
        return [_field(name, hint, is_written=True) for name, hint in hints.items()]

    @cached_property
    def fields(self) -> list[Field]:
        scratch = [_field(name, hint, is_written=True) for name, hint in self._scratch.items()]
        return [*self.arguments, *self.results, *scratch]

    def __call__(self, backend: Backend, /, *args: Array, **kwargs: Array) -> Result:
        given = self._signature.bind(*args, **kwargs).args if kwargs else args
        values = [
            _converted(backend, field, value)
            for field, value in zip(self.arguments, given, strict=True)
        ]
        layout = self._layout(
            backend.max_threads, tuple([getattr(value, "shape", value) for value in values])
        )
        if backend.is_compiled:
            made = [backend.empty(shape, dtype) for shape, dtype in layout.made]
            if layout.items:
                backend.launch(Launch(self, values + made, layout.sizes, layout.items))
        else:
            made = self._run_reference(values, layout.sizes)
        results = made[: len(self.results)]
        result: Any = self._returned(*results) if self._returned else next(iter(results), None)
        return cast(Result, result)

    def _make_layout(self, max_threads: int, shapes: tuple[Any, ...]) -> _Layout:
        """Read each dimension's length off the arguments' shapes, and check that they agree.

        A scalar's "shape" is its value. A whole number is the length of the dimension so named.
        """
        sizes: dict[str, int] = {}
        for field, shape in zip(self.arguments, shapes, strict=True):
            if field.dimensions:
                sizes = dict(zip(field.dimensions, shape, strict=False)) | sizes
            elif field.dtype.kind == "i":
                sizes[field.name] = shape
        for field, shape in zip(self.arguments, shapes, strict=True):
            if field.dimensions:
                self._check_shape(field, shape, sizes)
        items = math.prod(sizes[dimension] for dimension in self._items)
        sizes["worker"] = min(items, max(1, max_threads // self.team))
        made = [(field.shape(sizes), field.dtype) for field in self.fields[len(shapes) :]]
        return _Layout(sizes, items, made)

    def _check_shape(self, field: Field, shape: tuple[int, ...], sizes: Mapping[str, int]) -> None:
        if len(shape) != len(field.dimensions) or shape != field.shape(sizes):
            raise ValueError(
                f"{self.name}: {field.name} has the shape {shape}, which is not "
                f"({', '.join(field.dimensions)}) with the sizes {dict(sizes)}."
            )

    def _run_reference(self, values: list[Array], sizes: Mapping[str, int]) -> list[Array]:
        """Run the NumPy function, and give its results their declared types."""
        result: Any = self.reference(*values)
        arrays = []
        for field in self.results:
            array = getattr(result, field.name) if self._returned else result
            self._check_shape(field, array.shape, sizes)
            arrays.append(np.ascontiguousarray(array, field.dtype))
        return arrays


def kernel(
    header: str, *, items: str, team: int = 1, scratch: Mapping[str, Any] | None = None
) -> Callable[[Callable[..., Result]], KernelFunction[Result]]:
    """Declare that a NumPy function has a compiled twin in `kernels/<header>`.

    The twin is run once for each position along the dimensions `items`, by one SIMD vector or by
    `team` GPU threads. `scratch` annotates its working arrays, whose first dimension is `worker`.
    """
    return lambda reference: KernelFunction(reference, header, items, team, scratch or {})


def _field(name: str, hint: Any, is_written: bool = False) -> Field:
    if hint in SCALAR_TYPES:
        return Field(name, np.dtype(SCALAR_TYPES[hint]))
    array_type, dimensions, *marks = get_args(hint)
    dtype = np.dtype(ARRAY_TYPES[array_type])
    return Field(name, dtype, tuple(dimensions.split()), is_written or UPDATED in marks)


def _converted(backend: Backend, field: Field, value: Any) -> Array:
    if not field.dimensions:
        return field.dtype.type(value).item()
    array = backend.contiguous(value, field.dtype)
    if field.is_written and array is not value:
        raise ValueError(f"{field.name} must be a contiguous {field.dtype} array on the device.")
    return array
