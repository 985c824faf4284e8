"""Monthly traces at every site and reservoir, from the index gauge's seasonal members."""

import math
from dataclasses import dataclass

import numpy as np

from gpuens.backends.base import Array, Backend, Floats, Integers
from gpuens.backends.random import key_for, philox, uniform
from gpuens.data.calendar import JANUARY, calendar_month, issue_month_position
from gpuens.models.ensemble import RunConfig, compute_block
from gpuens.models.variables import Status
from gpuens.predictors.inputs import Inputs
from gpuens.simulation import hmm
from gpuens.simulation.basin import Basin
from gpuens.simulation.disaggregation import draw_donors
from gpuens.simulation.hmm import draw_paths
from gpuens.simulation.reservoirs import OUTCOMES, operate, storage_at
from gpuens.simulation.trace_model import FIRST_YEAR_MONTHS, Donors, TraceModel

FLOWS = {
    "volume": ("site", "natural flow in the month"),
    "intervening": ("site", "natural flow gained since the sites upstream"),
    "unregulated": ("gauge", "unregulated flow in the month"),
}


def month_axis(issues: tuple[str, ...], months: int) -> Integers:
    return np.arange(issue_month_position(issues[0]), issue_month_position(issues[-1]) + months)


def place_counts(basin: Basin) -> dict[str, int]:
    """Of each variable that this basin has."""
    counts = {"volume": len(basin.sites), "intervening": len(basin.sites) * basin.has_network}
    counts["unregulated"] = len(basin.gauges)
    counts |= dict.fromkeys(OUTCOMES, len(basin.network.reservoirs) if basin.network else 0)
    return {name: count for name, count in counts.items() if count}


def initial_storage(basin: Basin, position: int, issue: str) -> list[float]:
    """On the issue's eve: as recorded, or else at the stated elevation. NaN with neither."""
    eve = 12 * position + issue_month_position(issue) - 1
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
            start = issue_month_position(issues[issue]) - axis[0]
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
        months = range(issue_month_position(issue), issue_month_position(issue) + self.months)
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
            from_january = int(calendar_month(months.start)) - 1
            traces |= operate(basin.network, backend, from_january, initial, inflows)
        return traces | {"donor": segments[0].donor}


@dataclass(frozen=True)
class Segment:
    """Some months of every trace: its donor's base + its total × its donor's shares."""

    months: range
    base: Floats  # (site, month, donor)
    shares: Floats
    donor: Array  # (trace,)
    total: Array


def out_years(months: range) -> int:
    return max(0, math.ceil((months.stop - FIRST_YEAR_MONTHS) / 12))


def draw_segments(
    backend: Backend,
    trace_model: TraceModel,
    seasonal: Array,
    chances: Array,
    months: range,
    supplied: Floats,
) -> list[Segment]:
    """From members (trace,), and uniform numbers (3, year, trace) for the first and the out years.

    `supplied` (site, month) stands in for the months before the season, where it has a value.
    """
    first = trace_model.first_year
    donor = draw_donors(backend, seasonal, first.totals, chances[0, 0, :])
    base = first.base.copy()
    early = base[:, : supplied.shape[1]]
    np.copyto(early, supplied[..., None], where=~np.isnan(supplied[..., None]))
    segments = [_segment(0, Donors(first.totals, base, first.shares), donor, seasonal, months)]
    if out_years(months):
        annual = _annual_totals(backend, trace_model, seasonal, donor, chances)
        for year, total in enumerate(backend.xp.unstack(annual)):
            donor = draw_donors(
                backend, total, trace_model.out_years.totals, chances[0, year + 1, :]
            )
            segments.append(
                _segment(FIRST_YEAR_MONTHS + 12 * year, trace_model.out_years, donor, total, months)
            )
    return segments


def _segment(start: int, donors: Donors, donor: Array, total: Array, wanted: range) -> Segment:
    months = range(max(start, wanted.start), min(start + donors.base.shape[1], wanted.stop))
    own = slice(months.start - start, months.stop - start)
    return Segment(months, donors.base[:, own], donors.shares[:, own], donor, total)


def _annual_totals(
    backend: Backend, trace_model: TraceModel, seasonal: Array, donor: Array, chances: Array
) -> Array:
    """(out year, trace). Each trace's own first year tells which state it is likely to be in."""
    xp, upload, model = backend.xp, backend.to_device, trace_model.model
    rest = trace_model.first_year.base[:, JANUARY:].sum(axis=(0, 1))
    this_year = xp.maximum(
        seasonal + xp.take(upload(rest), donor), 1e-6 * float(np.abs(model.means).max())
    )
    terms = upload(hmm.log_density_terms(model.family, model.means, model.deviations)[..., None])
    statistic = xp.log(this_year) if model.family == "gamma" else this_year * this_year
    weight = (
        upload(np.log(trace_model.prior + 1e-300)[:, None])
        + terms[0, ...]
        + terms[1, ...] * this_year
        + terms[2, ...] * statistic
    )
    weight = xp.exp(weight - xp.max(weight, axis=0))
    following = xp.sum(weight[:, None, :] * upload(model.transition[..., None]), axis=0) / xp.sum(
        weight, axis=0
    )
    shift, factor = trace_model.correction
    drawn = shift + factor * draw_paths(
        backend, model, following, chances[1, 1:, :], chances[2, 1:, :]
    )
    # A basin whose years have all been positive has no negative one.
    return xp.maximum(drawn, 0.0) if np.nanmin(model.series) >= 0 else drawn


def monthly_flows(
    backend: Backend, basin: Basin, trace_model: TraceModel, segments: list[Segment], kind: str
) -> Array:
    """(place, month, trace) in float32: "intervening", whole "volume", or "unregulated".

    The last two are linear in the first, so they are worked out on the donors, not on each trace.
    """
    xp, upload = backend.xp, backend.to_device

    def of_donors(table: Floats, segment: Segment) -> Array:
        return xp.take(upload(table.astype(np.float32)), segment.donor, axis=1)

    places = len(basin.gauges if kind == "unregulated" else basin.sites)
    first, end, donor = segments[0].months.start, segments[-1].months.stop, segments[0].donor
    result = xp.empty((places, end - first, donor.shape[0]), dtype=xp.float32, device=donor.device)
    for segment in segments:
        base, shares = segment.base, segment.shares
        if kind != "intervening":
            base, shares = basin.accumulated(base), basin.accumulated(shares)
        if kind == "unregulated":
            sites = list(basin.gauges.values())
            intercept, slope = trace_model.regression[:, :, np.array(segment.months) % 12, None]
            base, shares = intercept + slope * base[sites], slope * shares[sites]
        total = xp.astype(segment.total, xp.float32)
        for own, month in enumerate(segment.months):
            # Under "proportion", a month has only one of the two.
            if shares[:, own].any():
                values = of_donors(shares[:, own], segment)
                values *= total
                if base[:, own].any():
                    values += of_donors(base[:, own], segment)
            else:
                values = of_donors(base[:, own], segment)
            result[:, month - first, :] = values
    return result
