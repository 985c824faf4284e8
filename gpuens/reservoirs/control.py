"""`gpuens.control_run`: the mass balance alone, on what was observed."""

from os import PathLike

import numpy as np
import xarray as xr

from gpuens.backends.numpy import NumpyBackend
from gpuens.data.files import TableSource
from gpuens.errors import InputError
from gpuens.reservoirs.balance import Pool
from gpuens.reservoirs.network import load_network
from gpuens.reservoirs.records import reservoir_record

MONTHS = 32
OCTOBER = 9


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
