"""Open a finished archive, select from it, and read it a piece at a time."""

from __future__ import annotations

import asyncio
import json
import logging
from collections.abc import Callable, Iterable, Iterator
from os import PathLike
from typing import Any, Literal

import numpy as np
import xarray as xr
from xarray.backends import BackendArray
from xarray.core import indexing
from zarr.abc.buffer import Buffer, BufferPrototype
from zarr.abc.store import ByteRequest, RangeByteRequest
from zarr.abc.store import Store as ZarrStore
from zarr.storage import WrapperStore

from gpuens.archive.checks import Checks
from gpuens.archive.manifests import LAYOUT, Manifest, damaged_files, read_manifest, task_manifests
from gpuens.archive.metadata import (
    EVEN_QUANTILES,
    FOREIGN,
    ROOT,
    Root,
    archive_attributes,
    required_root,
    rerun_advice,
)
from gpuens.archive.row_reader import RowReader, row_readers
from gpuens.archive.store import Store, open_store
from gpuens.backends.base import Integers
from gpuens.errors import InputError, describe_error, format_count, format_list, suggestion
from gpuens.models.variables import Status
from gpuens.predictors.folds import DROPPED_SHARE

Labels = str | Iterable[str] | None
Years = int | Iterable[int] | None

VALUES_IN_A_PIECE = 1 << 20
VALUES_IN_A_BATCH = 16 << 20
FORECASTS_IN_A_BATCH = 50_000

log = logging.getLogger(__name__)


def open_archive(archive: str | PathLike[str] | xr.Dataset) -> xr.Dataset:
    """Open a finished archive of forecasts or traces, without loading its values.

    Unlike `xarray.open_zarr`, it refuses an unfinished archive, and it never reads a lost file as
    missing forecasts, or a file from another run as this one's. It logs a warning if any forecast
    failed.

    Parameters
    ----------
    archive : str, path or xarray.Dataset
        The archive's folder or `s3://` URL. A Dataset is returned as it is, unless it is marked
        as unfinished.

    Returns
    -------
    xarray.Dataset
        The dimensions, variables and attributes that `hindcast` or `traces` describes. Values are
        read when they are first used.

    Raises
    ------
    InputError
        If there is no gpuens archive there, or it is unfinished, or its format is newer than this
        release knows. A missing or damaged file raises when it is read, which may be later, and
        the message names it.

    Examples
    --------
    >>> import gpuens, pandas
    >>> snow = [12, 30, 18, 25, 9, 21, 33, 15, 27, 11, 24, 19, 29, 14, 22]
    >>> flow = [52, 81, 43, 88, 30, 49, 99, 61, 66, 28, 75, 67, 96, 35, 70]
    >>> table = pandas.DataFrame({"year": range(2001, 2016), "swe": snow, "flow_kaf": flow})
    >>> table.to_csv("creek.csv", index=False)
    >>> _ = gpuens.hindcast("creek.csv", "creek.zarr", target="flow_kaf")
    >>> archive = gpuens.open_archive("creek.zarr")
    >>> archive.volume.dims
    ('site', 'issue', 'year', 'member')
    >>> archive.observed.sel(year=2015).item()
    70.0
    """
    if isinstance(archive, xr.Dataset):
        _check_finished("the Dataset", archive.attrs)
        return archive
    store = open_store(archive)
    root = required_root(store)
    checks = Checks(store, root)
    if fault := root.damage.get(ROOT):
        fault = fault if fault == FOREIGN else "missing or damaged"
        raise InputError(f"{store}: its {ROOT} is {fault}. {checks.advice}")
    _check_finished(str(store), root.attributes)
    if damage := root.damage | checks.damaged_metadata():
        faults = format_list((f"{key} is {fault}" for key, fault in damage.items()), 3)
        log.warning(f"{store}: {faults}. That does not affect what is read. {checks.advice}")
    return _open(root, checks)


def open_checked(store: Store) -> xr.Dataset:
    """Open an archive lazily, so that reading a missing or wrong file raises an InputError."""
    root = required_root(store)
    return _open(root, Checks(store, root))


def _open(root: Root, checks: Checks) -> xr.Dataset:
    store = checks.store
    try:
        archive: xr.Dataset = xr.open_zarr(_StrictStore(checks), chunks=None, zarr_format=3)
    except Exception as error:
        raise explain_read_error(store, "", error) from None
    readers = row_readers(root, checks)
    for name, variable in archive.variables.items():
        if name not in archive.dims:
            checked = _CheckedArray(variable.copy(deep=False), store, name, readers.get(str(name)))
            lazy: Any = indexing.LazilyIndexedArray(checked)
            variable.data = indexing.MemoryCachedArray(indexing.CopyOnWriteArray(lazy))
    return archive


