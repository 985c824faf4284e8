"""`gpuens.export`: an archive in the format of another tool."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass
from os import PathLike
from pathlib import Path

import xarray as xr

from gpuens.archive.read import Labels, Years, are_even_quantiles
from gpuens.data.files import atomic_write
from gpuens.data.normals import normals
from gpuens.errors import InputError, format_list, suggestion, warn_unused
from gpuens.products.data_notes import warn_of_outages
from gpuens.products.exports.fews import write_fews
from gpuens.products.exports.netcdf import write_cf, write_climpred
from gpuens.products.exports.riverware import write_riverware
from gpuens.products.exports.tables import write_exceedance, write_parquet, write_rodeo
from gpuens.products.exports.wres import describe_wres_unit, write_wres, write_wres_observed
from gpuens.products.shuffle import schaake_shuffle
from gpuens.verification.sources import Location, open_archive_source

RANDOM_MEMBERS = "The values are equally likely members: a random sample, not sorted by size."
EVEN_MEMBERS = "The values are equally likely members: evenly spaced quantiles, not sorted by size."


@dataclass(frozen=True)
class Format:
    """A file format: its writer, and the endings that its files may have."""

    write: Callable[[xr.Dataset, Path], None]
    endings: tuple[str, ...]
    convention: str | None = None  # tells the file's reader what the values are, if not members
    takes_repeats: bool = False
    describe_unit: Callable[[str], str] | None = None  # if it may differ from the archive's


FORMATS = {
    "netcdf": Format(write_cf, (".nc",), takes_repeats=True),
    "climpred": Format(write_climpred, (".nc",)),
    "wres": Format(write_wres, (".csv",), describe_unit=describe_wres_unit),
    "wres-observed": Format(
        write_wres_observed,
        (".csv",),
        "The values are observed.",
        takes_repeats=True,
        describe_unit=describe_wres_unit,
    ),
    "fews": Format(write_fews, (".xml",)),
    "rodeo": Format(write_rodeo, (".csv",), "The columns are quantiles: volume_10 is the dry end."),
    "exceedance": Format(
        write_exceedance,
        (".csv", ".xlsx"),
        "The columns are chances of exceedance: exceedance_90 is the dry end, the 0.1 quantile.",
    ),
    "parquet": Format(write_parquet, (".parquet",), takes_repeats=True),
}
NOT_SHUFFLED = ("rodeo", "exceedance", "wres-observed", "riverware")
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
    """Write an archive in the format of another tool.

    The archive is read in pieces, so it may be larger than memory. An existing file is replaced
    only once the new one is complete.

    Parameters
    ----------
    archive : str, path or xarray.Dataset
        An archive's path or URL, or a Dataset that `hindcast`, `forecast` or `traces` returned.
    output : str or path
        The file to write. For "riverware", a new or empty folder.
    format : str, optional
        By default, the ending of `output` decides: .nc is "netcdf", .xml "fews", .xlsx
        "exceedance" and .parquet "parquet".

        - "netcdf": members and observations under the CF conventions. Needs the netcdf extra.
        - "climpred": NetCDF on the dimensions that climpred takes. Needs the netcdf extra.
        - "wres", "wres-observed": CSV of members, and of observations, for WRES. Volumes are
          converted to ac-ft, or to m3 if they are metric.
        - "fews": Delft-FEWS PI-XML, with a series for each member.
        - "rodeo": CSV of the 0.1, 0.5 and 0.9 quantiles, in kaf if the unit is a known volume.
        - "exceedance": CSV or Excel of the volumes with a 90, 70, 50, 30 and 10% probability of
          exceedance, the normal, and the 50% volume as a percent of it.
        - "parquet": a row for each member.
        - "riverware": a folder for each trace of one year and issue date, in acre-ft a month.
          It is the only format for traces, and warns that `repeat` and `shuffle` have no effect.
    sites : str or list of str, optional
        Only these site IDs. By default, all.
    years : int or list of int, optional
        Only these water years. By default, all.
    issues : str or list of str, optional
        Only these issue dates, as "MM-DD". By default, all.
    repeat : int, optional
        Which repeat of a drop-10% archive to write, counted from 0. Such an archive has several
        forecasts of each year, which only "netcdf" and "parquet" can hold at once.
    shuffle : bool, default False
        If true, reorder the members as `schaake_shuffle` does. An archive of release 0.1 needs
        this before its members are summed over sites. Later ones do not.

    Returns
    -------
    xarray.Dataset
        The part of the archive that was written, on the archive's dimensions. The attribute
        `convention` says what the file's values are. Seasonal forecasts also get `normal` (`site`),
        and the first and last year that it is from, as `normal_period`.

    Raises
    ------
    InputError
        If the format is unknown or does not suit the file's ending or the archive, a site, year,
        issue date or repeat is not in the archive, a Dataset has lost a dimension, or the output
        cannot be created.
    RunError
        If the output runs out of room. No part of it is left.

    Notes
    -----
    The normal is the median of the last 30-year period, such as 1991-2020, that ends before the
    archive's last year. A site with under 20 years in that period takes the median of all its years
    before the last. Choosing `years` does not move the normal.

    Examples
    --------
    >>> import pandas as pd
    >>> import gpuens
    >>> table = pd.DataFrame({"year": range(2001, 2021), "swe_in": range(10, 30)})
    >>> table["flow_kaf"] = 5 * table.swe_in + 9 * (table.year % 7)
    >>> table.to_csv("basin.csv", index=False)
    >>> archive = gpuens.hindcast("basin.csv", target="flow_kaf", method="ols")
    >>> written = gpuens.export(archive, "rodeo.csv", "rodeo", years=2020)
    >>> written.attrs["convention"]
    'The columns are quantiles: volume_10 is the dry end.'
    >>> pd.read_csv("rodeo.csv").columns.tolist()
    ['site_id', 'issue_date', 'volume_10', 'volume_50', 'volume_90']
    """
    if shuffle and (format or BY_ENDING.get(Path(output).suffix.lower())) in NOT_SHUFFLED:
        warn_unused("--shuffle", "is for the formats that list each member's seasonal volume")
    if format == "riverware":
        if repeat is not None:
            warn_unused("--repeat", "chooses a repeat of a drop10 hindcast")
        traces = open_archive_source(archive, may_be_traces=True).narrowed(sites, years, issues)
        warn_of_outages(traces.forecasts)
        return write_riverware(traces, Path(output))
    name, chosen = _choose_format(Path(output), format)
    source = open_archive_source(archive)
    # From the whole archive, so that a choice of years does not move the normal.
    normal = normals(source.forecasts["record"], int(source.forecasts["year"][-1]))
    part = source.with_variables(**normal).narrowed(sites, years, issues).forecasts
    warn_of_outages(part)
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
    members = EVEN_MEMBERS if are_even_quantiles(part["volume"]) else RANDOM_MEMBERS
    convention = chosen.convention or members
    if chosen.describe_unit:
        convention += f" {chosen.describe_unit(source.units)}"
    part = part.assign_attrs(convention=convention)
    with atomic_write(output, archive) as scratch:
        chosen.write(part, scratch)
    return part


def _choose_format(output: Path, name: str | None) -> tuple[str, Format]:
    """Find the format by its name or else by the file's ending. The two must not conflict."""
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
