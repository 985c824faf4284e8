"""The arrays of a hindcast's archive."""

from typing import Any

import numpy as np
import xarray as xr

from gpuens.archive.layout import TaskArray
from gpuens.archive.tiling import Tiling
from gpuens.models.ensemble import RunConfig
from gpuens.models.variables import Status, kept_variables
from gpuens.predictors.inputs import Inputs

SITE_ATTRIBUTES = {
    "site_name": {"long_name": "name of the site"},
    "latitude": {"standard_name": "latitude", "units": "degrees_north"},
    "longitude": {"standard_name": "longitude", "units": "degrees_east"},
    "elevation": {"long_name": "elevation of the site", "units": "ft"},
    "season_start": {"long_name": "first month of the season"},
    "season_end": {"long_name": "last month of the season"},
}
EDGES = ("west", "east", "south", "north")
STATUS_FLAGS = {
    "flag_values": [int(status) for status in Status],
    "flag_meanings": " ".join(status.name.lower() for status in Status),
}


def task_arrays(labels: xr.Dataset, config: RunConfig, tiling: Tiling) -> dict[str, TaskArray]:
    place = ("site", "issue", "year", "repeat")[: 3 + len(config.repeat_shape)]
    arrays = {}
    for name, variable in kept_variables(config.extra_sizes).items():
        sizes = {dimension: labels.sizes[dimension] for dimension in place}
        sizes |= {dimension: config.extra_sizes[dimension] for dimension in variable.extra}
        attributes: dict[str, Any] = {"long_name": variable.long_name}
        attributes |= {"units": labels["observed"].attrs["units"]} if variable.is_volume else {}
        attributes |= STATUS_FLAGS if name == "status" else {}
        chunks = {"site": tiling.site_chunk, "year": tiling.year_chunk} if name == "volume" else {}
        arrays[name] = TaskArray(sizes, attributes, variable.dtype, variable.blank, chunks)
    return arrays


def archive_labels(records: xr.Dataset, inputs: Inputs, config: RunConfig) -> xr.Dataset:
    """The coordinates, and the arrays that no task writes."""
    units = records.attrs["units"]
    labels = xr.Dataset(
        {
            "observed": (
                ("site", "year"),
                inputs.outcome[:, config.forecast_years],
                {"long_name": "observed seasonal volume", "units": units},
            ),
            "record": (
                ("site", "record_year"),
                inputs.outcome,
                {"long_name": "observed volume in every year of the job", "units": units},
            ),
        }
    )
    axes: dict[str, tuple[Any, dict[str, str]]] = {
        "site": (inputs.sites, {"long_name": "site ID", "cf_role": "timeseries_id"}),
        "issue": (inputs.issues, {"long_name": "issue date, as month and day"}),
        "year": (inputs.years[config.forecast_years], {"long_name": "water year"}),
        "record_year": (inputs.years, {"long_name": "water year"}),
        "member": (range(config.settings.members), {"standard_name": "realization", "units": "1"}),
        "repeat": (range(sum(config.repeat_shape)), {"long_name": "repeat of drop-10%"}),
        "bound": ((0.1, 0.9)[: config.extra_sizes["bound"]], {"long_name": "quantile level"}),
        "predictor": (inputs.predictor_names, {"long_name": "predictor"}),
        "searched": ([search.name for search in inputs.searches], {"long_name": "predictor"}),
        "edge": (EDGES[: config.extra_sizes["edge"]], {"long_name": "edge of the box"}),
        "element": (inputs.elements, {"long_name": "what the stations measure"}),
    }
    for name, (values, attributes) in axes.items():
        if len(values):
            labels.coords[name] = (name, np.array(values), attributes)
    for name, attributes in SITE_ATTRIBUTES.items():
        if name in records:
            labels.coords[name] = ("site", records[name].to_numpy(), attributes)
    if inputs.site_station.size:
        stations = np.array([*inputs.stations, ""])[inputs.site_station]
        labels.coords["station"] = (("site", "slot"), stations, {"long_name": "station ID"})
    return labels
