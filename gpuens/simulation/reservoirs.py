"""A monthly mass balance of reservoirs, for all traces at once, and its control run.

inflow = release + spill + evaporation + (1 + bank storage) × the change in storage
"""

from collections.abc import Mapping, Sequence
from os import PathLike

import numpy as np
import xarray as xr
from numpy.typing import ArrayLike

from gpuens.backends.base import Array, Backend
from gpuens.backends.numpy import NumpyBackend
from gpuens.data.files import TableSource
from gpuens.errors import InputError
from gpuens.simulation.reservoir_files import Network, Reservoir, load_network, reservoir_record

OUTCOMES = {
    "inflow": ("inflow, after the reservoirs upstream", "kaf"),
    "release": ("release through the outlets", "kaf"),
    "spill": ("spill", "kaf"),
    "evaporation": ("evaporation", "kaf"),
    "storage": ("storage at the month's end", "kaf"),
    "elevation": ("pool elevation at the month's end", "ft"),
}
EVAPORATION_PASSES = 2


MONTHS = 32
OCTOBER = 9


def storage_at(reservoir: Reservoir, elevation: ArrayLike) -> np.ndarray:
    return np.asarray(np.interp(np.asarray(elevation), reservoir.elevation, reservoir.storage))


class Pool:
    """A reservoir's tables, on a back end's device."""

    def __init__(self, reservoir: Reservoir, backend: Backend) -> None:
        self.reservoir, self.xp, upload = reservoir, backend.xp, backend.to_device
        storage, elevation = np.array(reservoir.storage), np.array(reservoir.elevation)
        area = np.gradient(storage, elevation)  # thousands of acres
        self.storage, self.elevation, self.area = map(upload, (storage, elevation, np.abs(area)))
        tiers = sorted(reservoir.tiers, key=lambda tier: tier.above)
        self.tier_floors = [tier.above for tier in tiers]
        self.tier_releases = upload(np.array([(0.0,) * 12, *(tier.release for tier in tiers)]))

    def lookup(self, column: Array, storage: Array) -> Array:
        xp = self.xp
        held = xp.minimum(
            xp.maximum(storage, self.reservoir.storage[0]), self.reservoir.storage[-1]
        )
        above = xp.maximum(xp.searchsorted(self.storage, held), 1)
        x0, x1, y0, y1 = (xp.take(t, i) for t in (self.storage, column) for i in (above - 1, above))
        return y0 + (held - x0) / (x1 - x0) * (y1 - y0)

    def tier(self, storage: Array) -> Array:
        xp, elevation = self.xp, self.lookup(self.elevation, storage)
        reached = (xp.astype(elevation >= floor, xp.int64) for floor in self.tier_floors)
        return sum(reached, xp.zeros_like(storage, dtype=xp.int64))

    def month(
        self, month: int, storage: Array, inflow: Array, tier: Array, given: Array = None
    ) -> dict[str, Array]:
        """`month` counts from 0 for January. A `given` release replaces the rules."""
        xp, rules = self.xp, self.reservoir
        swell = 1 + rules.bank_storage  # the water that a unit of storage stands for

        def over(level: float, water: Array) -> Array:
            return xp.maximum(swell * (storage - level) + water, 0.0)

        ending = storage
        for _ in range(EVAPORATION_PASSES):  # the area is the month's mean, which the result sets
            evaporation = rules.evaporation[month] * self.lookup(self.area, (storage + ending) / 2)
            evaporation = xp.minimum(evaporation, over(0.0, inflow))
            water = inflow - evaporation
            release = given
            if given is None:
                release = xp.maximum(
                    xp.take(self.tier_releases[:, month], tier), rules.min_release[month]
                )
                if rules.guide:
                    release = xp.maximum(
                        release, over(float(storage_at(rules, rules.guide[month])), water)
                    )
                if rules.max_release:
                    release = xp.minimum(release, rules.max_release[month])
            release = xp.minimum(release, over(rules.storage[0], water))
            spill = over(rules.storage[-1], water - release)
            ending = storage + (water - release - spill) / swell
        outcomes = inflow, release, spill, evaporation, ending, self.lookup(self.elevation, ending)
        return dict(zip(OUTCOMES, outcomes, strict=True))

    def run(
        self, first_month: int, storage: Array, inflow: Array, given: Array = None
    ) -> dict[str, Array]:
        """From storage (trace,) and flows (month, trace), each outcome as (month, trace)."""
        months, tier = [], self.tier(storage)
        for step, water in enumerate(self.xp.unstack(inflow)):
            month = (first_month + step) % 12
            if self.reservoir.tier_month in (None, month + 1):
                tier = self.tier(storage)
            months.append(
                self.month(month, storage, water, tier, None if given is None else given[step, :])
            )
            storage = months[-1]["storage"]
        return {name: self.xp.stack([one[name] for one in months]) for name in OUTCOMES}


def operate(
    network: Network,
    backend: Backend,
    first_month: int,
    initial: Sequence[float],
    unregulated: Mapping[str, Array],
) -> dict[str, Array]:
    """Each outcome as (reservoir, month, trace), from each one's `inflow` as (month, trace)."""
    xp, done = backend.xp, dict[str, dict[str, Array]]()
    storage = dict(zip(network.reservoirs, initial, strict=True))
    for name in network.upstream_first:
        reservoir = network.reservoirs[name]
        inflow = unregulated[reservoir.inflow]
        for other in network.above(name):
            passed = done[other]["release"] + done[other]["spill"]
            inflow = inflow + (passed - unregulated[network.reservoirs[other].inflow])
        start = xp.full_like(inflow[0, :], storage[name])
        done[name] = Pool(reservoir, backend).run(first_month, start, inflow)
    return {key: xp.stack([done[name][key] for name in network.reservoirs]) for key in OUTCOMES}


def control_run(network: str | PathLike[str], *, since: int | None = None) -> xr.Dataset:
    """Run each reservoir on its observed inflow and release, for 32 months from each October.

    The result has modelled and observed storage and elevation on (reservoir, year, lead), for
    the water years `since` that one. They differ by the model's evaporation and bank storage.
    """
    runs = {}
    for name, reservoir in load_network(TableSource.parse(network)).reservoirs.items():
        if reservoir.record is None:
            continue
        record = reservoir_record(reservoir, None)[0]
        starts = np.arange(12, 12 * record.sizes["year"] - MONTHS + 1, 12)
        seen = {
            key: record[key].to_numpy().ravel()[starts + np.arange(-1, MONTHS)[:, None]]
            for key in record
        }
        years = record["year"].to_numpy()[starts // 12]
        whole = ~np.isnan(seen["storage"] + seen["inflow"] + seen["release"]).any(axis=0) & (
            years >= (since or 0)
        )
        if not whole.any():
            raise InputError(
                f"{reservoir.record}: no {MONTHS} months have storage, inflow and release."
            )
        seen = {key: values[:, whole] for key, values in seen.items()}
        modelled = Pool(reservoir, NumpyBackend()).run(
            OCTOBER, seen["storage"][0], seen["inflow"][1:], seen["release"][1:]
        )
        variables = {key: modelled[key] for key in ("storage", "elevation")}
        variables |= {f"observed_{key}": seen[key][1:] for key in variables}
        runs[name] = xr.Dataset(
            {key: (("year", "lead"), values.T) for key, values in variables.items()},
            {"year": years[whole], "lead": np.arange(1, MONTHS + 1)},
        ).expand_dims(reservoir=[name])
    if not runs:
        raise InputError(f"{network}: no reservoir has a 'record'.")
    return xr.concat(list(runs.values()), "reservoir", join="outer")
