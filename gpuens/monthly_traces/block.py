"""One task's traces: some members of some years, at every site and reservoir."""

from dataclasses import dataclass

import numpy as np

from gpuens.backends.base import Array, Backend, Floats, Integers
from gpuens.backends.random import key_for, philox, uniform
from gpuens.data.calendar import first_month
from gpuens.models.ensemble import RunConfig, compute_block
from gpuens.models.variables import Status
from gpuens.monthly_traces.assembly import draw_segments, monthly_flows, out_years
from gpuens.monthly_traces.basin import Basin
from gpuens.monthly_traces.learning import TraceModel
from gpuens.predictors.inputs import Inputs
from gpuens.reservoirs.balance import OUTCOMES, operate, storage_at

FLOWS = {
    "volume": ("site", "natural flow in the month"),
    "intervening": ("site", "natural flow gained since the sites upstream"),
    "unregulated": ("gauge", "unregulated flow in the month"),
}


def month_axis(issues: tuple[str, ...], months: int) -> Integers:
    return np.arange(first_month(issues[0]), first_month(issues[-1]) + months)


def place_counts(basin: Basin) -> dict[str, int]:
    """Of each variable that this basin has."""
    counts = {"volume": len(basin.sites), "intervening": len(basin.sites) * basin.has_network}
    counts["unregulated"] = len(basin.gauges)
    counts |= dict.fromkeys(OUTCOMES, len(basin.network.reservoirs) if basin.network else 0)
    return {name: count for name, count in counts.items() if count}


def initial_storage(basin: Basin, position: int, issue: str) -> list[float]:
    """On the issue's eve: as recorded, or else at the stated elevation. NaN with neither."""
    eve = 12 * position + first_month(issue) - 1
    storage = []
    for row, reservoir in enumerate(basin.network.reservoirs.values() if basin.network else ()):
        recorded = basin.reservoir_records["storage"][row].ravel()[eve] if eve >= 0 else np.nan
        stated = (
            np.nan
            if (level := reservoir.initial_elevation) is None
            else storage_at(reservoir, level)
        )
        storage.append(float(stated if np.isnan(recorded) else recorded))
    return storage


@dataclass(frozen=True)
class TraceBlock:
    index: Inputs  # of the index gauge
    config: RunConfig
    kaf: float  # in one unit of the index gauge's
    basin: Basin
    trace_model: list[TraceModel]  # of each of the block's years
    months: int
    season_start: int  # from October
    years: slice
    members: slice

    def compute(self, backend: Backend) -> dict[str, np.ndarray]:
        """Each (place, issue, year, month, member), NaN outside a trace's own months."""
        issues, axis = self.index.issues, month_axis(self.index.issues, self.months)
        seasonal = compute_block(self.index, self.years, self.config, backend)
        members = self.kaf * seasonal["volume"][0, ..., self.members].astype(np.float64)
        shape = (len(issues), len(self.trace_model), len(axis), members.shape[-1])
        variables = {
            name: np.full((count, *shape), np.nan, np.float32)
            for name, count in place_counts(self.basin).items()
        }
        variables["index_volume"] = members.astype(np.float32)
        variables["donor_year"] = np.zeros(members.shape, np.int16)
        variables["status"] = np.repeat(seasonal["status"][0, ..., None], shape[-1], axis=-1)
        for issue, year in np.ndindex(*shape[:2]):
            if variables["status"][issue, year, 0] == Status.MISSING_TOO_FEW_YEARS:
                continue
            start = first_month(issues[issue]) - axis[0]
            traces = self.one_forecast(backend, issues[issue], year, members[issue, year])
            variables["donor_year"][issue, year] = self.trace_model[year].donor_years[
                backend.to_host(traces.pop("donor"))
            ]
            for name, values in traces.items():
                variables[name][:, issue, year, start : start + self.months] = backend.to_host(
                    values
                )
        return variables

    def one_forecast(
        self, backend: Backend, issue: str, year: int, members: Floats
    ) -> dict[str, Array]:
        xp, basin, trace_model = backend.xp, self.basin, self.trace_model[year]
        position = self.config.forecast_years.start + self.years.start + year
        months = range(first_month(issue), first_month(issue) + self.months)
        counter = (
            np.arange(self.members.start, self.members.stop),
            basin.years[position],
            months.start,
            np.arange(1 + out_years(months))[:, None],
        )
        chances = uniform(
            np.stack(philox(counter, list(key_for(self.config.settings.seed, "traces")))[:3])
        )
        supplied = basin.supplied.get(issue, np.empty((len(basin.sites), len(basin.years), 0)))
        segments = draw_segments(
            backend,
            trace_model,
            backend.to_device(members),
            backend.to_device(chances),
            months,
            supplied[:, position, : self.season_start],
        )
        kinds = [kind for kind in place_counts(basin) if kind in FLOWS]
        traces = {
            kind: monthly_flows(backend, basin, trace_model, segments, kind) for kind in kinds
        }
        if basin.network:
            named = {site: ("volume", row) for row, site in enumerate(basin.sites)}
            named |= {gauge: ("unregulated", row) for row, gauge in enumerate(basin.gauges)}
            inflows = {
                reservoir.inflow: xp.astype(traces[kind][row, ...], xp.float64)
                for reservoir in basin.network.reservoirs.values()
                for kind, row in [named[reservoir.inflow]]
            }
            initial = initial_storage(basin, position, issue)
            traces |= operate(basin.network, backend, (months.start + 9) % 12, initial, inflows)
        return traces | {"donor": segments[0].donor}
