"""The arrays of a hindcast's and of traces' archives, all allocated before any task runs."""

import json
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np
import xarray as xr

from gpuens.archive.encoding import ArrayFormat, rows_format, shape_of
from gpuens.archive.manifests import MANIFEST_FOLDER
from gpuens.archive.metadata import EVEN_QUANTILES, FORMAT_VERSION, ROOT
from gpuens.archive.store import joined
from gpuens.archive.tiling import Tiling
from gpuens.backends.base import Booleans, Integers
from gpuens.data.calendar import calendar_month, month_labels
from gpuens.models.ensemble import RunConfig
from gpuens.models.variables import Status, kept_variables
from gpuens.predictors.inputs import Inputs
from gpuens.simulation.basin import Basin
from gpuens.simulation.reservoirs import OUTCOMES
from gpuens.simulation.traces import FLOWS, place_counts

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
TRACE_DIMENSIONS = ("issue", "year", "month", "member")
LABEL_BLANKS: dict[str, float | str] = {"U": "", "f": np.nan}  # by kind of type; else 0
GROUP = {"zarr_format": 3, "node_type": "group"}


@dataclass(frozen=True)
class TaskArray:
    """The description of an array that tasks fill. Each task's block is one file of it."""

    format: ArrayFormat
    attributes: dict[str, Any]


