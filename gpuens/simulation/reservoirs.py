"""A monthly mass balance of reservoirs, for all traces at once, and its control run.

inflow = release + spill + evaporation + (1 + bank storage) × the change in storage
"""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from os import PathLike
from typing import Annotated

import numpy as np
import xarray as xr
from numpy.typing import ArrayLike

from gpuens.backends.base import Array, Backend, Booleans, Floats
from gpuens.backends.kernels import kernel
from gpuens.backends.select import host_backend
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
EVAPORATION_PASSES, GROUP_TRACES = 2, 8  # as in kernels/reservoir.hpp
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
        outcomes[name] = run_reservoir(reservoir, backend, first_month, storage[name], inflow)
    return {key: xp.stack([outcomes[name][key] for name in network.reservoirs]) for key in OUTCOMES}


def run_reservoir(
    reservoir: Reservoir,
    backend: Backend,
    first_month: int,
    storage: float,
    inflow: Array,
    fixed_release: Floats | None = None,
) -> dict[str, Array]:
    """Run one reservoir from a `storage`, on flows (month, trace). Each outcome has that shape.

    Months are counted from 0 for January. A `fixed_release` (month,) replaces the rules.
    """
    months = (first_month + np.arange(inflow.shape[0])) % 12
    tiers = sorted(reservoir.tiers, key=lambda tier: tier.above)
    due = np.maximum([(0.0,) * 12, *(tier.release for tier in tiers)], reservoir.min_release)
    due, guide = due.T[months], np.full(len(months), np.inf)
    max_release = guide
    if fixed_release is not None:
        due[:] = fixed_release[:, None]
    else:
        if reservoir.guide:
            guide = storage_at(reservoir, reservoir.guide)[months]
        if reservoir.max_release:
            max_release = np.array(reservoir.max_release)[months]
    table_storage, table_elevation = np.array(reservoir.storage), np.array(reservoir.elevation)
    balance = _balance_months(
        backend,
        inflow,
        storage,
        table_storage,
        table_elevation,
        table_area=np.gradient(table_storage, table_elevation),  # thousands of acres
        evaporation_depth=np.array(reservoir.evaporation)[months],
        guide_storage=guide,
        max_release=max_release,
        tier_floor=np.array([tier.above for tier in tiers]),
        tier_release=due,
        chooses_tier=np.array([reservoir.tier_month in (None, month + 1) for month in months]),
        bank_factor=1 + reservoir.bank_storage,
        group=-(-inflow.shape[1] // GROUP_TRACES),
    )
    return {"inflow": inflow, **vars(balance)}


@dataclass(frozen=True)
class _Balance:
    release: Annotated[Floats, "month trace"]
    spill: Annotated[Floats, "month trace"]
    evaporation: Annotated[Floats, "month trace"]
    storage: Annotated[Floats, "month trace"]
    elevation: Annotated[Floats, "month trace"]


@kernel("reservoir.hpp", items="group", team=GROUP_TRACES)
def _balance_months(
    inflow: Annotated[Floats, "month trace"],
    initial_storage: float,
    table_storage: Annotated[Floats, "level"],
    table_elevation: Annotated[Floats, "level"],
    table_area: Annotated[Floats, "level"],
    evaporation_depth: Annotated[Floats, "month"],
    guide_storage: Annotated[Floats, "month"],
    max_release: Annotated[Floats, "month"],
    tier_floor: Annotated[Floats, "tier"],
    tier_release: Annotated[Floats, "month tier+1"],
    chooses_tier: Annotated[Booleans, "month"],
    bank_factor: float,
    group: int,
) -> _Balance:
    """Balance each month in turn. A guide or a largest release that does not apply is infinite.

    The number of floors that the pool has reached picks the column of `tier_release`, which is the
    least that is due. `bank_factor` is the water that a unit of storage stands for. `group`
    counts the groups of `GROUP_TRACES` that the compiled twin takes the traces in.
    """

    def water_above(level: float, gain: Floats) -> Floats:
        """Return what would lie above a storage `level`, banks included, after a `gain`."""
        return np.asarray(np.maximum(bank_factor * (start - level) + gain, 0.0))

    months, start = [], np.full(inflow.shape[1], initial_storage)
    elevation, tier = np.interp(start, table_storage, table_elevation), 0
    for month, gained in enumerate(inflow):
        if chooses_tier[month] or not month:
            tier = (elevation >= tier_floor[:, None]).sum(axis=0)
        end = start
        for _ in range(EVAPORATION_PASSES):  # the area is the month's mean, which the result sets
            area = np.interp((start + end) / 2, table_storage, table_area)
            evaporation = np.minimum(evaporation_depth[month] * area, water_above(0.0, gained))
            net = gained - evaporation
            release = np.maximum(tier_release[month, tier], water_above(guide_storage[month], net))
            release = np.minimum(release, max_release[month])
            release = np.minimum(release, water_above(table_storage[0], net))  # the dead pool
            spill = water_above(table_storage[-1], net - release)
            end = start + (net - release - spill) / bank_factor
        start, elevation = end, np.interp(end, table_storage, table_elevation)
        months.append((release, spill, evaporation, end, elevation))
    return _Balance(*np.stack(months, axis=1))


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
    backend = host_backend()
    runs = [
        run_reservoir(reservoir, backend, OCTOBER, storage[0], inflow[1:, None], release[1:])
        for storage, inflow, release in zip(
            observed["storage"].T, observed["inflow"].T, observed["release"].T, strict=True
        )
    ]
    variables = {key: np.hstack([run[key] for run in runs]) for key in ("storage", "elevation")}
    variables |= {f"observed_{key}": observed[key][1:] for key in variables}
    return xr.Dataset(
        {key: (("year", "lead"), values.T) for key, values in variables.items()},
        {"year": years[is_usable], "lead": np.arange(1, CONTROL_MONTHS + 1)},
    )
