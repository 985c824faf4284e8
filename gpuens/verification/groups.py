"""The ways to group cases. Each grouping is a dimension whose last label pools the others."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Self

import numpy as np
import pandas as pd
import xarray as xr

from gpuens.backends.base import Floats, Integers
from gpuens.errors import InputError, suggestion
from gpuens.verification.distributions import sorted_quantiles

ALL = "all"
GROUPINGS = ("site", "issue", "year", "wetness", "flow", "elevation")
# The labels, and the quantiles of a site's record that part them.
WETNESS = (("dry", "normal", "wet"), (0.25, 0.75))  # Grantz; Bracken
FLOW = (("low", "middle", "high"), (0.3, 0.7))  # Harrison
BAND_FEET = 2000
MAX_GROUPINGS = 3
MAX_GROUPS = 2_000_000


def categories(
    volumes: Floats, record: Floats, site: Integers, levels: Sequence[float]
) -> Integers:
    """0, 1 or 2: below, between (or on) and above two quantiles of the site's whole record."""
    edges = sorted_quantiles(np.sort(record, axis=-1), levels)[site]
    return np.asarray(1 - (volumes < edges[:, 0]) + (volumes > edges[:, 1]))


def check_groupings(by: str | Sequence[str]) -> list[str]:
    names = list(dict.fromkeys([by] if isinstance(by, str) else by))
    for name in names:
        if name not in GROUPINGS:
            raise InputError(f"Cannot group by '{name}'. {suggestion(str(name), GROUPINGS)}")
    if not 1 <= len(names) <= MAX_GROUPINGS:
        raise InputError(f"Group by 1 to {MAX_GROUPINGS} things at once.")
    return names


@dataclass(frozen=True)
class Groups:
    labels: dict[str, list[str]]  # without the pooling one

    @classmethod
    def of(cls, forecasts: xr.Dataset, by: str | Sequence[str], *, repeats: bool = False) -> Self:
        names = check_groupings(by)
        names += ["repeat"] * (repeats and "repeat" in forecasts.dims)
        groups = cls({name: _labels(forecasts, name) for name in names})
        if (
            count := np.prod([len(labels) + 1.0 for labels in groups.labels.values()])
        ) > MAX_GROUPS:
            raise InputError(
                f"{' by '.join(names)} makes {count:,.0f} groups, over the limit of "
                f"{MAX_GROUPS:,}. Group by less, or choose fewer sites."
            )
        return groups

    def within(self, batch: xr.Dataset) -> Self:
        """With the batch's sites alone."""
        sites = {"site": _labels(batch, "site")} if "site" in self.labels else {}
        return type(self)(self.labels | sites)

    @property
    def shape(self) -> tuple[int, ...]:
        return tuple(map(len, self.labels.values()))

    @property
    def coordinates(self) -> dict[str, list[str]]:
        return {
            name: [*labels, f"{ALL} {name}s" if ALL in labels else ALL]
            for name, labels in self.labels.items()
        }

    def positions(self, batch: xr.Dataset, cases: pd.DataFrame) -> dict[str, Integers]:
        """Each case's place among each grouping's labels."""
        site, observed = cases["site"].to_numpy(), cases["observed"].to_numpy()

        def along(name: str) -> Integers:
            if name == "elevation":
                bands = pd.Index(self.labels[name]).get_indexer(pd.Index(_bands(batch)))
                return np.asarray(bands[site])
            if name in ("wetness", "flow"):
                levels = (WETNESS if name == "wetness" else FLOW)[1]
                return categories(observed, batch["record"].to_numpy(), site, levels)
            return cases[name].to_numpy()

        return {name: along(name) for name in self.labels}

    def cells(self, positions: dict[str, Integers], count: int) -> Integers:
        """Each of `count` cases' group, as one number."""
        cell = np.zeros(count, dtype=np.intp)
        for position, length in zip(positions.values(), self.shape, strict=True):
            cell = cell * length + position
        return cell

    def joined(self, batches: Sequence["Sums"]) -> dict[str, Floats]:
        """The sums of all batches, with each dimension's total under its last label."""
        totals = {
            name: np.zeros((*self.shape, *sums.shape[len(self.shape) :]))
            for name, sums in batches[0].arrays.items()
        }
        sites = pd.Index(self.labels.get("site", []))
        for batch in batches:
            place = tuple(
                sites.get_indexer(pd.Index(labels)) if name == "site" else slice(None)
                for name, labels in batch.groups.labels.items()
            )
            for name, sums in batch.arrays.items():
                totals[name][place] += sums
        for axis in range(len(self.labels)):
            for name, sums in totals.items():
                totals[name] = np.concatenate([sums, sums.sum(axis, keepdims=True)], axis)
        return totals


@dataclass(frozen=True)
class Sums:
    """A batch's arrays, whose leading dimensions are those of its groups."""

    groups: Groups
    arrays: dict[str, Floats]


def _labels(forecasts: xr.Dataset, name: str) -> list[str]:
    if name in ("wetness", "flow"):
        return list((WETNESS if name == "wetness" else FLOW)[0])
    if name != "elevation":
        return [str(label) for label in forecasts[name].to_numpy().tolist()]
    if "elevation" not in forecasts.coords:
        raise InputError(
            "Grouping by elevation needs a table of sites with an 'elevation_ft' or 'elevation_m' "
            "column, in the archive's job or as --site-table."
        )
    bands = _bands(forecasts)
    return list(dict.fromkeys(bands[site] for site in np.argsort(forecasts["elevation"].values)))


def _bands(forecasts: xr.Dataset) -> list[str]:
    floors = np.floor(forecasts["elevation"].to_numpy() / BAND_FEET) * BAND_FEET
    return [f"{low:.0f} to {low + BAND_FEET:.0f} ft" if low == low else "unknown" for low in floors]