def hindcast_labels(records: xr.Dataset, inputs: Inputs, config: RunConfig) -> xr.Dataset:
    """Build a hindcast's coordinates, and the observations, which no task writes."""
    units, outcome = records.attrs["units"], records["outcome"].to_numpy()
    labels = xr.Dataset(
        {
            "observed": (
                ("site", "year"),
                outcome[:, config.forecast_years],
                {"long_name": "observed seasonal volume", "units": units},
            ),
            "record": (
                ("site", "record_year"),
                outcome,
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
    _add_site_coordinates(labels, records)
    if inputs.site_station.size:
        stations = np.array([*inputs.stations, ""])[inputs.site_station]  # -1 is an empty slot
        labels.coords["station"] = (("site", "slot"), stations, {"long_name": "station ID"})
    return labels


def hindcast_arrays(labels: xr.Dataset, config: RunConfig, tiling: Tiling) -> dict[str, TaskArray]:
    """Describe the arrays that a hindcast's tasks fill."""
    dimensions = ["site", "issue", "year"]
    if config.repeat_shape:
        dimensions.append("repeat")
    arrays = {}
    for name, variable in kept_variables(config.extra_sizes).items():
        sizes = {dimension: labels.sizes[dimension] for dimension in dimensions}
        sizes |= {dimension: config.extra_sizes[dimension] for dimension in variable.extra}
        attributes: dict[str, Any] = {"long_name": variable.long_name}
        if variable.is_volume:
            attributes["units"] = labels["observed"].attrs["units"]
        if name == "status":
            attributes |= STATUS_FLAGS
        if name == "volume":
            attributes |= {"sampling": EVEN_QUANTILES, "ensemble_size": config.settings.members}
        if variable.in_rows:
            # Whole members hardly compress, and trying takes longer than writing them.
            is_compressed = bool(config.settings.keep_bits)
            stored = rows_format(name, sizes, tiling, is_compressed=is_compressed)
        else:
            file_shape = shape_of(sizes, tiling.block_sizes)
            stored = ArrayFormat(name, sizes, np.dtype(variable.dtype), variable.blank, file_shape)
        arrays[name] = TaskArray(stored, attributes)
    return arrays


def trace_labels(
    records: xr.Dataset,
    basin: Basin,
    issues: tuple[str, ...],
    years: slice,
    months: Integers,
    members: int,
    train: Booleans,
) -> xr.Dataset:
    """Build the coordinates of traces, and the observations and folds, which no task writes.

    `years` are positions in the record, `months` count from October of the year of issue, and
    `train` is (year, record_year).
    """
    natural = basin.accumulated(basin.intervening)
    history = {
        "volume": natural,
        "intervening": basin.intervening,
        "unregulated": basin.unregulated,
        **basin.reservoir_records,
    }
    labels = xr.Dataset()
    for name in place_counts(basin):
        if name in history:
            place, attributes = _describe_trace_variable(name)
            dimensions = place, "record_year", "month_of_year"
            labels[record_name(name)] = dimensions, history[name], attributes

    # A trace runs on into later water years, so lay each site's years end to end, and pad them
    # for the traces that outlast the record.
    series = natural.reshape(len(natural), -1)  # (site, month of the record)
    series = np.pad(series, ((0, 0), (0, months[-1])), constant_values=np.nan)
    octobers = 12 * np.arange(years.start, years.stop)
    observed = series[:, octobers[:, None] + months]
    labels["observed"] = ("site", "year", "month"), observed, _describe_trace_variable("volume")[1]
    labels["in_training"] = (
        ("year", "record_year"),
        train,
        {"long_name": "whether the fold may learn from it"},
    )
    axes: dict[str, tuple[Any, str]] = {
        "site": (basin.sites, "site ID"),
        "gauge": (list(basin.gauges), "where flow is unregulated"),
        "reservoir": (list(basin.network.reservoirs) if basin.network else [], "reservoir"),
        "issue": (issues, "issue date, as month and day"),
        "year": (basin.years[years], "water year of the issue"),
        "month": (month_labels(months), "water year of the trace, and calendar month"),
        "member": (range(members), "trace"),
        "record_year": (basin.years, "water year"),
        "month_of_year": (calendar_month(np.arange(12)), "calendar month"),
    }
    for name, (values, long_name) in axes.items():
        if len(values):
            labels.coords[name] = name, np.array(values), {"long_name": long_name}
    _add_site_coordinates(labels, records)
    if slots := records.attrs.get("riverware_slot"):
        labels.coords["riverware_slot"] = (
            "site",
            np.array([slots.get(site, "") for site in basin.sites]),
        )
    return labels


def trace_arrays(labels: xr.Dataset, basin: Basin, tiling: Tiling) -> dict[str, TaskArray]:
    """Describe the arrays that the tasks of traces fill."""
    arrays = {}

    def add(
        name: str,
        dimensions: tuple[str, ...],
        attributes: dict[str, Any],
        dtype: str = "float32",
        blank: float = np.nan,
    ) -> None:
        sizes = {dimension: labels.sizes[dimension] for dimension in dimensions}
        block = tiling.block_sizes
        chunk = shape_of(sizes, block | {"year": 1, "month": 1}) if "month" in sizes else None
        stored = ArrayFormat(name, sizes, np.dtype(dtype), blank, shape_of(sizes, block), chunk)
        arrays[name] = TaskArray(stored, attributes)

    for name in place_counts(basin):
        place, attributes = _describe_trace_variable(name)
        add(name, (place, *TRACE_DIMENSIONS), attributes)
    by_trace = ("issue", "year", "member")
    add("index_volume", by_trace, {"long_name": "seasonal sum of the sites", "units": "kaf"})
    add("donor_year", by_trace, {"long_name": "year whose months the first has"}, "int16", 0)
    for name, dimensions, long_name in (
        ("status", by_trace, "of the seasonal forecast"),
        ("site_status", ("site", *by_trace), "of the site's seasonal forecast"),
    ):
        add(name, dimensions, {"long_name": long_name, **STATUS_FLAGS}, "int8", Status.NOT_COMPUTED)
    return arrays


def record_name(variable: str) -> str:
    """Name the array that holds the observed record of a variable."""
    return "record" if variable == "volume" else f"{variable}_record"


def _describe_trace_variable(name: str) -> tuple[str, dict[str, str]]:
    """Return a variable's dimension of places (site, gauge or reservoir), and its attributes."""
    if name in FLOWS:
        place, long_name = FLOWS[name]
        return place, {"long_name": long_name, "units": "kaf"}
    long_name, units = OUTCOMES[name]
    return "reservoir", {"long_name": long_name, "units": units}


def _add_site_coordinates(labels: xr.Dataset, records: xr.Dataset) -> None:
    for name, attributes in SITE_ATTRIBUTES.items():
        if name in records:
            labels.coords[name] = "site", records[name].to_numpy(), attributes


def allocate(
    labels: xr.Dataset,
    arrays: Mapping[str, TaskArray],
    tiling: Tiling,
    attributes: Mapping[str, Any],
) -> dict[str, bytes]:
    """Build the files of an empty archive in memory, by key."""
    files = {}
    nodes: dict[str, Any] = {MANIFEST_FOLDER: GROUP | {"attributes": {}}}
    for name, label in labels.variables.items():
        # Text has a fixed width, which reads back as NumPy's ordinary strings.
        values = label.to_numpy()
        values = values.astype(str) if values.dtype.kind == "O" else values
        sizes = {str(dimension): size for dimension, size in label.sizes.items()}
        blank = LABEL_BLANKS.get(values.dtype.kind, 0)
        stored = ArrayFormat(str(name), sizes, values.dtype, blank, values.shape)
        files[stored.key({})] = joined(stored.encode(values).content)
        nodes[stored.name] = stored.metadata() | {"attributes": label.attrs}
    for name, array in arrays.items():
        nodes[name] = array.format.metadata() | {"attributes": array.attributes}
    root = GROUP | {
        "attributes": {
            "Conventions": "CF-1.11",
            "format_version": FORMAT_VERSION,
            "complete": False,
            "tiling": vars(tiling),
            "coordinates": " ".join(str(name) for name in labels.coords if name not in labels.dims),
            **attributes,
        },
        "consolidated_metadata": {
            "kind": "inline",
            "must_understand": False,
            "metadata": dict(sorted(nodes.items())),
        },
    }
    documents = {ROOT: root} | {f"{name}/{ROOT}": node for name, node in nodes.items()}
    files |= {key: json.dumps(document).encode() for key, document in documents.items()}
    return dict(sorted(files.items()))
