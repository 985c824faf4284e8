"""The rows of several series, stacked, with the job's own numbers for their places."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import NDArray

from gpuens import water_year
from gpuens.backends.base import Booleans, Floats, Integers
from gpuens.errors import format_list
from gpuens.records.grids import Grid
from gpuens.records.identifiers import matched_positions
from gpuens.records.screening import Screen
from gpuens.records.series import Series, Step

Limits = Callable[[str], tuple[float, float, float]]  # of a unit: its factor, least and most


@dataclass(frozen=True)
class StackedSeries:
    series: Sequence[Series]  # all of one step
    step: Step
    position: NDArray[np.int32]  # -1 for a place that the job lacks
    time: Integers

    def __str__(self) -> str:
        return format_list(dict.fromkeys(str(series.table) for series in self.series), 3)

    def __len__(self) -> int:
        return len(self.position)

    def _rows(self) -> list[slice]:
        ends = np.cumsum([len(series.table) for series in self.series]).tolist()
        return [slice(end - len(s.table), end) for s, end in zip(self.series, ends, strict=True)]

    def place(self, *rows: int) -> str:
        parts = [
            series.table.place(*(row - part.start for row in within))
            for series, part in zip(self.series, self._rows(), strict=True)
            if (within := [row for row in rows if part.start <= row < part.stop])
        ]
        return " and ".join(parts)

    def values(self, screen: Screen, limits: Limits, wanted: Booleans) -> Floats:
        return _joined(
            [
                screen.values(series.table, series.column, *limits(series.unit), wanted[rows])
                for series, rows in zip(self.series, self._rows(), strict=True)
            ]
        )

    def water_years(self) -> Integers:
        if self.step is Step.DAY:
            return water_year.year_and_day(self.time.view("datetime64[D]"))[0]
        return self.time if self.step is Step.YEAR else (self.time + 3) // 12 + 1970

    def grid(self, places: int, years: Integers) -> Grid:
        """(day or month of the water year, place, year). A year has one such part."""
        if self.step is not Step.DAY:
            part = (self.time + 3) % 12 * (self.step is Step.MONTH)
            indices = (part, self.position, self.water_years() - years[0])
            return Grid(self, indices, (12 if self.step is Step.MONTH else 1, places, len(years)))
        # Millions of rows share a few thousand dates, so convert the calendar and look them up.
        first, last = water_year.first_of_month([years[0], years[-1] + 1], 0)
        year, day = water_year.year_and_day(np.arange(first - 1, last + 1))
        offset = self.time - (first.astype(np.int64) - 1)
        row_day, row_year = (
            values.astype(np.int16).take(offset, mode="clip") for values in (day, year - years[0])
        )
        return Grid(self, (row_day, self.position, row_year), (water_year.DAYS, places, len(years)))


def places_of(found: Sequence[Series]) -> list[str]:
    return sorted({place for series in found for place in series.places})


def stack_series(
    found: Sequence[Series], known: Sequence[str], aliases: Mapping[str, str] | None = None
) -> list[StackedSeries]:
    """One for each step that the series have, coarsest first."""
    position = matched_positions(places_of(found), known, aliases)
    if len(known) == 1 and max(position.values()) < 0:  # a file that names no place is about it
        position |= {
            series.place: 0 for series in found if not (series.id_column or series.is_named)
        }
    by_step: dict[Step, list[tuple[Series, NDArray[np.int32], Integers]]] = {}
    for series in found:
        if series.id_column:
            rows = series.table.positions(series.id_column, position)
        elif position[series.place] < 0:
            continue
        else:
            rows = np.full(len(series.table), position[series.place], np.int32)
        step, time = series.times()
        by_step.setdefault(step, []).append((series, rows, time))
    return [
        StackedSeries(
            [p[0] for p in parts],
            step,
            _joined([p[1] for p in parts]),
            _joined([p[2] for p in parts]),
        )
        for step, parts in sorted(by_step.items())
    ]


def _joined(parts: list[NDArray[Any]]) -> NDArray[Any]:
    return parts[0] if len(parts) == 1 else np.concatenate(parts)
