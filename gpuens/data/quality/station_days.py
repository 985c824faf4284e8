"""One element's daily readings at many stations, and a fault in them."""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from gpuens.backends.base import Floats, Integers
from gpuens.data.quality.flags import Rule

MAX_DEPTH_IN = {"swe": 200.0, "precip": 1000.0}
MAX_DRIFT_IN = {"swe": 5.0, "precip": 0.0}  # an empty snow pillow can read this far below zero
MAX_READING_AGE_DAYS = 8  # how old a reading may be, where later days are missing
MIN_NEIGHBOURS = 3
MIN_UNIT_FACTOR = 7.0  # a depth that is out by more is taken to be in another unit
# Stands for each reading of a station while it is faulty. Unlike a blank, it keeps an earlier
# reading from standing in, for that may have been wrong already.
REJECTED = -np.inf


@dataclass(frozen=True)
class StationDays:
    """The readings of `swe` or `precip`, which the checks change in place."""

    element: str
    depths: Floats  # (day, station, year), in inches
    years: Integers
    neighbours: Integers  # (station, rank): other stations, padded with -1

    def around(self, days: Integers, stations: Integers, years: Integers) -> Floats:
        """Read `stations` (case, rank) on each case's day of its year. Station -1 reads NaN."""
        return np.where(stations < 0, np.nan, self.depths[days[:, None], stations, years[:, None]])


class Fault(NamedTuple):
    """A fault, by its positions on the axes of `StationDays`."""

    station: int
    year: int
    first_day: int
    days: Integers  # of the wrong readings, from the one that showed the fault
    end: int  # the day on which the station is sound again, or the length of the year
    rule: Rule
    cause: str
