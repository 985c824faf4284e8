"""Open a finished archive, select from it, and read it a piece at a time."""

import json
import logging
import math
from collections.abc import Callable, Iterable, Iterator
from os import PathLike
from typing import Any

import numpy as np
import xarray as xr
from xarray.backends import BackendArray
from xarray.core import indexing
from zarr.abc.buffer import Buffer, BufferPrototype
from zarr.abc.store import ByteRequest
from zarr.abc.store import Store as ZarrStore
from zarr.storage import WrapperStore

from gpuens.archive.metadata import (
    LAYOUT,
    Manifest,
    damaged_files,
    read_manifest,
    required_attributes,
    task_manifests,
)
from gpuens.archive.store import Store, open_store
from gpuens.errors import InputError, describe_error, format_count, format_list, suggestion

Labels = str | Iterable[str] | None
Years = int | Iterable[int] | None


VALUES_IN_A_PIECE = 1 << 20
VALUES_IN_A_BATCH = 32 << 20
FORECASTS_IN_A_BATCH = 50_000


log = logging.getLogger(__name__)


def open_archive(archive: str | PathLike[str] | xr.Dataset) -> xr.Dataset:
    """Open a finished archive lazily. Unlike `xarray.open_zarr`, it raises if a file is missing."""
    if isinstance(archive, xr.Dataset):
        _check_finished("the Dataset", archive.attrs)
        return archive
    store = open_store(archive)
    _check_finished(str(store), required_attributes(store))
    return open_checked(store)


def _check_finished(name: str, attributes: dict[Any, Any]) -> None:
    if not attributes.get("complete", True):
        raise InputError(f"{name}: the archive is unfinished. Run its hindcast again to resume.")
    if failed := json.loads(attributes.get("failed_sites", "{}")):
        sites = format_count(len(failed), "site")
        log.warning(f"{name} lacks forecasts for {sites} that failed: {format_list(failed, 4)}.")


def open_checked(store: Store) -> xr.Dataset:
    try:
        archive: xr.Dataset = xr.open_zarr(_NoGaps(store.zarr_store()), chunks=None, zarr_format=3)
    except Exception as error:
        raise _diagnosis(store, "", error) from None
    for name, variable in archive.variables.items():
        if name not in archive.dims:
            guarded = _Guarded(variable.copy(deep=False), store, name)
            lazy: Any = indexing.LazilyIndexedArray(guarded)
            variable.data = indexing.MemoryCachedArray(indexing.CopyOnWriteArray(lazy))
    return archive


class _NoGaps(WrapperStore[ZarrStore]):
    """Zarr reads an absent or empty shard as the fill value."""

    async def get(
        self, key: str, prototype: BufferPrototype, byte_range: ByteRequest | None = None
    ) -> Buffer | None:
        content = await self._store.get(key, prototype, byte_range)
        if not content and "/c/" in key:
            raise FileNotFoundError(key)
        return content


class _Guarded(BackendArray):
    """Zarr's errors for a failed checksum name neither the file nor the remedy."""

    def __init__(self, variable: xr.Variable, store: Store, name: object) -> None:
        self.variable, self.store, self.name = variable, store, name
        self.shape, self.dtype = variable.shape, variable.dtype

    def __getitem__(self, key: indexing.ExplicitIndexer) -> Any:
        support = indexing.IndexingSupport.OUTER
        return indexing.explicit_indexing_adapter(key, self.shape, support, self._read)

    def _read(self, key: tuple[Any, ...]) -> Any:
        try:
            return self.variable[key].to_numpy()
        except MemoryError:
            raise
        except Exception as error:
            raise _diagnosis(self.store, f"{self.name}/", error) from None


