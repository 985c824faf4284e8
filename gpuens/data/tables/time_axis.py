"""How a table's values were dated, for `check` to show."""

from dataclasses import dataclass, replace
from typing import Literal, Self

import numpy as np
from numpy.typing import NDArray

StepName = Literal["day", "month", "year"]
Years = Literal["water", "calendar"]

NUMPY_UNITS = {"day": "D", "month": "M"}
MEANINGS = {
    "day": "Each value stands for the day of its date.",
    "month": "Each value stands for its whole month.",
    "year": "Each value belongs to its water year, which ends on 30 September.",
}


@dataclass(frozen=True)
class TimeAxis:
    """The step and span of a table's rows, and what their labels were taken to mean."""

    step: StepName
    first: int  # a year, or else months or days since 1970
    last: int
    years: Years  # the kind that the file's labels have
    meaning: str
    doubt: str = ""  # what was assumed, and how to say otherwise

    @classmethod
    def of(
        cls,
        step: StepName,
        times: NDArray[np.integer],
        years: Years = "calendar",
        meaning: str = "",
        doubt: str = "",
    ) -> Self:
        """Describe some rows' times. The `meaning` is the step's usual one, unless it is given."""
        return cls(
            step, int(times.min()), int(times.max()), years, meaning or MEANINGS[step], doubt
        )

    def widened(self, other: "TimeAxis | None") -> Self:
        """Take in the span of another column of the table, if it was dated in the same way."""
        if other is None or (other.step, other.meaning) != (self.step, self.meaning):
            return self
        return replace(self, first=min(self.first, other.first), last=max(self.last, other.last))

    def label(self, time: int) -> str:
        """Write a time as 2005, 2005-04 or 2005-04-01."""
        if self.step == "year":
            return str(time)
        return str(np.array(time).astype(f"datetime64[{NUMPY_UNITS[self.step]}]"))
