"""What traces are made from: the sites' monthly records, their network, and their index gauge."""

import hashlib
import logging
from collections.abc import Iterable
from dataclasses import dataclass
from graphlib import CycleError, TopologicalSorter
from itertools import chain

import numpy as np
import xarray as xr

from gpuens.backends.base import Booleans, Floats, Integers
from gpuens.data.calendar import month_position
from gpuens.data.files import warn_of_unused_settings
from gpuens.data.flows import flow_series, monthly_volumes
from gpuens.data.job import JobSpec, Traces
from gpuens.data.quality.outcomes import FOLD_VARIABLES
from gpuens.data.quality.screen import Screen
from gpuens.data.sites import PLACE_COLUMNS
from gpuens.data.tables import column_names
from gpuens.data.tables.read import read_table
from gpuens.data.tables.table import Table
from gpuens.data.tables.years import warn_of_assumed_dates
from gpuens.data.units import VOLUME
from gpuens.errors import InputError, format_count, format_list, suggestion
from gpuens.simulation.reservoir_files import Network, flow_record, load_network, reservoir_record

INDEX_GAUGE = "index"
SEASON_EDGES = ("season_start", "season_end")
MAX_SITES = 500

log = logging.getLogger(__name__)


@dataclass(frozen=True)
class Basin:
    """The monthly records of a river's sites, in kaf on (..., water year, month from October)."""

    sites: list[str]
    years: Integers
    intervening: Floats  # (site, year, month): the flow gained since the sites upstream
    in_season: Booleans  # (site, month)
    drains: Floats  # (site, site): 1 where the second's flow passes the first
    early_flows: dict[str, Floats]  # the user's forecasts by issue date, shaped as `intervening`
    gauges: dict[str, int]  # each unregulated flow's site
    unregulated: Floats  # (gauge, year, month)
    network: Network | None  # of reservoirs
    reservoir_records: dict[str, Floats]  # each (reservoir, year, month)

    @property
    def has_network(self) -> bool:
        """Whether any site drains to another."""
        return bool(self.drains.sum() > len(self.sites))

    def accumulated(self, intervening: Floats) -> Floats:
        """Sum intervening flows (site, ...) down the river. A gap spreads only downstream."""
        return np.stack([intervening[row > 0].sum(axis=0) for row in self.drains])


def read_basin(
    job: JobSpec, settings: Traces, records: xr.Dataset
) -> tuple[Basin, dict[str, str], dict[str, list[Table]]]:
    """Read what traces need beyond the job's `records`. Also return the digests and tables."""
    sites, years = records.indexes["site"].tolist(), records["year"].to_numpy()
    if len(sites) > MAX_SITES:
        raise InputError(f"Traces take up to {MAX_SITES} sites, and the job has {len(sites):,}.")
    kaf, early_flows = VOLUME[records.attrs["units"]], {}
    tables: dict[str, list[Table]] = {"traces.early": [], "traces.unregulated": []}
    for issue, source in settings.early.items():
        table = read_table(source, column_names.ANY_LABEL)
        screen = Screen()
        volumes = monthly_volumes(flow_series([table], "monthly", job), records, screen)
        screen.log_counts()
        warn_of_assumed_dates([table])
        early_flows[issue] = kaf * volumes.to_numpy().swapaxes(1, 2)
        warn_of_unused_settings(source)
        tables["traces.early"].append(table)
    unregulated = np.empty((len(settings.unregulated), len(years), 12))
    for row, (name, gauge) in enumerate(settings.unregulated.items()):
        if gauge.site not in sites:
            raise InputError(
                f"[traces.unregulated.{name}]: no site '{gauge.site}'. "
                + suggestion(gauge.site, sites)
            )
        unregulated[row], table = flow_record(gauge.file, years)
        tables["traces.unregulated"].append(table)
    digests = {table.source.name: table.digest for table in chain(*tables.values())}
    network, reservoir_records = None, dict[str, Floats]()
    if settings.reservoirs:
        network = load_network(settings.reservoirs)
        digests[settings.reservoirs.name] = hashlib.sha256(
            network.model_dump_json().encode()
        ).hexdigest()
        reservoir_records, tables["traces.reservoirs"] = _reservoir_records(network, years)
        digests |= {table.source.name: table.digest for table in tables["traces.reservoirs"]}
        _check_inflows(network, [*settings.unregulated, *sites], str(settings.reservoirs))
    first, last = (month_position(records[edge])[:, None] for edge in SEASON_EDGES)
    basin = Basin(
        sites=sites,
        years=years,
        intervening=kaf * records["monthly"].to_numpy().swapaxes(1, 2),
        in_season=(np.arange(12) >= first) & (np.arange(12) <= last),
        drains=_drains(sites, records.attrs.get("downstream", {})),
        early_flows=early_flows,
        gauges={name: sites.index(gauge.site) for name, gauge in settings.unregulated.items()},
        unregulated=unregulated,
        network=network,
        reservoir_records=reservoir_records,
    )
    return basin, digests, tables


