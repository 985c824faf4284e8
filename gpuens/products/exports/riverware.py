"""Traces as RiverWare's data management interface reads them: traceN/Object.Slot."""

import re
import shutil
import uuid
from pathlib import Path

import numpy as np
import xarray as xr

from gpuens.archive.read import check_has_traces
from gpuens.data.calendar import month_starts
from gpuens.data.files import explain_write_error
from gpuens.errors import InputError, format_list
from gpuens.verification.sources import ForecastSource, holds_traces

MAX_FILES = 1_000_000
TRACES_AT_ONCE = 2000
ACRE_FEET_IN_KAF = 1000


def write_riverware(source: ForecastSource, folder: Path) -> xr.Dataset:
    """Write the traces of one start, and return them. The folder appears only when complete."""
    traces = source.forecasts
    if not holds_traces(traces):
        raise InputError(f"{source.name} holds no traces, which the RiverWare format needs.")
    if traces.sizes["issue"] * traces.sizes["year"] != 1:
        raise InputError("RiverWare takes one start. Choose it with --years and --issues.")
    check_has_traces(traces, source.name, traces["year"].item(), traces["issue"].item())
    if folder.exists() and (folder.is_file() or any(folder.iterdir())):
        raise InputError(f"{folder} already holds files. Name a new or empty folder.")
    slots, members = _slots(traces), traces.sizes["member"]
    if len(slots) * members > MAX_FILES:
        raise InputError(f"{len(slots) * members:,} files is over the limit of {MAX_FILES:,}.")
    staging = folder.resolve().with_name(f".{uuid.uuid4().hex}.partial")
    try:
        for first in range(0, members, TRACES_AT_ONCE):
            part = traces.isel(issue=0, year=0, member=slice(first, first + TRACES_AT_ONCE))
            _write_traces(
                part[list({variable for variable, _ in slots.values()})].compute(), slots, staging
            )
        staging.replace(folder)
    except OSError as error:
        raise explain_write_error(folder, error) from error
    finally:
        shutil.rmtree(staging, ignore_errors=True)
    return traces.assign_attrs(convention="Each trace has a folder; flows are in acre-ft a month.")


def _slots(traces: xr.Dataset) -> dict[str, tuple[str, int]]:
    """Map each file's name to the variable and the row that it holds.

    RiverWare routes water itself, so it takes the intervening flows where there are any.
    """
    natural = "intervening" if "intervening" in traces else "volume"
    sites = traces["site"].to_numpy()
    stated = (
        traces["riverware_slot"].to_numpy()
        if "riverware_slot" in traces.coords
        else [""] * len(sites)
    )
    slots = [
        (slot or f"{site}.Inflow", (natural, row))
        for row, (site, slot) in enumerate(zip(sites, stated, strict=True))
    ]
    gauges = traces["gauge"].to_numpy() if "gauge" in traces.dims else ()
    slots += [(f"{gauge}.Unregulated", ("unregulated", row)) for row, gauge in enumerate(gauges)]
    # As in CRSS's folders, where 'Reach:Gains.Local Inflow' is Reach_Gains.Local_Inflow.
    names = [re.sub(r"[^\w.-]|^\.", "_", name) for name, _ in slots]
    if len({name.casefold() for name in names}) < len(names):
        raise InputError(f"Two of the slots' files would have one name: {format_list(names)}.")
    return dict(zip(names, (where for _, where in slots), strict=True))


def _write_traces(traces: xr.Dataset, slots: dict[str, tuple[str, int]], folder: Path) -> None:
    """Write a folder for each trace. RiverWare dates a month's value at the month's end."""
    traces = traces.dropna("month", how="all")
    start = month_starts(int(traces["year"]), traces["month"].to_numpy().tolist())[0]
    end = ((start + 1).astype("datetime64[D]") - 1).item()
    heading = f"start_date: {end.year}-{end.month}-{end.day} 24:00\nunits: acre-ft/month\n"
    values = {
        name: ACRE_FEET_IN_KAF * traces[name].to_numpy().astype(np.float64) for name in traces
    }
    for column, member in enumerate(traces["member"].to_numpy()):
        (trace_folder := folder / f"trace{member + 1}").mkdir(parents=True)
        for name, (variable, row) in slots.items():
            (trace_folder / name).write_text(
                heading + "".join(f"{v:.1f}\n" for v in values[variable][row, :, column])
            )
