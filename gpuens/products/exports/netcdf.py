"""NetCDF: with the CF conventions, or laid out as climpred and xskillscore take forecasts."""

import json
import os
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np
import xarray as xr
from numpy.typing import ArrayLike

from gpuens.archive.read import pieces, sampling_attributes
from gpuens.data.calendar import issue_dates, season_bounds
from gpuens.data.units import UNKNOWN
from gpuens.errors import require_extra

if TYPE_CHECKING:
    from netCDF4 import Dataset

UDUNITS = {
    "kaf": "1000 acre_foot",
    "af": "acre_foot",
    "maf": "1e6 acre_foot",
    "cfs": "ft3 s-1",
    "m3/s": "m3 s-1",
    UNKNOWN: "1",
}
DAYS = {
    "units": "days since 1970-01-01",
    "calendar": "proleptic_gregorian",
    "units_metadata": "leap_seconds: none",
}
KEPT_ATTRIBUTES = ("title", "history", "method", "validation", "job", "input_sha256")
TRIAL_MEGABYTES = 32  # more than HDF5 tries to write at once


@contextmanager
def _new_file(archive: xr.Dataset, path: Path) -> Iterator["Dataset"]:
    """Create a NetCDF file with the archive's provenance as its attributes."""
    require_extra("netcdf", "NetCDF", "netCDF4")
    import netCDF4

    try:
        with netCDF4.Dataset(path, "w") as file:
            file.setncatts({name: archive.attrs[name] for name in KEPT_ATTRIBUTES})
            file.source = f"gpuens {archive.attrs['gpuens_version']}"
            file.comment = archive.attrs["convention"]
            yield file
    except (RuntimeError, OSError):
        _check_room(path)
        raise


def _check_room(path: Path) -> None:
    """Write on at the end of a failed file, to raise the system's error if it has no room.

    The library hides that error behind "HDF error", or "Permission denied" as it creates the file.
    """
    with path.open("ab", buffering=0) as file:
        try:
            for _ in range(TRIAL_MEGABYTES):
                file.write(os.urandom(1 << 20))  # some file systems would compress zeros
            os.fsync(file.fileno())
        finally:
            file.truncate(0)  # the library keeps it open, so deleting it would free no room


def _add(file: "Dataset", name: str, axes: Sequence[str], data: ArrayLike, **attrs: Any) -> None:
    """Write a variable, creating any new dimensions. Dates are stored as days since 1970."""
    values = np.asarray(data)
    for axis, length in zip(axes, values.shape, strict=True):
        if axis not in file.dimensions:
            file.createDimension(axis, length)
    kind = values.dtype.kind
    stored: Any = {"U": str, "T": str, "O": str, "M": np.int32, "i": np.int32}.get(kind, np.float64)
    variable = file.createVariable(
        name, stored, tuple(axes), fill_value=np.nan if kind == "f" else None
    )
    variable.setncatts(attrs)
    variable[:] = values.astype(object if stored is str else stored)


def _add_volume(
    file: "Dataset",
    archive: xr.Dataset,
    axes: Sequence[str],
    unchunked: Sequence[str],
    **attrs: Any,
) -> Any:
    """Create the empty variable `volume`. A chunk spans the `unchunked` axes and no others.

    A chunk that is never written takes no room, and is read as NaN. Members are compressed only if
    they were rounded, as in the archive: whole ones would shrink little, and slowly.
    """
    is_rounded = json.loads(archive.attrs["job"])["hindcast"].get("keep_bits")
    chunks = [len(file.dimensions[axis]) if axis in unchunked else 1 for axis in axes]
    volume = file.createVariable(
        "volume",
        "f4",
        tuple(axes),
        compression="zlib" if is_rounded else None,
        complevel=1,
        fill_value=np.nan,
        chunksizes=chunks,
    )
    sampling = sampling_attributes(archive["volume"])
    volume.setncatts({"long_name": "forecast seasonal volume", **sampling, **attrs})
    return volume


def _units(archive: xr.Dataset) -> str:
    """Spell the archive's unit as UDUNITS does, which CF requires."""
    units = str(archive["volume"].attrs["units"])
    return UDUNITS.get(units, units)


