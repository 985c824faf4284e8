"""Open a finished archive, so that damage is an error and never reads as "no forecast"."""

import json
import logging
from os import PathLike
from typing import Any

import xarray as xr
from xarray.backends import BackendArray
from xarray.core import indexing
from zarr.abc.buffer import Buffer, BufferPrototype
from zarr.abc.store import ByteRequest, Store
from zarr.storage import WrapperStore

from gpuens.archive.place import Place
from gpuens.archive.receipts import LAYOUT, Receipt, damaged_files, read_receipt, task_receipts
from gpuens.archive.root import place_of, required_attributes
from gpuens.errors import InputError, describe_error, format_count, format_list

log = logging.getLogger(__name__)


def open_archive(archive: str | PathLike[str] | xr.Dataset) -> xr.Dataset:
    """Open a finished archive lazily. Unlike `xarray.open_zarr`, it raises if a file is missing."""
    if isinstance(archive, xr.Dataset):
        _check_finished("the Dataset", archive.attrs)
        return archive
    place = place_of(archive)
    _check_finished(str(place), required_attributes(place))
    return guarded_dataset(place)


def _check_finished(name: str, attributes: dict[Any, Any]) -> None:
    if not attributes.get("complete", True):
        raise InputError(f"{name}: the archive is unfinished. Run its hindcast again to resume.")
    if failed := json.loads(attributes.get("failed_sites", "{}")):
        sites = format_count(len(failed), "site")
        log.warning(f"{name} lacks forecasts for {sites} that failed: {format_list(failed, 4)}.")


def guarded_dataset(place: Place) -> xr.Dataset:
    try:
        archive: xr.Dataset = xr.open_zarr(_NoGaps(place.zarr_store()), chunks=None, zarr_format=3)
    except Exception as error:
        raise _diagnosis(place, "", error) from None
    for name, variable in archive.variables.items():
        if name not in archive.dims:
            guarded = _Guarded(variable.copy(deep=False), place, name)
            lazy: Any = indexing.LazilyIndexedArray(guarded)
            variable.data = indexing.MemoryCachedArray(indexing.CopyOnWriteArray(lazy))
    return archive


class _NoGaps(WrapperStore[Store]):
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

    def __init__(self, variable: xr.Variable, place: Place, name: object) -> None:
        self.variable, self.place, self.name = variable, place, name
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
            raise _diagnosis(self.place, f"{self.name}/", error) from None


def _diagnosis(place: Place, prefix: str, error: Exception) -> Exception:
    """Names the first file under `prefix` that fails its checksum."""
    for receipt in (read_receipt(place, LAYOUT, Receipt), *task_receipts(place).values()):
        files = receipt.files if receipt else {}
        suspects = {key: checksum for key, checksum in files.items() if key.startswith(prefix)}
        for key, fault in damaged_files(place, suspects).items():
            return InputError(f"{place}: {key} is {fault}. Run its hindcast again to repair it.")
    return InputError(
        f"{place}: {prefix or 'it'} cannot be read ({describe_error(error)}). If the archive is "
        "damaged, its hindcast repairs it when run again."
    )
