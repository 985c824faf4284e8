"""A monthly mass balance of reservoirs, for all traces at once, and its control run.

inflow = release + spill + evaporation + (1 + bank storage) × the change in storage
"""

from __future__ import annotations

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

OUTCOMES = {  # each variable's long name and unit
    "inflow": ("inflow, after the reservoirs upstream", "kaf"),
    "release": ("release through the outlets", "kaf"),
    "spill": ("spill", "kaf"),
    "evaporation": ("evaporation", "kaf"),
    "storage": ("storage at the month's end", "kaf"),
    "elevation": ("pool elevation at the month's end", "ft"),
}
EVAPORATION_PASSES = 2
CONTROL_MONTHS = 32
OCTOBER = 9  # counted from 0 for January


def control_run(network: str | PathLike[str], *, since: int | None = None) -> xr.Dataset:
    """Run reservoirs on their observed inflow and release, to check their mass balance.

    Each run starts from the recorded storage at the end of a September and lasts 32 months. The
    operating rules are not used, so a drift from the record points to the elevation-storage table,
    the evaporation or the bank storage.

    Parameters
    ----------
    network : str or path
        A TOML file with a `[reservoirs.NAME]` table for each reservoir, in kaf and feet. Only those
        with a `record` are run: a daily or monthly table of storage, inflow and release.
    since : int, optional
        The first water year to start a run in. By default, every year whose 32 months, and the
        September before them, have no gap.

    Returns
    -------
    xarray.Dataset
        On (`reservoir`, `year`, `lead`): `storage` and `observed_storage` in kaf, and `elevation`
        and `observed_elevation` in feet, at each month's end. `year` is the water year in which a
        run starts, and `lead` counts its months from 1 for October. Both elevations are read from
        the reservoir's table. A year that a reservoir has no run for is NaN.

    Raises
    ------
    InputError
        If the file or a record is faulty, no reservoir has a record, or a record has no whole run.

    Notes
    -----
    Each month, with evaporation as the month's depth times the pool's area at its mean storage:

        inflow = release + spill + evaporation + (1 + bank storage) × change in storage

    Examples
    --------
    A lake with 2 thousand acres of surface is said to lose 0.1 ft a month, but its record is level.

    >>> from pathlib import Path
    >>> import pandas as pd
    >>> import gpuens
    >>> months = pd.date_range("2000-10-01", "2004-09-01", freq="MS")
    >>> record = pd.DataFrame({"year": months.year, "month": months.month})
    >>> record = record.assign(storage_kaf=100, inflow_kaf=5, release_kaf=5)
    >>> record.to_csv("lake.csv", index=False)
    >>> _ = Path("lake.toml").write_text('''
    ... [reservoirs.lake]
    ... inflow = "river"
    ... elevation = [0, 100]
    ... storage = [0, 200]
    ... evaporation = 0.1
    ... record = "lake.csv"
    ... ''')
    >>> run = gpuens.control_run("lake.toml")
    >>> dict(run.sizes)
    {'reservoir': 1, 'year': 1, 'lead': 32}
    >>> drift = (run.storage - run.observed_storage).sel(reservoir="lake", year=2002)
    >>> drift.sel(lead=[1, 12, 32]).round(1).values.tolist()
    [-0.2, -2.4, -6.4]
    """
    reservoirs = load_network(TableSource.parse(network)).reservoirs
    runs = [
        _control_run_of(reservoir, since).expand_dims(reservoir=[name])
        for name, reservoir in reservoirs.items()
        if reservoir.record is not None
    ]
    if not runs:
        raise InputError(f"{network}: no reservoir has a 'record'.")
    return xr.concat(runs, "reservoir", join="outer")


def operate(
    network: Network,
    backend: Backend,
    first_month: int,
    initial: Sequence[float],
    unregulated: Mapping[str, Array],
) -> dict[str, Array]:
    """Run a network from its `initial` storages. Each outcome is (reservoir, month, trace).

    `unregulated` has the flows (month, trace) that the reservoirs name as their `inflow`. A
    reservoir gets its own, changed by whatever those just upstream held back or added.
    """
    xp, outcomes = backend.xp, dict[str, dict[str, Array]]()
    storage = dict(zip(network.reservoirs, initial, strict=True))
    for name in network.upstream_first:
        reservoir = network.reservoirs[name]
        inflow = unregulated[reservoir.inflow]
        for other in network.above(name):
            outflow = outcomes[other]["release"] + outcomes[other]["spill"]
            inflow = inflow + (outflow - unregulated[network.reservoirs[other].inflow])
        start = xp.full_like(inflow[0, :], storage[name])
        outcomes[name] = Pool(reservoir, backend).run(first_month, start, inflow)
    return {key: xp.stack([outcomes[name][key] for name in network.reservoirs]) for key in OUTCOMES}