def select(
    forecasts: xr.Dataset, name: str, sites: Labels, years: Years, issues: Labels
) -> xr.Dataset:
    """Keep some sites, years and issue dates, in their stored order. None keeps them all.

    The sites and issue dates must all be there, and some of the years. `name` is for messages.
    """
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
        wanted_years = list(years) if isinstance(years, Iterable) else [years]
        present = forecasts.indexes["year"]
        if not (kept := np.asarray(present.isin(wanted_years))).any():
            raise InputError(
                f"{name} has the years {present[0]} to {present[-1]}, not "
                f"{format_list(wanted_years, 4)}."
            )
        forecasts = forecasts.isel(year=kept)
    return forecasts


def check_has_traces(traces: xr.Dataset, name: str, year: int, issue: str) -> None:
    """Raise if one start has no traces, because a seasonal forecast failed."""
    if "status" in traces and (traces["status"].sel(year=year, issue=issue) == Status.FAILED).any():
        raise InputError(
            f"{name} has no traces from {issue} of water year {year}, since a forecast for them "
            "failed. gpuens status gives the cause."
        )


def forecast_values(forecasts: xr.Dataset) -> xr.DataArray:
    """Return the members or, for external forecasts that have none, the quantiles."""
    return forecasts["volume" if "volume" in forecasts else "quantile"]


def sampling_attributes(values: xr.DataArray) -> dict[str, Any]:
    """Return the attributes that mark members as evenly spaced quantiles, or none if they are not.

    Some of the members, picked by their numbers, are a random sample although they keep the mark.
    """
    attributes = {"sampling": EVEN_QUANTILES, "ensemble_size": values.sizes.get("member")}
    is_marked = all(values.attrs.get(name) == value for name, value in attributes.items())
    return attributes if is_marked else {}


def are_even_quantiles(values: xr.DataArray) -> bool:
    """Tell members that are the (i + 1/2) / m quantiles from a random sample."""
    return bool(sampling_attributes(values))


def quantile_method(values: xr.DataArray) -> Literal["hazen", "linear"]:
    """Name the method of `numpy.quantile` that suits these members.

    Hazen's puts rank i at (i + 1/2) / m. NumPy's default would make the 80% band of ten even
    quantiles a 72% one.
    """
    return "hazen" if are_even_quantiles(values) else "linear"


def site_batches(forecasts: xr.Dataset) -> list[slice]:
    """Split the sites into batches of whole blocks, limited in values and in forecasts."""
    values, sites = forecast_values(forecasts), forecasts.sizes["site"]
    limit = min(VALUES_IN_A_BATCH, FORECASTS_IN_A_BATCH * values.shape[-1])
    made = values.size * (DROPPED_SHARE if "repeat" in values.dims else 1)
    tiling = forecasts.attrs.get("tiling")  # a copy for NetCDF has it as text, or not at all
    block = tiling["site_batch"] if isinstance(tiling, dict) else _chunk_size(values, "site")
    return _slices(sites, int(limit * sites / made), block)


