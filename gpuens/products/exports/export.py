"""`gpuens.export`."""

from collections.abc import Callable
from dataclasses import dataclass
from os import PathLike
from pathlib import Path

import xarray as xr

from gpuens.archive.read import Labels, Years
from gpuens.data.files import atomic_write
from gpuens.data.normals import normals
from gpuens.errors import InputError, format_list, suggestion
from gpuens.products.exports.fews import write_fews
from gpuens.products.exports.netcdf import write_cf, write_climpred
from gpuens.products.exports.riverware import write_riverware
from gpuens.products.exports.tables import (
    write_exceedance,
    write_parquet,
    write_rodeo,
    write_wres,
    write_wres_observed,
)
from gpuens.products.shuffle import schaake_shuffle
from gpuens.verification.sources import Location, open_archive_source

MEMBERS = "The values are equally likely members, in no order: not quantiles or exceedance levels."


@dataclass(frozen=True)
class Format:
    write: Callable[[xr.Dataset, Path], None]
    endings: tuple[str, ...]
    convention: str = MEMBERS
    takes_repeats: bool = False


FORMATS = {
    "netcdf": Format(write_cf, (".nc",), takes_repeats=True),
    "climpred": Format(write_climpred, (".nc",)),
    "wres": Format(write_wres, (".csv",)),
    "wres-observed": Format(write_wres_observed, (".csv",), "The values are observed.", True),
    "fews": Format(write_fews, (".xml",)),
    "rodeo": Format(write_rodeo, (".csv",), "The columns are quantiles: volume_10 is the dry end."),
    "exceedance": Format(
        write_exceedance,
        (".csv", ".xlsx"),
        "The columns are chances of exceedance: exceedance_90 is the dry end, the 0.1 quantile.",
    ),
    "parquet": Format(write_parquet, (".parquet",), takes_repeats=True),
}
BY_ENDING = {".nc": "netcdf", ".xml": "fews", ".xlsx": "exceedance", ".parquet": "parquet"}


def export(
    archive: Location,
    output: str | PathLike[str],
    format: str | None = None,
    *,
    sites: Labels = None,
    years: Years = None,
    issues: Labels = None,
    repeat: int | None = None,
    shuffle: bool = False,
) -> xr.Dataset:
    """Write an archive, piece by piece, in another format, and return the part that was written.

    `format` is netcdf, climpred, wres, wres-observed, fews, rodeo, exceedance or parquet. The
    endings .nc, .xml, .xlsx and .parquet need none. A drop-10% archive has several forecasts of a
    year, so formats other than netcdf and parquet take one `repeat` of it. `shuffle` orders
    the members as `schaake_shuffle` does. For traces, the format riverware writes a new folder.
    """
    if format == "riverware":
        traces = open_archive_source(archive, may_be_traces=True).narrowed(sites, years, issues)
        return write_riverware(traces, Path(output))
    name, chosen = _format(Path(output), format)
    source = open_archive_source(archive)
    # From the whole archive, so that a choice of years does not move the normal.
    record, last = source.forecasts["record"], int(source.forecasts["year"][-1])
    normal = normals(record.where(record["record_year"] < last), last)
    part = source.with_variables(normal=normal).narrowed(sites, years, issues).forecasts
    repeats = part.sizes.get("repeat", 0)
    if repeat is not None:
        if repeat not in range(repeats):
            has = f"the repeats 0 to {repeats - 1}" if repeats else "no repeats"
            raise InputError(f"{source.name} has {has}, not {repeat}.")
        part = part.isel(repeat=repeat, drop=True)
    elif repeats and not chosen.takes_repeats:
        raise InputError(
            f"{source.name} forecasts each year in several of {repeats} repeats, and {name} holds "
            "one forecast of a year. Choose one with --repeat, or write netcdf or parquet."
        )
    part = schaake_shuffle(part) if shuffle else part
    part = part.assign_attrs(convention=chosen.convention)
    with atomic_write(output, archive) as scratch:
        chosen.write(part, scratch)
    return part


def _format(output: Path, name: str | None) -> tuple[str, Format]:
    ending = output.suffix.lower()
    if (name := name or BY_ENDING.get(ending)) is None:
        fitting = [name for name, format in FORMATS.items() if ending in format.endings]
        raise InputError(
            f"{output}: say which format, with --format: {format_list(fitting or FORMATS)}."
        )
    if name not in FORMATS:
        raise InputError(
            f"There is no format '{name}'. {suggestion(name, [*FORMATS, 'riverware'])}"
        )
    if ending not in FORMATS[name].endings and ending in (*BY_ENDING, ".csv", ".xls"):
        raise InputError(f"{output}: a {name} file ends in {' or '.join(FORMATS[name].endings)}.")
    return name, FORMATS[name]
