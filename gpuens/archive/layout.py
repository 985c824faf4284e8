"""Allocate an archive: every array, with its labels and attributes, before any task runs."""

import warnings
from collections.abc import Mapping
from typing import Any

import numpy as np
import xarray as xr
import zarr
from zarr.abc.buffer import Buffer
from zarr.abc.store import Store
from zarr.codecs import BloscCodec, Crc32cCodec
from zarr.storage import MemoryStore

from gpuens.archive.root import FORMAT_VERSION, RECEIPTS
from gpuens.archive.tiling import Tiling
from gpuens.members.block import Recipe
from gpuens.members.status import Status
from gpuens.members.variables import Variable, kept_variables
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
CODECS = (BloscCodec(cname="lz4", clevel=1, shuffle="shuffle"), Crc32cCodec())


def allocate(
    labels: xr.Dataset, recipe: Recipe, tiling: Tiling, attributes: Mapping[str, Any]
) -> dict[str, bytes]:
    """The files of the empty archive, by key."""
    files: dict[str, Buffer] = {}
    with warnings.catch_warnings():
        # Zarr warns of two extensions that xarray writes too.
        warnings.filterwarnings("ignore", "Consolidated metadata|.*FixedLengthUTF32")
        _create(MemoryStore(files), labels, recipe, tiling, attributes)
    return {key: files[key].to_bytes() for key in sorted(files)}


def _create(
    store: Store, labels: xr.Dataset, recipe: Recipe, tiling: Tiling, attributes: Mapping[str, Any]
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
    for name, variable in kept_variables(recipe.extra_sizes).items():
        _create_forecast_array(root, name, variable, labels, recipe, tiling)
    root.create_group(RECEIPTS)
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


def _create_forecast_array(
    root: zarr.Group,
    name: str,
    variable: Variable,
    labels: xr.Dataset,
    recipe: Recipe,
    tiling: Tiling,
) -> None:
    attributes: dict[str, Any] = {"long_name": variable.long_name}
    if variable.is_volume:
        attributes["units"] = labels["observed"].attrs["units"]
    if name == "status":
        attributes["flag_values"] = [int(status) for status in Status]
        attributes["flag_meanings"] = " ".join(status.name.lower() for status in Status)
    issues = labels.sizes["issue"]
    rest = (*recipe.repeat_shape, *(recipe.extra_sizes[dimension] for dimension in variable.extra))
    block = (tiling.site_batch, issues, tiling.year_block, *rest)
    sharded = name == "volume"
    root.create_array(
        name,
        shape=(tiling.sites, issues, tiling.years, *rest),
        shards=block if sharded else None,
        chunks=(tiling.site_chunk, issues, tiling.year_chunk, *rest) if sharded else block,
        dtype=variable.dtype,
        fill_value=np.dtype(variable.dtype).type(variable.blank),
        compressors=CODECS,
        dimension_names=(
            *("site", "issue", "year", "repeat")[: 3 + len(recipe.repeat_shape)],
            *variable.extra,
        ),
        attributes=attributes,
    )


def archive_labels(records: xr.Dataset, inputs: Inputs, recipe: Recipe) -> xr.Dataset:
    """The coordinates, and the arrays that no task writes."""
    units = records.attrs["units"]
    labels = xr.Dataset(
        {
            "observed": (
                ("site", "year"),
                inputs.outcome[:, recipe.forecast_years],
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
        "year": (inputs.years[recipe.forecast_years], {"long_name": "water year"}),
        "record_year": (inputs.years, {"long_name": "water year"}),
        "member": (range(recipe.settings.members), {"standard_name": "realization", "units": "1"}),
        "repeat": (range(sum(recipe.repeat_shape)), {"long_name": "repeat of drop-10%"}),
        "bound": ((0.1, 0.9)[: recipe.extra_sizes["bound"]], {"long_name": "quantile level"}),
        "predictor": (inputs.predictor_names, {"long_name": "predictor"}),
        "searched": ([search.name for search in inputs.searches], {"long_name": "predictor"}),
        "edge": (EDGES[: recipe.extra_sizes["edge"]], {"long_name": "edge of the box"}),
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
