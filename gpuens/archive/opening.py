"""Open a finished archive."""

from os import PathLike
from pathlib import Path

import xarray as xr

from gpuens.archive.location import archive_attributes
from gpuens.errors import InputError


def open_archive(source: str | PathLike[str] | xr.Dataset) -> xr.Dataset:
    """Lazily: values are read when they are used. A Dataset passes through the same checks."""
    if isinstance(source, xr.Dataset):
        name, archive = "the Dataset", source
    elif archive_attributes(path := Path(source)) is None:
        cause = "not a gpuens archive" if path.exists() else "no such archive"
        raise InputError(f"{path}: {cause}.")
    else:
        name, archive = str(path), xr.open_zarr(path, chunks=None)
    if not archive.attrs.get("complete", True):
        raise InputError(f"{name}: the archive is unfinished. Run its hindcast again to resume.")
    return archive
