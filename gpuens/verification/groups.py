"""The ways to group cases. Each grouping is a dimension whose last label pools the others."""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from typing import NamedTuple, Self

import numpy as np
import pandas as pd
import xarray as xr

from gpuens.backends.base import Floats, Integers
from gpuens.errors import InputError, suggestion
from gpuens.verification.cases import Columns
from gpuens.verification.distributions import sorted_quantiles

ALL = "all"
GROUPINGS = ("site", "issue", "year", "wetness", "flow", "elevation")
BAND_FEET = 2000
MAX_GROUPINGS = 3
MAX_GROUPS = 2_000_000


class Categories(NamedTuple):
    """Three classes of volume, and the two quantiles of a site's record that divide them."""

    labels: tuple[str, str, str]
    levels: tuple[float, float]


WETNESS = Categories(("dry", "normal", "wet"), (0.25, 0.75))  # Grantz, 2003; Bracken, 2011
FLOW = Categories(("low", "middle", "high"), (0.3, 0.7))  # Harrison, 2014
CATEGORIES = {"wetness": WETNESS, "flow": FLOW}


@dataclass(frozen=True)
class Groups:
    """The groups that cases fall into: one for each combination of the groupings' labels."""

    labels: dict[str, list[str]]  # without the pooling one

    @classmethod
    def of(cls, forecasts: xr.Dataset, by: str | Sequence[str], *, repeats: bool = False) -> Self:
        """Group the forecasts `by` those names and, with `repeats`, by any drop-10% repeat too."""
        names = check_groupings(by)
        if repeats and "repeat" in forecasts.dims:
            names.append("repeat")
        groups = cls({name: _labels(forecasts, name) for name in names})
        count = math.prod(length + 1 for length in groups.shape)
        if count > MAX_GROUPS:
            raise InputError(
                f"{' by '.join(names)} makes {count:,} groups, over the limit of "
                f"{MAX_GROUPS:,}. Group by less, or choose fewer sites."
            )
        return groups

    def within(self, batch: xr.Dataset) -> Self:
        """Keep only the sites of one batch."""
        sites = {"site": _labels(batch, "site")} if "site" in self.labels else {}
        return type(self)(self.labels | sites)

    @property
    def shape(self) -> tuple[int, ...]:
        return tuple(map(len, self.labels.values()))

    @property
    def coordinates(self) -> dict[str, list[str]]:
        """The labels, each list ending in "all", or in "all sites" if a site is named "all"."""
        return {
            name: [*labels, f"{ALL} {name}s" if ALL in labels else ALL]
            for name, labels in self.labels.items()
        }

    def positions(self, batch: xr.Dataset, cases: Columns) -> dict[str, Integers]:
        """Find each case's position among each grouping's labels."""
        site, observed = cases["site"], cases["observed"]

        def along(name: str) -> Integers:
            if name == "elevation":
                bands = pd.Index(self.labels[name]).get_indexer(pd.Index(_elevation_bands(batch)))
                return np.asarray(bands[site])
            if name in CATEGORIES:
                levels = CATEGORIES[name].levels
                return categories(observed, batch["record"].to_numpy(), site, levels)
            return cases[name]

        return {name: along(name) for name in self.labels}

    def cells(self, positions: dict[str, Integers], count: int) -> Integers:
        """Number the group of each of `count` cases, as an index into the flattened `shape`."""
        cell = np.zeros(count, dtype=np.intp)
        for position, length in zip(positions.values(), self.shape, strict=True):
            cell = cell * length + position
        return cell

    def joined(self, batches: Sequence["Sums"]) -> dict[str, Floats]:
        """Add up the sums of all batches, and append each dimension's total as its last label."""
        examples = {name: sums for batch in batches for name, sums in batch.arrays.items()}
        totals = {
            name: np.zeros((*self.shape, *sums.shape[len(self.shape) :]))
            for name, sums in examples.items()
        }
        sites = pd.Index(self.labels.get("site", []))
        for batch in batches:
            index = tuple(
                sites.get_indexer(pd.Index(labels)) if name == "site" else slice(None)
                for name, labels in batch.groups.labels.items()
            )
            for name, sums in batch.arrays.items():
                totals[name][index] += sums
        for axis in range(len(self.labels)):
            for name, sums in totals.items():
                totals[name] = np.concatenate([sums, sums.sum(axis, keepdims=True)], axis)
        return totals


@dataclass(frozen=True)
class Sums:
    """A batch's arrays, whose leading dimensions are those of its groups."""

    groups: Groups
    arrays: dict[str, Floats]


def check_groupings(by: str | Sequence[str]) -> list[str]:
    """Return the distinct names in `by`, refusing unknown ones and too many."""
    names = list(dict.fromkeys([by] if isinstance(by, str) else by))
    for name in names:
        if name not in GROUPINGS:
            raise InputError(f"Cannot group by '{name}'. {suggestion(str(name), GROUPINGS)}")
    if not 1 <= len(names) <= MAX_GROUPINGS:
        raise InputError(f"Group by 1 to {MAX_GROUPINGS} things at once.")
    return names


def categories(
    volumes: Floats, record: Floats, site: Integers, levels: Sequence[float]
) -> Integers:
    """Class each volume against two quantiles of its `site`'s row of the (site, year) record.

    The class is 0 below the first, 2 above the second, and 1 on or between them.
    """
    edges = sorted_quantiles(np.sort(record, axis=-1), levels)[site]
    return np.asarray(1 - (volumes < edges[:, 0]) + (volumes > edges[:, 1]))


def _labels(forecasts: xr.Dataset, name: str) -> list[str]:
    if name in CATEGORIES:
        return list(CATEGORIES[name].labels)
    if name != "elevation":
        return [str(label) for label in forecasts[name].to_numpy().tolist()]
    if "elevation" not in forecasts.coords:
        raise InputError(
            "Grouping by elevation needs a table of sites with an 'elevation_ft' or 'elevation_m' "
            "column, in the archive's job or as --site-table."
        )
    bands = _elevation_bands(forecasts)
    return list(dict.fromkeys(bands[site] for site in np.argsort(forecasts["elevation"].values)))


def _elevation_bands(forecasts: xr.Dataset) -> list[str]:
    floors = np.floor(forecasts["elevation"].to_numpy() / BAND_FEET) * BAND_FEET
    return [f"{low:.0f} to {low + BAND_FEET:.0f} ft" if low == low else "unknown" for low in floors]
