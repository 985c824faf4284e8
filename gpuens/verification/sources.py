"""Open archives, traces and external forecasts alike, as sets of forecasts to be scored."""

import logging
from collections.abc import Sequence
from dataclasses import dataclass, replace
from os import PathLike
from pathlib import Path
from typing import Any, Self

import pyarrow as pa
import pyarrow.parquet as pq
import xarray as xr

from gpuens.archive.layout import record_name
from gpuens.archive.read import Labels, Years, forecast_values, open_archive, select
from gpuens.data.calendar import months_of
from gpuens.data.external_forecasts import read_forecasts
from gpuens.data.files import TableSource, warn_of_unused_settings
from gpuens.data.seasons import season_axes, seasons_of, stated_seasons
from gpuens.data.sites import FEET, METRES, site_records
from gpuens.data.tables.column_names import ANY_SITE
from gpuens.data.tables.identifiers import check_leading_zeros
from gpuens.data.tables.read import read_table
from gpuens.data.units import UNKNOWN, known_unit
from gpuens.errors import InputError, format_count, format_list, suggestion, warn_unused
from gpuens.verification.agreement import season_clash
from gpuens.verification.cases import CASE_DIMENSIONS

Location = str | PathLike[str] | xr.Dataset

log = logging.getLogger(__name__)


@dataclass(frozen=True)
class ForecastSource:
    """A set of forecasts, and the name by which messages call it.

    Once observations are attached, `forecasts` has the `volume` of members or the `quantile`s, what
    was `observed` on (site, year), and the whole `record` on (site, record_year).
    """

    name: str
    forecasts: xr.Dataset  # lazy where `is_stored`
    is_stored: bool

    @property
    def units(self) -> str:
        return str(forecast_values(self.forecasts).attrs["units"])

    @property
    def is_archive(self) -> bool:
        return "in_training" in self.forecasts

    def with_variables(self, **variables: xr.DataArray) -> Self:
        """Add or replace variables of the forecasts."""
        return replace(self, forecasts=self.forecasts.assign(variables))

    def narrowed(self, sites: Labels, years: Years, issues: Labels) -> Self:
        """Keep those sites, years and issue dates. None keeps all."""
        return replace(self, forecasts=select(self.forecasts, self.name, sites, years, issues))

    def with_sites(self, table: xr.Dataset | None) -> Self:
        """Attach the elevations in a table of sites, and its seasons where the set states none."""
        if table is None:
            return self
        sites, listed = self.forecasts.indexes["site"], table.indexes["site"]
        name, forecasts = table.attrs["name"], self.forecasts
        check_leading_zeros(listed, name, sites, self.name)
        if len(absent := sites.difference(listed)):
            log.warning(
                f"{name}: no rows for {format_count(len(absent), 'site')}: {format_list(absent)}."
            )
        if "elevation" in table:
            elevation = table["elevation"].reindex(site=sites).variable
            forecasts = forecasts.assign_coords(elevation=elevation)
        own, theirs = seasons_of(forecasts), seasons_of(table)
        if clash := season_clash(own, self.name, theirs, name):
            log.warning(f"{clash[1]} The forecasts' own season stands.")
        seasons = {site: season or theirs.get(site) for site, season in own.items()}
        return replace(self, forecasts=forecasts.assign_coords(season_axes(seasons)))


def open_site_table(
    path: str | PathLike[str] | None, by: Sequence[str], observed: Location | None
) -> xr.Dataset | None:
    """Read the elevations and seasons in a table of sites, and warn if neither will be used."""
    if path is None:
        return None
    table = read_table(TableSource.parse(path), ANY_SITE)
    records = site_records(table, (10, 9))  # with which one stated month never runs backwards
    seasons = stated_seasons(table, records.indexes["site"].tolist())
    warn_of_unused_settings(table.source)
    if "elevation" in by:
        table.require(*FEET, *METRES)
    elif observed is None or not any(seasons.values()):
        warn_unused(
            "--site-table", "gives elevations for --by elevation, and seasons for --observed"
        )
    return records.assign_coords(season_axes(seasons)).assign_attrs(name=str(path))


def open_source(
    location: Location, units: str | None = None, *, may_be_traces: bool = False
) -> ForecastSource:
    """Open an archive or a table of forecasts. `units` serve a table that states none."""
    file = None if isinstance(location, xr.Dataset) else TableSource.parse(location)
    if file is not None and file.path.is_file():
        forecasts = read_forecasts(file, units).assign_attrs(title=file.path.name)
        forecast_values(forecasts).attrs |= _exported_sampling(file.path)
        return ForecastSource(str(location), forecasts, is_stored=False)
    return open_archive_source(location, may_be_traces=may_be_traces)


def with_declared_units(source: ForecastSource, units: str | None) -> ForecastSource:
    """Give an archive the `units` if it states none, and refuse any that contradict its own."""
    if not units or (unit := known_unit(units) or units) == source.units:
        return source
    if source.units != UNKNOWN:
        raise InputError(
            f"{source.name} is in {source.units}, not {unit}. Leave out --units, which names the "
            "unit of forecasts that state none, and converts nothing."
        )
    return source.with_variables(volume=source.forecasts["volume"].assign_attrs(units=unit))