def pieces(forecasts: xr.Dataset) -> Iterator[tuple[slice, slice, xr.Dataset]]:
    """Load the forecasts a piece at a time, and yield each after its site and year slices.

    The pieces follow the stored chunks, so that none is decompressed twice.
    """
    values = forecast_values(forecasts)
    n_sites, n_years = values.sizes["site"], values.sizes["year"]
    site_years = VALUES_IN_A_PIECE * n_sites * n_years // values.size  # that fit in a piece
    for sites in _slices(n_sites, site_years // n_years, _chunk_size(values, "site")):
        max_years = site_years // (sites.stop - sites.start)
        for years in _slices(n_years, max_years, _chunk_size(values, "year")):
            yield sites, years, forecasts.isel(site=sites, year=years).compute()


def stored_positions(values: xr.DataArray) -> tuple[RowReader, list[Integers]] | None:
    """Find the reader of a hindcast's members, if they are unread and whole ensembles.

    Returns it with the positions that are selected along (site, issue, year[, repeat]). Values that
    were loaded, changed or reshaped, or are not stored in rows, give None: xarray must read those.
    """
    lazy: Any = values.variable._data
    while isinstance(lazy, indexing.MemoryCachedArray | indexing.CopyOnWriteArray):
        lazy = lazy.array
    if not isinstance(lazy, indexing.LazilyIndexedArray) or not values.size:
        return None
    stored = lazy.array
    if not (isinstance(stored, _CheckedArray) and stored.name == "volume" and stored.rows):
        return None
    if stored.variable.dims != values.dims or "month" in values.dims:
        return None
    *positions, members = (
        np.arange(size)[key] for size, key in zip(stored.shape, lazy.key.tuple, strict=True)
    )
    is_whole = len(members) == stored.shape[-1]
    are_distinct = all(len(np.unique(chosen)) == len(chosen) for chosen in (*positions, members))
    return (stored.rows, positions) if is_whole and are_distinct else None


def reduce_pieces(
    forecasts: xr.Dataset, reduce: Callable[[xr.Dataset], xr.DataArray]
) -> xr.DataArray:
    """Apply `reduce` to every piece, and join the results along year and site."""
    rows: dict[int, list[xr.DataArray]] = {}
    for sites, _, piece in pieces(forecasts):
        rows.setdefault(sites.start, []).append(reduce(piece).reset_coords(drop=True))
    return xr.concat([xr.concat(row, "year") for row in rows.values()], "site")


def _chunk_size(values: xr.DataArray, dimension: str) -> int:
    return int(values.encoding.get("preferred_chunks", {}).get(dimension, 1))


def _slices(length: int, limit: int, multiple: int) -> list[slice]:
    """Cut a length into slices whose size is a `multiple`, within the `limit` if one fits."""
    step = max(multiple, limit - limit % multiple)
    return [slice(start, min(start + step, length)) for start in range(0, length, step)]


def _check_finished(name: str, attributes: dict[Any, Any]) -> None:
    if not attributes.get("complete", True):
        raise InputError(f"{name}: the archive is unfinished. {rerun_advice(attributes, 'resume')}")
    if failed := json.loads(attributes.get("failed_sites", "{}")):
        sites = format_count(len(failed), "site")
        causes = format_list((f"{site} ({cause})" for site, cause in failed.items()), 3)
        log.warning(f"{name} lacks forecasts for {sites} that failed: {causes}.")


class _StrictStore(WrapperStore[ZarrStore]):
    """Checks what Zarr reads. Zarr would take an absent or empty shard for the fill value."""

    # In newer Zarr, a wrapper would pass some reads straight on, and not through `get`.
    get_ranges = getattr(ZarrStore, "get_ranges", None)
    _supports_sync_io = False

    def __init__(self, checks: Checks) -> None:
        super().__init__(checks.store.zarr_store())
        self.checks = checks

    async def get(
        self, key: str, prototype: BufferPrototype, byte_range: ByteRequest | None = None
    ) -> Buffer | None:
        content = await self._store.get(key, prototype, byte_range)
        if ("/c/" in key or "/c." in key) and self.checks.covers(key):
            if not content:
                raise FileNotFoundError(key)
            data = content.as_numpy_array().data
            if byte_range is None:
                await asyncio.to_thread(self.checks.check_file, key, data)
            else:  # only format 1 is asked for a suffix, and it is tested whole
                start = byte_range.start if isinstance(byte_range, RangeByteRequest) else 0
                await asyncio.to_thread(self.checks.check_range, key, start, data)
        return content


class _CheckedArray(BackendArray):
    """A lazy array that explains its failed reads. Zarr names neither the file nor the remedy."""

    def __init__(
        self, variable: xr.Variable, store: Store, name: object, rows: RowReader | None
    ) -> None:
        self.variable, self.store, self.name, self.rows = variable, store, name, rows
        self.shape, self.dtype = variable.shape, variable.dtype

    def __getitem__(self, key: indexing.ExplicitIndexer) -> Any:
        support = indexing.IndexingSupport.OUTER
        return indexing.explicit_indexing_adapter(key, self.shape, support, self._read)

    def _read(self, key: tuple[Any, ...]) -> Any:
        try:
            return self.rows.select(key) if self.rows else self.variable[key].to_numpy()
        except MemoryError:
            raise
        except Exception as error:
            raise explain_read_error(self.store, f"{self.name}/", error) from None


def explain_read_error(store: Store, prefix: str, error: Exception) -> Exception:
    """Make an error that names the first file under `prefix` that fails its checksum."""
    if isinstance(error, InputError):
        return error
    advice = rerun_advice(archive_attributes(store) or {}, "repair it")
    for manifest in (read_manifest(store, LAYOUT, Manifest), *task_manifests(store).values()):
        files = manifest.files if manifest else {}
        suspects = {key: checksum for key, checksum in files.items() if key.startswith(prefix)}
        for key, fault in damaged_files(store, suspects).items():
            return InputError(f"{store}: {key} is {fault}. {advice}")
    return InputError(
        f"{store}: {prefix or 'it'} cannot be read ({describe_error(error)}). The archive may be "
        f"damaged. {advice}"
    )