class Pool:
    """One reservoir's mass balance, with its tables on a back end's device."""

    def __init__(self, reservoir: Reservoir, backend: Backend) -> None:
        self.reservoir, self.xp, upload = reservoir, backend.xp, backend.to_device
        storage, elevation = np.array(reservoir.storage), np.array(reservoir.elevation)
        area = np.gradient(storage, elevation)  # thousands of acres
        self.storage, self.elevation, self.area = map(upload, (storage, elevation, np.abs(area)))
        tiers = sorted(reservoir.tiers, key=lambda tier: tier.above)
        self.tier_floors = [tier.above for tier in tiers]
        self.tier_releases = upload(np.array([(0.0,) * 12, *(tier.release for tier in tiers)]))

    def lookup(self, column: Array, storage: Array) -> Array:
        """Interpolate a `column` of the table at each storage, holding it beyond the ends."""
        xp = self.xp
        clipped = xp.minimum(
            xp.maximum(storage, self.reservoir.storage[0]), self.reservoir.storage[-1]
        )
        above = xp.maximum(xp.searchsorted(self.storage, clipped), 1)
        x0, x1, y0, y1 = (xp.take(t, i) for t in (self.storage, column) for i in (above - 1, above))
        return y0 + (clipped - x0) / (x1 - x0) * (y1 - y0)

    def tier(self, storage: Array) -> Array:
        """Count the tiers whose floors each storage has reached: a row of `tier_releases`."""
        xp, elevation = self.xp, self.lookup(self.elevation, storage)
        reached = (xp.astype(elevation >= floor, xp.int64) for floor in self.tier_floors)
        return sum(reached, xp.zeros_like(storage, dtype=xp.int64))

    def month(
        self, month: int, storage: Array, inflow: Array, tier: Array, fixed_release: Array = None
    ) -> dict[str, Array]:
        """Balance one month, counted from 0 for January. A `fixed_release` replaces the rules."""
        xp, rules = self.xp, self.reservoir
        bank_factor = 1 + rules.bank_storage  # the water that a unit of storage stands for

        def water_above(level: float, gain: Array) -> Array:
            """Return what would lie above a storage `level`, banks included, after a `gain`."""
            return xp.maximum(bank_factor * (storage - level) + gain, 0.0)

        ending = storage
        for _ in range(EVAPORATION_PASSES):  # the area is the month's mean, which the result sets
            evaporation = rules.evaporation[month] * self.lookup(self.area, (storage + ending) / 2)
            evaporation = xp.minimum(evaporation, water_above(0.0, inflow))
            net_inflow = inflow - evaporation
            release = fixed_release
            if fixed_release is None:
                tier_release = xp.take(self.tier_releases[:, month], tier)
                release = xp.maximum(tier_release, rules.min_release[month])
                if rules.guide:
                    guide_storage = float(storage_at(rules, rules.guide[month]))
                    release = xp.maximum(release, water_above(guide_storage, net_inflow))
                if rules.max_release:
                    release = xp.minimum(release, rules.max_release[month])
            release = xp.minimum(release, water_above(rules.storage[0], net_inflow))  # dead pool
            spill = water_above(rules.storage[-1], net_inflow - release)
            ending = storage + (net_inflow - release - spill) / bank_factor
        return {
            "inflow": inflow,
            "release": release,
            "spill": spill,
            "evaporation": evaporation,
            "storage": ending,
            "elevation": self.lookup(self.elevation, ending),
        }

    def run(
        self, first_month: int, storage: Array, inflow: Array, fixed_release: Array = None
    ) -> dict[str, Array]:
        """Run from storage (trace,) on flows (month, trace). Each outcome is (month, trace)."""
        months, tier = [], self.tier(storage)
        for step, month_inflow in enumerate(self.xp.unstack(inflow)):
            month = (first_month + step) % 12
            if self.reservoir.tier_month in (None, month + 1):
                tier = self.tier(storage)
            release = None if fixed_release is None else fixed_release[step, :]
            months.append(self.month(month, storage, month_inflow, tier, release))
            storage = months[-1]["storage"]
        return {name: self.xp.stack([one[name] for one in months]) for name in OUTCOMES}


def storage_at(reservoir: Reservoir, elevation: ArrayLike) -> np.ndarray:
    """Interpolate the storage at an elevation in the reservoir's table."""
    return np.asarray(np.interp(np.asarray(elevation), reservoir.elevation, reservoir.storage))


def _control_run_of(reservoir: Reservoir, since: int | None) -> xr.Dataset:
    record = reservoir_record(reservoir, None)[0]
    octobers = np.arange(12, 12 * record.sizes["year"] - CONTROL_MONTHS + 1, 12)
    # (month, run), from the September before, whose storage starts the run.
    months = octobers + np.arange(-1, CONTROL_MONTHS)[:, None]
    observed = {key: record[key].to_numpy().ravel()[months] for key in record}
    years = record["year"].to_numpy()[octobers // 12]
    has_gap = np.isnan(observed["storage"] + observed["inflow"] + observed["release"]).any(axis=0)
    is_usable = ~has_gap & (years >= (since or 0))
    if not is_usable.any():
        raise InputError(
            f"{reservoir.record}: no {CONTROL_MONTHS} months have storage, inflow and release."
        )
    observed = {key: values[:, is_usable] for key, values in observed.items()}
    modelled = Pool(reservoir, NumpyBackend()).run(
        OCTOBER, observed["storage"][0], observed["inflow"][1:], observed["release"][1:]
    )
    variables = {key: modelled[key] for key in ("storage", "elevation")}
    variables |= {f"observed_{key}": observed[key][1:] for key in variables}
    return xr.Dataset(
        {key: (("year", "lead"), values.T) for key, values in variables.items()},
        {"year": years[is_usable], "lead": np.arange(1, CONTROL_MONTHS + 1)},
    )
