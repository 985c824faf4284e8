"""Open a finished archive, so that damage is an error and never reads as "no forecast"."""

import json
import logging
from os import PathLike
from typing import Any

import xarray as xr
from xarray.backends import BackendArray
from xarray.core import indexing
from zarr.abc.buffer import Buffer, BufferPrototype
from zarr.abc.store import ByteRequest
from zarr.abc.store import Store as ZarrStore
from zarr.storage import WrapperStore

from gpuens.archive.place import Store
from gpuens.archive.receipts import LAYOUT, Manifest, damaged_files, read_manifest, task_manifests
from gpuens.archive.root import open_store, required_attributes
from gpuens.errors import InputError, describe_error, format_count, format_list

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
