"""Open archives, traces and external forecasts alike: as forecasts with their observations."""

import logging
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import partial
from os import PathLike
from pathlib import Path
from typing import Any, Self, TypeVar

import numpy as np
import pyarrow as pa
import pyarrow.parquet as pq
import xarray as xr

from gpuens.archive.layout import record_name
from gpuens.archive.read import Labels, Years, forecast_values, open_archive, select, site_batches
from gpuens.archive.store import is_url
from gpuens.data.calendar import months_of
from gpuens.data.external_forecasts import read_forecasts
from gpuens.data.files import TableSource
from gpuens.data.flows import UNNAMED_SITE
from gpuens.data.observations import read_observations
from gpuens.data.seasons import (
    EDGES,
    Seasons,
    season_axes,
    seasons_of,
    stated_seasons,
)
from gpuens.data.sites import FEET, METRES, site_records
from gpuens.data.tables.column_names import ANY_SITE
from gpuens.data.tables.identifiers import check_leading_zeros
from gpuens.data.tables.read import read_table
from gpuens.data.units import UNKNOWN, VOLUME, known_unit
from gpuens.errors import InputError, format_count, format_list, suggestion
from gpuens.runs.cluster import Cluster, check_workers
from gpuens.verification.agreement import (
    check_like_own_record,
    check_seasons,
    is_credible,
    season_clash,
)
from gpuens.verification.cases import CASE_DIMENSIONS

TARGET_PURPOSE = "chooses the column of a table given as --observed"

Location = str | PathLike[str] | xr.Dataset
Result = TypeVar("Result")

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
    if "elevation" in by:
        table.require(*FEET, *METRES)
    elif observed is None or not any(seasons.values()):
        warn_unused(
            "--site-table", "gives elevations for --by elevation, and seasons for --observed"
        )
    return records.assign_coords(season_axes(seasons)).assign_attrs(name=str(path))


def warn_unused(option: str, purpose: str) -> None:
    """Say that an option, which can do no harm, does nothing with these inputs."""
    log.warning(f"{option} has no effect here. It {purpose}.")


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


def open_record(
    location: Location, target: str | None, seasons: Seasons | None = None
) -> xr.DataArray:
    """Read observations on (site, record_year) from a table or an archive, named after it.

    A table of months or days is summed over the `seasons`, unless it states its own.
    """
    if not (isinstance(location, xr.Dataset) or is_url(location) or Path(location).is_dir()):
        return read_observations(TableSource.parse(location), target, seasons).rename(str(location))
    if target is not None:
        warn_unused("--target", TARGET_PURPOSE)
    source = open_archive_source(location, needs_forecasts=False)
    return source.forecasts["record"].rename(source.name)


def forecast_seasons(sources: Sequence[ForecastSource], table: xr.Dataset | None) -> Seasons:
    """Give each site the season of the first set that states one, or else the table of sites'."""
    stated = [seasons_of(source.forecasts) for source in sources]
    listed = {} if table is None else seasons_of(table)
    sites = [site for seasons in stated for site in seasons]
    if set(sites) == {UNNAMED_SITE}:  # it may prove to be any of the table's
        sites += listed
    return {
        site: next(filter(None, (seasons.get(site) for seasons in (*stated, listed))), None)
        for site in sites
    }


def ready_to_score(
    source: ForecastSource, observed: Location | None, target: str | None, table: xr.Dataset | None
) -> ForecastSource:
    """Attach the `observed` volumes of the forecasts' seasons, and a `table` of sites."""
    if observed is not None:
        record = open_record(observed, target, forecast_seasons([source], table))
        return with_observations(source, record, table)
    if target is not None and source.is_archive:
        warn_unused("--target", TARGET_PURPOSE)
    return with_observations(source, None, table)


def with_observations(
    source: ForecastSource, record: xr.DataArray | None, table: xr.Dataset | None = None
) -> ForecastSource:
    """Attach the observations in `record`, matching their sites and units to the forecasts'.

    An archive needs none. If given some, it still keeps its own `record`, which is the climatology
    that its folds knew. A `table` of sites is attached too.
    """
    if record is None:
        if not source.is_archive:
            raise InputError(f"{source.name}: give the observed volumes too, with --observed.")
        return source.with_sites(table)
    forecasts, record = _with_sites_matched(source, record, table)
    forecasts = replace(source, forecasts=forecasts).with_sites(table).forecasts
    if "summed" in record.attrs:
        forecasts = forecasts.assign_attrs(summed=record.attrs["summed"])
    if source.is_archive:
        record = in_units_of_archive(record, source)
    check_seasons(forecasts, source.name, record)
    if source.is_archive:
        check_like_own_record(forecasts, source.name, record)
    else:
        forecasts = _in_units_of(record, forecasts, source)
    observed = record.rename(record_year="year").reindex(year=forecasts["year"].to_numpy())
    forecasts = forecasts.assign(observed=observed.reset_coords(drop=True))
    if not source.is_archive:
        forecasts = forecasts.assign(record=record.drop_vars(EDGES, errors="ignore"))
    return replace(source, forecasts=forecasts)


def in_units_of_archive(record: xr.DataArray, archive: ForecastSource) -> xr.DataArray:
    """Convert a record to an archive's unit, if both state theirs."""
    if UNKNOWN in (archive.units, record.attrs["units"]):
        return record
    return record * unit_factor(record.attrs["units"], archive.units, str(record.name))


