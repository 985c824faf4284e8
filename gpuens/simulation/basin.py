"""What traces are made from: the sites' monthly records, their network, and their index gauge."""

import hashlib
from dataclasses import dataclass
from graphlib import CycleError, TopologicalSorter

import numpy as np
import xarray as xr

from gpuens.backends.base import Floats, Integers
from gpuens.data.flows import flow_series, monthly_volumes
from gpuens.data.job import JobSpec, Traces
from gpuens.data.quality import Screen
from gpuens.data.tables import column_names
from gpuens.data.tables.read import read_table
from gpuens.data.units import VOLUME
from gpuens.errors import InputError, format_list, suggestion
from gpuens.simulation.reservoir_files import Network, flow_record, load_network, reservoir_record

INDEX_GAUGE = "index"
MAX_SITES = 500


@dataclass(frozen=True)
class Basin:
    """The monthly records of a river's sites, in kaf on (..., water year, month from October)."""

    sites: list[str]
    years: Integers
    intervening: Floats  # (site, year, month): the flow gained since the sites upstream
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


def read_basin(job: JobSpec, settings: Traces, records: xr.Dataset) -> tuple[Basin, dict[str, str]]:
    """Read what traces need beyond the job's `records`; also return those files' digests."""
    sites, years = records.indexes["site"].tolist(), records["year"].to_numpy()
    if len(sites) > MAX_SITES:
        raise InputError(f"Traces take up to {MAX_SITES} sites, and the job has {len(sites):,}.")
    kaf, digests, early_flows = VOLUME[records.attrs["units"]], {}, {}
    for issue, source in settings.early.items():
        table = read_table(source, column_names.ANY_LABEL)
        volumes = monthly_volumes(flow_series([table], "monthly", job), records, Screen())
        early_flows[issue] = kaf * volumes.to_numpy().swapaxes(1, 2)
        digests[source.name] = table.digest
    unregulated = np.empty((len(settings.unregulated), len(years), 12))
    for row, (name, gauge) in enumerate(settings.unregulated.items()):
        if gauge.site not in sites:
            raise InputError(
                f"[traces.unregulated.{name}]: no site '{gauge.site}'. "
                + suggestion(gauge.site, sites)
            )
        unregulated[row], digests[gauge.file.name] = flow_record(gauge.file, years)
    network, reservoir_records = None, {}
    if settings.reservoirs:
        network = load_network(settings.reservoirs)
        digests[settings.reservoirs.name] = hashlib.sha256(
            network.model_dump_json().encode()
        ).hexdigest()
        reservoir_records = _reservoir_records(network, years, digests)
        _check_inflows(network, [*settings.unregulated, *sites], str(settings.reservoirs))
    basin = Basin(
        sites=sites,
        years=years,
        intervening=kaf * records["monthly"].to_numpy().swapaxes(1, 2),
        drains=_drains(sites, records.attrs.get("downstream", {})),
        early_flows=early_flows,
        gauges={name: sites.index(gauge.site) for name, gauge in settings.unregulated.items()},
        unregulated=unregulated,
        network=network,
        reservoir_records=reservoir_records,
    )
    return basin, digests


def index_gauge(records: xr.Dataset) -> xr.Dataset:
    """Build the records of the index gauge: one site, the sum of all, with all their stations."""
    if any(np.ptp(records[edge].to_numpy()) for edge in ("season_start", "season_end")):
        raise InputError("For traces, every site must have the same season.")
    index = records.isel(site=[0]).assign_coords(site=[INDEX_GAUGE])
    index = index.drop_vars(["daily_flow", "site_station", "station_prior"], errors="ignore")
    for name in ("outcome", "monthly"):
        index[name] = index[name].copy(data=records[name].to_numpy().sum(axis=0, keepdims=True))
    if "site_station" in records:
        slots = np.arange(records.sizes["station"])[None]
        index = index.assign(
            site_station=(("site", "slot"), slots),
            station_prior=(("site", "slot"), 1.0 + 0 * slots),
        )
    return index


def _reservoir_records(
    network: Network, years: Integers, digests: dict[str, str]
) -> dict[str, Floats]:
    """Read the reservoirs' records, NaN for those with none, and add the files to `digests`."""
    keys = "storage", "elevation", "inflow", "release"
    history = {key: np.full((len(network.reservoirs), len(years), 12), np.nan) for key in keys}
    for row, reservoir in enumerate(network.reservoirs.values()):
        if reservoir.record:
            record, digests[reservoir.record.name] = reservoir_record(reservoir, years)
            for key in keys:
                history[key][row] = record[key]
    return history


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
