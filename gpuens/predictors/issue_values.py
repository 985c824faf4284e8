"""An array of predictors that is made a part at a time, if the whole would be large."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import partial
from typing import Any, Self

import numpy as np

from gpuens.backends.base import Array, Backend, Floats, Integers

MAX_STORED_BYTES = 100 << 20

# From the positions of some places and of some issue dates, which ascend, to their values.
Derivation = Callable[[Integers, Integers], Floats]
# The same on a back end's device. It gives None if the records cannot be kept there.
DeviceDerivation = Callable[[Backend, Integers, Integers], Array]


@dataclass(eq=False)
class IssueValues:
    """Values on (place, issue, predictor, year), and how to derive them from the records.

    With daily issue dates, they would be several times the size of the records. So choosing places
    or issue dates copies nothing, and only the `array` of a batch is ever made. Pickling makes it
    too, so that a task takes none of the other sites' records to its worker.
    """

    derive: Derivation
    places: Integers
    issues: Integers
    _array: Floats | None = None
    derive_on: DeviceDerivation | None = None

    @classmethod
    def of(cls, array: Floats) -> Self:
        """Wrap values that have been derived already."""
        return cls(partial(_part, array), np.arange(len(array)), np.arange(array.shape[1]), array)

    @classmethod
    def derived(
        cls,
        derive: Derivation,
        shape: tuple[int, int, int, int],
        derive_on: DeviceDerivation | None = None,
    ) -> Self:
        """Derive small values now, so that their records can be released, and large ones later."""
        values = cls(derive, np.arange(shape[0]), np.arange(shape[1]), None, derive_on)
        return values if 8 * np.prod(shape) > MAX_STORED_BYTES else cls.of(values.array)

    @property
    def array(self) -> Floats:
        """The values, which are derived on first use."""
        if self._array is None:  # in Python 3.11, `cached_property` makes all threads take turns
            self._array = self.derive(self.places, self.issues)
        return self._array

    def for_kernel(self, backend: Backend) -> Array:
        """Return the values for a kernel. A GPU derives them if it can, to spare its host."""
        on_device = self.derive_on(backend, self.places, self.issues) if self.derive_on else None
        return self.array if on_device is None else on_device

    def for_places(self, chosen: slice | Integers) -> Self:
        places = self.places[chosen]
        is_all = np.array_equal(places, self.places)
        return self if is_all else replace(self, places=places, _array=None)

    def for_issues(self, chosen: slice) -> Self:
        return replace(self, issues=self.issues[chosen], _array=None)

    def mapped(self, change: Callable[[Array], Array]) -> Self:
        """Return the values as `change` alters them, whenever and wherever they are derived.

        It may work in place, since each derivation makes a new array.
        """
        derive, derive_on = self.derive, self.derive_on

        def on_host(places: Integers, issues: Integers) -> Array:
            return change(derive(places, issues))

        def on_device(backend: Backend, places: Integers, issues: Integers) -> Array:
            values = derive_on(backend, places, issues) if derive_on else None
            return None if values is None else change(values)

        return replace(self, derive=on_host, derive_on=on_device, _array=None)

    def __reduce__(self) -> tuple[Any, ...]:
        return self.of, (self.derive(self.places, self.issues),)


def _part(array: Floats, places: Integers, issues: Integers) -> Floats:
    if len(issues) == array.shape[1]:
        return array.take(places, axis=0)
    return array[places[:, None], issues]