def _diagnosis(store: Store, prefix: str, error: Exception) -> Exception:
    """Names the first file under `prefix` that fails its checksum."""
    for manifest in (read_manifest(store, LAYOUT, Manifest), *task_manifests(store).values()):
        files = manifest.files if manifest else {}
        suspects = {key: checksum for key, checksum in files.items() if key.startswith(prefix)}
        for key, fault in damaged_files(store, suspects).items():
            return InputError(f"{store}: {key} is {fault}. Run its hindcast again to repair it.")
    return InputError(
        f"{store}: {prefix or 'it'} cannot be read ({describe_error(error)}). If the archive is "
        "damaged, its hindcast repairs it when run again."
    )


def select(
    forecasts: xr.Dataset, name: str, sites: Labels, years: Years, issues: Labels
) -> xr.Dataset:
    """In their stored order. Sites and issue dates must all be there, and some of the years."""
    for dimension, labels in (("site", sites), ("issue", issues)):
        if labels is not None:
            wanted = [labels] if isinstance(labels, str) else [str(label) for label in labels]
            present = forecasts.indexes[dimension]
            if not wanted:
                raise InputError(f"The list of {dimension}s is empty.")
            if absent := [label for label in wanted if label not in present]:
                hint = suggestion(absent[0], present)
                raise InputError(f"{name} has no {dimension} '{absent[0]}'. {hint}")
            forecasts = forecasts.isel({dimension: present.isin(wanted)})
    if years is not None:
        asked = list(years) if isinstance(years, Iterable) else [years]
        present = forecasts.indexes["year"]
        if not (kept := np.asarray(present.isin(asked))).any():
            raise InputError(
                f"{name} has the years {present[0]} to {present[-1]}, not {format_list(asked, 4)}."
            )
        forecasts = forecasts.isel(year=kept)
    return forecasts


def forecast_values(forecasts: xr.Dataset) -> xr.DataArray:
    """The members or, for outside forecasts that have none, the quantiles."""
    return forecasts["volume" if "volume" in forecasts else "quantile"]


def site_batches(forecasts: xr.Dataset) -> list[slice]:
    """Whole sites, few enough that one number for each of their forecasts is small."""
    values, sites = forecast_values(forecasts), forecasts.sizes["site"]
    most = min(VALUES_IN_A_BATCH, FORECASTS_IN_A_BATCH * values.shape[-1])
    return _slices(sites, most * sites // values.size, _chunk(values, "site"))


def pieces(forecasts: xr.Dataset) -> Iterator[tuple[slice, slice, xr.Dataset]]:
    """Loaded, with the sites and years that each covers. They follow the stored chunks."""
    for sites, year_slices in _piece_grid(forecasts):
        for years in year_slices:
            yield sites, years, forecasts.isel(site=sites, year=years).compute()


def reduce_pieces(
    forecasts: xr.Dataset, reduce: Callable[[xr.Dataset], xr.DataArray]
) -> xr.DataArray:
    """The results of `reduce` for every piece, joined."""
    rows: dict[int, list[xr.DataArray]] = {}
    for sites, _, piece in pieces(forecasts):
        rows.setdefault(sites.start, []).append(reduce(piece).reset_coords(drop=True))
    return xr.concat([xr.concat(row, "year") for row in rows.values()], "site")


def _piece_grid(forecasts: xr.Dataset) -> Iterator[tuple[slice, list[slice]]]:
    values = forecast_values(forecasts)
    sites, years = values.sizes["site"], values.sizes["year"]
    site_years = VALUES_IN_A_PIECE * sites * years // values.size
    for part in _slices(sites, site_years // years, _chunk(values, "site")):
        yield part, _slices(years, site_years // (part.stop - part.start), _chunk(values, "year"))


def _chunk(values: xr.DataArray, dimension: str) -> int:
    return int(values.encoding.get("preferred_chunks", {}).get(dimension, 1))


def _slices(length: int, most: int, multiple: int) -> list[slice]:
    step = max(multiple, most - most % multiple)
    return [slice(n * step, min((n + 1) * step, length)) for n in range(math.ceil(length / step))]