def _exported_sampling(path: Path) -> dict[str, Any]:
    """Read how the members were made, if the table is a Parquet file that `export` wrote."""
    try:
        stated = pq.read_schema(path).metadata or {}
        return {
            "sampling": stated[b"sampling"].decode(),
            "ensemble_size": int(stated[b"ensemble_size"]),
        }
    except (pa.ArrowException, OSError, KeyError, ValueError):
        return {}


def holds_traces(archive: xr.Dataset) -> bool:
    """Tell an archive of monthly traces from one of seasonal volumes."""
    return "month" in archive.dims and "index_volume" in archive


def open_archive_source(
    location: Location, *, may_be_traces: bool = False, needs_forecasts: bool = True
) -> ForecastSource:
    """Open an archive, loading its labels and observations but not its members."""
    archive = open_archive(location)
    is_stored = not isinstance(location, xr.Dataset)
    name = str(location if is_stored else archive.encoding.get("source", "The Dataset"))
    _check_dimensions(archive, name, needs_forecasts)
    if holds_traces(archive) and not may_be_traces:
        raise InputError(f"{name} holds traces. Use verify, reservoirs, or export to RiverWare.")
    if not holds_traces(archive):  # its arrays are read by position
        archive = archive.transpose(*CASE_DIMENSIONS, ..., missing_dims="ignore")
    return archive_source(name, archive, is_stored)


def _check_dimensions(archive: xr.Dataset, name: str, needs_forecasts: bool) -> None:
    """Refuse a Dataset that has lost its observations, or a dimension, as by `.sel(year=2020)`."""
    if absent := [variable for variable in ("observed", "record") if variable not in archive]:
        raise InputError(f"{name} lacks '{absent[0]}'. Keep all of an archive's variables.")
    needed = ["site", "record_year"]
    if needs_forecasts:
        needed += ["issue", "year", "member", *["month"] * ("index_volume" in archive)]
    for dimension in needed:
        if dimension not in archive.dims:
            label = repr(archive[dimension].item()) if dimension in archive.coords else "..."
            raise InputError(
                f"{name} has lost its dimension '{dimension}'. Select with a list, as in "
                f".sel({dimension}=[{label}])."
            )


def archive_source(name: str, archive: xr.Dataset, is_stored: bool) -> ForecastSource:
    """Load an open archive's labels and observations, so that no task has to."""
    labels = {name: archive[name].variable.compute() for name in archive.coords}
    archive = archive.assign_coords({n: v for n, v in labels.items() if n not in archive.dims})
    archive = archive.assign({name: archive[name].compute() for name in ("observed", "record")})
    return ForecastSource(name, archive, is_stored)


def one_variable(source: ForecastSource, variable: str) -> ForecastSource:
    """Select one variable of the traces, renamed to `volume`, with its `record` if it has one.

    Its gauges or reservoirs become the sites.
    """
    archive = source.forecasts
    if not holds_traces(archive):
        raise InputError(f"{source.name} holds no traces.")
    choices = [
        str(name) for name, values in archive.items() if {"month", "member"} <= set(values.dims)
    ]
    if variable not in choices:
        raise InputError(f"{source.name} has no '{variable}'. {suggestion(variable, choices)}")
    names = {variable: "volume", record_name(variable): "record", "in_training": "in_training"}
    kept = xr.Dataset(
        {new: archive[old] for old, new in names.items() if old in archive}, attrs=archive.attrs
    )
    first = archive[variable].dims[0]
    return replace(source, forecasts=kept if first == "site" else kept.rename({first: "site"}))


def observed_in(traces: xr.Dataset, month: str) -> xr.DataArray:
    """Return the (site, year) values observed in one month of the traces, such as Y2-04."""
    years_ahead, month_index = divmod(int(months_of([month])[0]), 12)
    record = traces["record"].isel(month_of_year=month_index, drop=True).reset_coords(drop=True)
    later = record.reindex(record_year=traces["year"].to_numpy() + years_ahead)
    return later.rename(record_year="year").assign_coords(year=traces["year"])


def monthly_sources(source: ForecastSource, variable: str) -> dict[str, ForecastSource]:
    """Split one variable of the traces into a set of forecasts for each month.

    A month's climatology is that calendar month in the fold's training years.
    """
    # Gauges, reservoirs and older archives have one status, which is 0 unless some site fell back.
    archive, source = source.forecasts, one_variable(source, variable)
    is_by_site = "site" in archive[variable].dims and "site_status" in archive
    status = archive["site_status" if is_by_site else "status"].variable.isel(member=0).compute()
    if "record" not in (traces := source.forecasts):
        raise InputError(f"{source.name} has no record of '{variable}' to score it against.")
    traces = traces.assign({name: traces[name].compute() for name in ("record", "in_training")})
    in_training = traces["in_training"].expand_dims(
        site=traces.sizes["site"], issue=traces.sizes["issue"]
    )
    sources = {}
    for month in traces["month"].to_numpy().tolist():
        month_index = int(months_of([month])[0] % 12)
        forecasts = traces.sel(month=month, drop=True).isel(month_of_year=month_index, drop=True)
        sources[month] = replace(
            source,
            forecasts=forecasts.assign(
                observed=observed_in(traces, month), in_training=in_training, status=status
            ),
        )
    return sources
