"""NetCDF: with the CF conventions, or laid out as climpred and xskillscore take forecasts."""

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


@contextmanager
def _new_file(archive: xr.Dataset, path: Path) -> Iterator["Dataset"]:
    """Create a NetCDF file with the archive's provenance as its attributes."""
    require_extra("netcdf", "NetCDF", "netCDF4")
    import netCDF4

    with netCDF4.Dataset(path, "w") as file:
        file.setncatts({name: archive.attrs[name] for name in KEPT_ATTRIBUTES})
        file.source = f"gpuens {archive.attrs['gpuens_version']}"
        file.comment = archive.attrs["convention"]
        yield file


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
    """Create the empty variable `volume`. A chunk spans the `unchunked` axes and no others."""
    chunks = [len(file.dimensions[axis]) if axis in unchunked else 1 for axis in axes]
    volume = file.createVariable("volume", "f4", tuple(axes), fill_value=np.nan, chunksizes=chunks)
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
            volume[sites, :, years] = piece["volume"].to_numpy()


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
            by_date = piece["volume"].to_numpy().swapaxes(1, 2)
            inits = slice(years.start * issues, years.stop * issues)
            volume[sites, inits] = by_date.reshape(len(by_date), -1, 1, by_date.shape[-1])
