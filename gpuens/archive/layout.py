"""The arrays of a hindcast's and of traces' archives, all allocated before any task runs."""

import warnings
from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import Any

import numpy as np
import xarray as xr
import zarr
from zarr.abc.buffer import Buffer
from zarr.abc.store import Store as ZarrStore
from zarr.codecs import BloscCodec, Crc32cCodec
from zarr.storage import MemoryStore

from gpuens.archive.metadata import FORMAT_VERSION, MANIFEST_FOLDER
from gpuens.archive.tiling import Tiling
from gpuens.backends.base import Booleans, Integers
from gpuens.data.calendar import calendar_month, month_labels
from gpuens.models.ensemble import RunConfig
from gpuens.models.variables import Status, kept_variables
from gpuens.predictors.inputs import Inputs
from gpuens.simulation.basin import Basin
from gpuens.simulation.reservoirs import OUTCOMES
from gpuens.simulation.traces import FLOWS, place_counts

CODECS = (BloscCodec(cname="lz4", clevel=1, shuffle="shuffle"), Crc32cCodec())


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


FORECAST = ("issue", "year", "month", "member")


@dataclass(frozen=True)
class TaskArray:
    """An array that tasks fill. Each task's block is one chunk of it, or one shard of `chunks`."""

    sizes: dict[str, int]
    attributes: dict[str, Any]
    dtype: str = "float32"
    blank: float = np.nan
    chunks: dict[str, int] = field(default_factory=dict)


def allocate(
    labels: xr.Dataset,
    arrays: Mapping[str, TaskArray],
    tiling: Tiling,
    attributes: Mapping[str, Any],
) -> dict[str, bytes]:
    """The files of the empty archive, by key."""
    files: dict[str, Buffer] = {}
    with warnings.catch_warnings():
        # Zarr warns of two extensions that xarray writes too.
        warnings.filterwarnings("ignore", "Consolidated metadata|.*FixedLengthUTF32")
        _create(MemoryStore(files), labels, arrays, tiling, attributes)
    return {key: files[key].to_bytes() for key in sorted(files)}


def _create(
    store: ZarrStore,
    labels: xr.Dataset,
    arrays: Mapping[str, TaskArray],
    tiling: Tiling,
    attributes: Mapping[str, Any],
) -> None:
    root = zarr.create_group(
        store,
        attributes={
            "Conventions": "CF-1.11",
            "format_version": FORMAT_VERSION,
            "complete": False,
            "tiling": vars(tiling),
            "coordinates": " ".join(str(name) for name in labels.coords if name not in labels.dims),
            **attributes,
        },
    )
    for name, label in labels.variables.items():
        _store_label(root, str(name), label)
    for name, array in arrays.items():
        _create_empty(root, name, array, tiling)
    root.create_group(MANIFEST_FOLDER)
    zarr.consolidate_metadata(store)


def _store_label(root: zarr.Group, name: str, label: xr.Variable) -> None:
    # Text has a fixed width, which reads back as NumPy's ordinary strings.
    values = label.to_numpy().astype(str) if label.dtype.kind == "O" else label.to_numpy()
    root.create_array(
        name,
        data=values,
        chunks=values.shape,
        compressors=CODECS,
        fill_value=np.nan if values.dtype.kind == "f" else None,
        dimension_names=[str(dimension) for dimension in label.dims],
        attributes=label.attrs,
        config={"write_empty_chunks": True},
    )


def _create_empty(root: zarr.Group, name: str, array: TaskArray, tiling: Tiling) -> None:
    block = {
        dimension: tiling.block_sizes.get(dimension, n) for dimension, n in array.sizes.items()
    }
    root.create_array(
        name,
        shape=tuple(array.sizes.values()),
        shards=tuple(block.values()) if array.chunks else None,
        chunks=tuple((block | array.chunks).values()),
        dtype=array.dtype,
        fill_value=np.dtype(array.dtype).type(array.blank),
        compressors=CODECS,
        dimension_names=tuple(array.sizes),
        attributes=array.attributes,
    )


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
        "month_of_year": (calendar_month(np.arange(12)), "calendar month"),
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