def index_gauge(records: xr.Dataset, series: Iterable[str]) -> xr.Dataset:
    """Build the records of the index gauge: the sum of the sites, with all of their stations.

    Each of the job's `series` is its mean over the sites that have it, with all of their gaps.
    """
    if any(np.ptp(records[edge].to_numpy()) for edge in SEASON_EDGES):
        raise InputError("[traces] index_gauge: every site must have the same season.")
    index = records.isel(site=[0]).assign_coords(site=[INDEX_GAUGE])
    index = index.drop_vars(
        ["daily_flow", "site_station", "station_prior", *FOLD_VARIABLES], errors="ignore"
    )
    for name in ("outcome", "monthly"):
        index[name] = index[name].copy(data=records[name].to_numpy().sum(axis=0, keepdims=True))
    for name in (f"series {name}" for name in series):
        has_it = records[name].notnull().any(["issue", "year"])
        if has_it.any():
            index[name] = records[name][has_it].mean("site", skipna=False, keepdims=True).variable
    for name in PLACE_COLUMNS.keys() & records.keys():  # which choose the region's gauges
        index[name] = records[name].mean("site", keepdims=True).variable
    if "site_station" in records:
        links, prior = _all_stations(records)
        index = _with_stations(index, links[None], prior[None])
    return index


def with_shared_stations(records: xr.Dataset) -> xr.Dataset:
    """Give each site that has no station those of all the others.

    A forecast that knew nothing of the snow would blur that of every site downstream.
    """
    if "site_station" not in records:
        return records
    has_none = (records["site_station"].to_numpy() < 0).all(axis=1)
    if has_none.all() or not has_none.any():
        return records
    log.warning(
        f"The other sites' stations stand in for {format_count(int(has_none.sum()), 'site')} with "
        f"none: {format_list(records['site'].to_numpy()[has_none].tolist())}."
    )
    shared, shared_prior = _all_stations(records)
    padding = (0, 0), (0, max(0, len(shared) - records.sizes["slot"]))
    station = np.pad(records["site_station"].to_numpy(), padding, constant_values=-1)
    prior = np.pad(records["station_prior"].to_numpy(), padding)
    station[has_none, : len(shared)], prior[has_none, : len(shared)] = shared, shared_prior
    return _with_stations(records, station, prior)


def _all_stations(records: xr.Dataset) -> tuple[Integers, Floats]:
    """List the stations of any site, each with the highest prior weight that a site gives it."""
    links, weights = (records[name].to_numpy() for name in ("site_station", "station_prior"))
    stations, position = np.unique(links[links >= 0], return_inverse=True)
    prior = np.zeros(len(stations))
    np.maximum.at(prior, position, weights[links >= 0])
    return stations, prior


def _with_stations(records: xr.Dataset, station: Integers, prior: Floats) -> xr.Dataset:
    links = {"site_station": station, "station_prior": prior}
    return records.drop_vars(list(links), errors="ignore").assign(
        {name: (("site", "slot"), values) for name, values in links.items()}
    )


def _reservoir_records(network: Network, years: Integers) -> tuple[dict[str, Floats], list[Table]]:
    """Read the reservoirs' records, NaN for those with none. Also return the tables."""
    keys = "storage", "elevation", "inflow", "release"
    history = {key: np.full((len(network.reservoirs), len(years), 12), np.nan) for key in keys}
    tables = []
    for row, reservoir in enumerate(network.reservoirs.values()):
        if reservoir.record:
            record, table = reservoir_record(reservoir, years)
            tables.append(table)
            for key in keys:
                history[key][row] = record[key]
    return history, tables


def _check_inflows(network: Network, flows: list[str], file: str) -> None:
    for name, reservoir in network.reservoirs.items():
        if reservoir.inflow not in flows:
            hint = suggestion(reservoir.inflow, flows)
            raise InputError(
                f"{file}: the traces have no flow '{reservoir.inflow}' for {name}. {hint}"
            )


def _drains(sites: list[str], downstream: dict[str, str]) -> Floats:
    """Build `Basin.drains` from each site's next site downstream."""
    for site, below in downstream.items():
        if below not in sites:
            raise InputError(
                f"Site {site} drains to '{below}', which is not a site. {suggestion(below, sites)}"
            )
    try:
        order = list(
            TopologicalSorter({site: [below] for site, below in downstream.items()}).static_order()
        )
    except CycleError as error:
        raise InputError(f"The sites drain in a circle: {format_list(error.args[1])}.") from None
    drains = np.eye(len(sites))
    for site in order:  # from the outlets upstream
        if site in downstream:
            drains[:, sites.index(site)] += drains[:, sites.index(downstream[site])]
    return drains