def unit_factor(unit: str, wanted: str, name: str) -> float:
    """Return the factor that converts `unit` to `wanted`. `name` is for the message."""
    if unit == wanted:
        return 1.0
    if unit not in VOLUME or wanted not in VOLUME:
        raise InputError(f"{name}: its unit, {unit}, does not convert to {wanted}.")
    return VOLUME[unit] / VOLUME[wanted]


def _with_sites_matched(
    source: ForecastSource, record: xr.DataArray, table: xr.Dataset | None
) -> tuple[xr.Dataset, xr.DataArray]:
    """Put the record on the forecasts' sites. A lone site with no ID matches the other's."""
    forecasts = source.forecasts
    sites, known = forecasts.indexes["site"], record.indexes["site"]
    if UNNAMED_SITE in (sites[0], known[0]):
        if len(sites) > 1 or len(known) > 1:
            name, other = source.name, str(record.name)
            if sites[0] != UNNAMED_SITE:
                name, other = other, name
            raise InputError(
                f"{name}: no column 'site_id', but {other} has several sites: "
                f"{format_list(sites if len(sites) > 1 else known, 4)}. "
                "If those are its columns, choose one with --target."
            )
        lone = [sites[0] or known[0] or lone_site_name([source], table)]
        return forecasts.assign_coords(site=lone), record.assign_coords(site=lone)
    check_leading_zeros(sites, source.name, known, str(record.name))
    absent = sites.difference(known)
    if len(absent) == len(sites):
        raise InputError(
            f"{record.name} has none of the sites of {source.name}: {format_list(sites, 4)}."
        )
    if len(absent):
        log.warning(
            f"{record.name}: no rows for {format_count(len(absent), 'site')}: "
            f"{format_list(absent)}."
        )
    return forecasts, record.reindex(site=sites)


def lone_site_name(sources: Sequence[ForecastSource], table: xr.Dataset | None) -> str:
    """Name a site that has no ID: as the one site of a set or table, or after the first file."""
    listings = [source.forecasts for source in sources] + ([] if table is None else [table])
    names = (str(each.indexes["site"][0]) for each in listings if each.sizes["site"] == 1)
    return next(filter(None, names), Path(sources[0].name).stem)


def _in_units_of(record: xr.DataArray, forecasts: xr.Dataset, source: ForecastSource) -> xr.Dataset:
    """Convert external forecasts to the record's unit, and check that they are of its size."""
    values, wanted = forecast_values(forecasts), record.attrs["units"]
    if are_stated := UNKNOWN not in (source.units, wanted):  # the Rodeo's format states no unit
        values = values * unit_factor(source.units, wanted, source.name)
    typical = [
        abs(volumes).mean(set(volumes.dims) - {"site"}).to_series() for volumes in (values, record)
    ]
    ratios = (typical[0] / typical[1]).replace([0, np.inf], np.nan).dropna()
    if not is_credible(ratio := ratios.median() if len(ratios) else 1):
        fault = f"{source.name} is about {ratio:.2g} times the volumes in {record.name}."
        if not are_stated:
            raise InputError(
                f"{fault} End the columns' names with their units, as in 'volume_50_af'."
            )
        log.warning(f"{fault} Check the units that the two state.")
    wanted = source.units if wanted == UNKNOWN else wanted
    attributes = forecast_values(forecasts).attrs | {"units": wanted}
    return forecasts.assign({values.name: values.assign_attrs(attributes)})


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


def site_volumes(
    observed: Location, site: str | None, target: str | None, min_years: int
) -> xr.DataArray:
    """Read one site's volumes, on each `record_year` from its first to its last; gaps are NaN."""
    record = open_record(observed, target)
    name = str(record.name)
    record = select(record.to_dataset(), name, site, None, None)[name]
    if len(sites := record.indexes["site"]) > 1:
        raise InputError(f"{name} has several sites. Choose with --site: {format_list(sites, 4)}.")
    volume = record.isel(site=0).dropna("record_year")
    if len(volume) < min_years:
        raise InputError(f"{name}: {len(volume)} years are too few; it takes {min_years}.")
    years = volume.indexes["record_year"]
    return volume.reindex(record_year=range(years[0], years[-1] + 1))


@dataclass(frozen=True)
class WorkerPool:
    """Where batches of sites are computed: in this process, on local workers or on a scheduler."""

    count: int | None = None
    scheduler: str | None = None

    def __post_init__(self) -> None:
        check_workers(self.count, self.scheduler)

    def map_sites(
        self,
        function: Callable[..., Result],
        sources: Sequence[ForecastSource],
        batches: Sequence[slice] = (),
    ) -> list[Result]:
        """Call `function(*forecasts)` on each batch of sites, and return the results in order.

        The sources must have the same sites. A task is sent where its forecasts are stored, and not
        their values. Forecasts in memory are scored in this process unless workers were asked for.
        By default the `batches` cover all of the sites.
        """
        batches = batches or max((site_batches(source.forecasts) for source in sources), key=len)
        is_stored = any(source.is_stored for source in sources)
        tasks = (
            (number, [source.forecasts.isel(site=sites) for source in sources])
            for number, sites in enumerate(batches)
        )
        workers = self.count if is_stored else (self.count or 0)
        with Cluster(workers, self.scheduler) as cluster:
            cluster.prepare(len(batches))
            results = dict(cluster.run(partial(_numbered, function), tasks))
        return [results[number] for number in range(len(batches))]


def _numbered(
    function: Callable[..., Result], task: tuple[int, list[xr.Dataset]]
) -> tuple[int, Result]:
    return task[0], function(*task[1])
