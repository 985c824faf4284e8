"""The arrays of an archive of traces."""

from typing import Any

import numpy as np
import xarray as xr

from gpuens.archive.hindcast_layout import SITE_ATTRIBUTES, STATUS_FLAGS
from gpuens.archive.layout import TaskArray
from gpuens.backends.base import Booleans, Integers
from gpuens.data.calendar import month_labels
from gpuens.models.variables import Status
from gpuens.simulation.basin import Basin
from gpuens.simulation.reservoirs import OUTCOMES
from gpuens.simulation.traces import FLOWS, place_counts

FORECAST = ("issue", "year", "month", "member")


def _described(name: str) -> tuple[str, dict[str, str]]:
    """A variable's dimension of places, and its attributes."""
    place, meaning, units = (
        (*FLOWS[name], "kaf") if name in FLOWS else ("reservoir", *OUTCOMES[name])
    )
    return place, {"long_name": meaning, "units": units}


def record_name(variable: str) -> str:
    return "record" if variable == "volume" else f"{variable}_record"


def trace_arrays(labels: xr.Dataset, basin: Basin) -> dict[str, TaskArray]:
    def sizes(*dimensions: str) -> dict[str, int]:
        return {dimension: labels.sizes[dimension] for dimension in dimensions}

    arrays = {
        name: TaskArray(sizes(place, *FORECAST), attributes, chunks={"year": 1, "month": 1})
        for name in place_counts(basin)
        for place, attributes in [_described(name)]
    }
    each = sizes("issue", "year", "member")
    return arrays | {
        "index_volume": TaskArray(each, {"long_name": "seasonal sum of the sites", "units": "kaf"}),
        "donor_year": TaskArray(each, {"long_name": "year whose months the first has"}, "int16", 0),
        "status": TaskArray(
            each,
            {"long_name": "of the seasonal forecast", **STATUS_FLAGS},
            "int8",
            Status.NOT_COMPUTED,
        ),
    }


def trace_labels(
    records: xr.Dataset,
    basin: Basin,
    issues: tuple[str, ...],
    years: slice,
    months: Integers,
    members: int,
    train: Booleans,
) -> xr.Dataset:
    natural = basin.accumulated(basin.intervening)
    history = {
        "volume": natural,
        "intervening": basin.intervening,
        "unregulated": basin.unregulated,
    }
    history |= basin.reservoir_records
    labels = xr.Dataset(
        {
            record_name(name): ((place, "record_year", "month_of_year"), history[name], attributes)
            for name in place_counts(basin)
            for place, attributes in [_described(name)]
            if name in history
        }
    )
    in_line = np.pad(
        natural.reshape(len(natural), -1), ((0, 0), (0, months[-1])), constant_values=np.nan
    )
    observed = in_line[:, 12 * np.arange(years.start, years.stop)[:, None] + months]
    labels["observed"] = ("site", "year", "month"), observed, _described("volume")[1]
    labels["in_training"] = (
        ("year", "record_year"),
        train,
        {"long_name": "whether the fold may learn from it"},
    )
    slots = records.attrs.get("riverware_slot", {})
    axes: dict[str, tuple[Any, str]] = {
        "site": (basin.sites, "site ID"),
        "gauge": (list(basin.gauges), "where flow is unregulated"),
        "reservoir": (list(basin.network.reservoirs) if basin.network else [], "reservoir"),
        "issue": (issues, "issue date, as month and day"),
        "year": (basin.years[years], "water year of the issue"),
        "month": (month_labels(months), "water year of the trace, and calendar month"),
        "member": (range(members), "trace"),
        "record_year": (basin.years, "water year"),
        "month_of_year": ((np.arange(12) + 9) % 12 + 1, "calendar month"),
    }
    for name, (values, meaning) in axes.items():
        if len(values):
            labels.coords[name] = name, np.array(values), {"long_name": meaning}
    for name, attributes in SITE_ATTRIBUTES.items():
        if name in records:
            labels.coords[name] = "site", records[name].to_numpy(), attributes
    if slots:
        labels.coords["riverware_slot"] = (
            "site",
            np.array([slots.get(site, "") for site in basin.sites]),
        )
    return labels