def write_cf(archive: xr.Dataset, path: Path) -> None:
    """Write members and observations under the CF conventions."""
    with _new_file(archive, path) as file:
        file.Conventions = "CF-1.11"
        site_variables = [
            n for n in ("site_name", "latitude", "longitude", "elevation") if n in archive
        ]
        _add(file, "site_id", ["site"], archive["site"], **archive["site"].attrs)
        for name in site_variables:
            _add(file, name, ["site"], archive[name], **archive[name].attrs)
        _add(file, "issue_day", ["issue"], archive["issue"], **archive["issue"].attrs)
        _add(file, "year", ["year"], archive["year"], **archive["year"].attrs)
        _add(file, "realization", ["realization"], archive["member"], **archive["member"].attrs)
        repeats = ["repeat"] * ("repeat" in archive.dims)
        if repeats:
            _add(file, "repeat", repeats, archive["repeat"], **archive["repeat"].attrs)
        issued, seasons = "forecast_reference_time", season_bounds(archive)
        _add(file, issued, ["issue", "year"], issue_dates(archive), standard_name=issued, **DAYS)
        # CF gives bounds to a time of one dimension, so each site's own season stands beside it.
        spans = np.stack([seasons[..., 0].min(axis=0), seasons[..., 1].max(axis=0)], axis=-1)
        _add(
            file, "time", ["year"], spans[:, 1], standard_name="time", bounds="time_bounds", **DAYS
        )
        _add(file, "time_bounds", ["year", "bound"], spans)
        for side, name in enumerate(("season_start", "season_end")):
            meaning = f"{name.removeprefix('season_')} of the site's season"
            _add(file, name, ["site", "year"], seasons[..., side], long_name=meaning, **DAYS)

        site_coordinates = " ".join(["time", "site_id", *site_variables])
        summed = "time: sum (from season_start to season_end)"
        shared = {"units": _units(archive), "cell_methods": summed}
        observed = archive["observed"].attrs | shared | {"coordinates": site_coordinates}
        _add(file, "observed", ["site", "year"], archive["observed"], **observed)
        axes = ["site", "issue", "year", *repeats, "realization"]
        coordinates = f"{site_coordinates} {issued} issue_day"
        volume = _add_volume(
            file, archive, axes, ["issue", "realization"], **shared, coordinates=coordinates
        )
        for sites, years, piece in pieces(archive[["volume"]]):
            members = piece["volume"].to_numpy()
            is_made = ~np.isnan(members).all(axis=(1, -1))  # (site, year[, repeat])
            if is_made.all():
                volume[sites, :, years] = members
                continue
            for site, year, *repeat in np.argwhere(is_made).tolist():
                cell: Any = site, slice(None), year, *repeat
                volume[sites.start + site, :, years.start + year, *repeat] = members[cell]


def write_climpred(archive: xr.Dataset, path: Path) -> None:
    """Write forecasts on (site, init, lead, member), and observations on (site, time).

    The lead is 0, and each observation is repeated at its issue dates. With a true lead in days,
    climpred would fail to pair the leap years.
    """
    dates, issues = issue_dates(archive).T.ravel(), archive.sizes["issue"]
    with _new_file(archive, path) as file:
        _add(file, "site", ["site"], archive["site"], long_name="site ID")
        _add(file, "init", ["init"], dates, standard_name="forecast_reference_time", **DAYS)
        _add(file, "time", ["time"], dates, standard_name="time", **DAYS)
        _add(file, "lead", ["lead"], [0], standard_name="forecast_period", units="days")
        _add(file, "member", ["member"], archive["member"], standard_name="realization")
        observed = archive["observed"].to_numpy().repeat(issues, axis=1)
        _add(file, "observed", ["site", "time"], observed, units=_units(archive))
        axes = ["site", "init", "lead", "member"]
        volume = _add_volume(file, archive, axes, ["member"], units=_units(archive))
        for sites, years, piece in pieces(archive[["volume"]]):
            for site, by_date in enumerate(piece["volume"].to_numpy().swapaxes(1, 2), sites.start):
                members = by_date.reshape(-1, 1, by_date.shape[-1])  # (init, lead, member)
                if (made := np.flatnonzero(~np.isnan(members).all(axis=(1, 2)))).size:
                    volume[site, years.start * issues + made] = members[made]
