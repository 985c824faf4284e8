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
from gpuens.simulation.basin import Basin
from gpuens.simulation.disaggregation import draw_donors
from gpuens.simulation.hmm import draw_paths, log_density_terms
from gpuens.simulation.reservoirs import OUTCOMES, operate, storage_at
from gpuens.simulation.trace_model import FIRST_YEAR_MONTHS, Donors, TraceModel

FLOWS = {  # each variable's dimension and long name
    "volume": ("site", "natural flow in the month"),
    "intervening": ("site", "natural flow gained since the sites upstream"),
    "unregulated": ("gauge", "unregulated flow in the month"),
}


@dataclass(frozen=True)
class TraceBlock:
    """One task's traces: every site, for some of the years and members."""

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
        """Forecast the index gauge, and make a trace of each member.

        Flows and reservoirs are on (place, issue, year, month, member), NaN outside a trace's own
        months. `index_volume`, `donor_year` and `status` are on (issue, year, member).
        """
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
            donor = backend.to_host(traces.pop("donor"))
            variables["donor_year"][issue, year] = self.trace_model[year].donor_years[donor]
            months = slice(start, start + self.months)
            for name, values in traces.items():
                variables[name][:, issue, year, months] = backend.to_host(values)
        return variables

    def one_forecast(
        self, backend: Backend, issue: str, year: int, members: Floats
    ) -> dict[str, Array]:
        """Make the traces of one issue date and `year` of the block, from its seasonal members.

        Each variable is on (place, month, trace), and `donor` (trace,) is the first year's.
        """
        xp, upload = backend.xp, backend.to_device
        basin, trace_model = self.basin, self.trace_model[year]
        position = self.config.forecast_years.start + self.years.start + year
        months = range(issue_month_position(issue), issue_month_position(issue) + self.months)
        counter = (
            np.arange(self.members.start, self.members.stop),
            basin.years[position],
            months.start,
            np.arange(1 + _out_year_count(months))[:, None],
        )
        key = list(key_for(self.config.settings.seed, "traces"))
        uniforms = uniform(np.stack(philox(counter, key)[:3]))
        early_flows = np.empty((len(basin.sites), 0))
        if issue in basin.early_flows:
            early_flows = basin.early_flows[issue][:, position, : self.season_start]
        segments = _draw_segments(
            backend, trace_model, upload(members), upload(uniforms), months, early_flows
        )
        traces = {
            kind: _monthly_flows(backend, basin, trace_model, segments, kind)
            for kind in place_counts(basin)
            if kind in FLOWS
        }
        if basin.network:
            rows = {site: ("volume", row) for row, site in enumerate(basin.sites)}
            rows |= {gauge: ("unregulated", row) for row, gauge in enumerate(basin.gauges)}
            inflows = {}
            for reservoir in basin.network.reservoirs.values():
                kind, row = rows[reservoir.inflow]
                inflows[reservoir.inflow] = xp.astype(traces[kind][row, ...], xp.float64)
            initial = initial_storage(basin, position, issue)
            from_january = int(calendar_month(months.start)) - 1
            traces |= operate(basin.network, backend, from_january, initial, inflows)
        return traces | {"donor": segments[0].donor}


def month_axis(issues: tuple[str, ...], months: int) -> Integers:
    """List the months, counted from October, that traces from any of the `issues` cover."""
    return np.arange(issue_month_position(issues[0]), issue_month_position(issues[-1]) + months)


def place_counts(basin: Basin) -> dict[str, int]:
    """Count the sites, gauges or reservoirs of each variable that this basin's traces have."""
    counts = {
        "volume": len(basin.sites),
        "intervening": len(basin.sites) if basin.has_network else 0,
        "unregulated": len(basin.gauges),
        **dict.fromkeys(OUTCOMES, len(basin.network.reservoirs) if basin.network else 0),
    }
    return {name: count for name, count in counts.items() if count}


def initial_storage(basin: Basin, position: int, issue: str) -> list[float]:
    """Return each reservoir's storage on the eve of `issue`, in the year at `position`.

    It is the recorded storage, or else that at the stated initial elevation, or else NaN.
    """
    eve = 12 * position + issue_month_position(issue) - 1
    storages = []
    for row, reservoir in enumerate(basin.network.reservoirs.values() if basin.network else ()):
        storage = basin.reservoir_records["storage"][row].ravel()[eve] if eve >= 0 else np.nan
        if np.isnan(storage) and reservoir.initial_elevation is not None:
            storage = storage_at(reservoir, reservoir.initial_elevation)
        storages.append(float(storage))
    return storages


@dataclass(frozen=True)
class Segment:
    """Some months of every trace: its donor's base + its total × its donor's shares."""

    months: range
    base: Floats  # (site, month, donor)
    shares: Floats
    donor: Array  # (trace,)
    total: Array


def _out_year_count(months: range) -> int:
    """Count the calendar years after the first that these months reach into."""
    return max(0, math.ceil((months.stop - FIRST_YEAR_MONTHS) / 12))


def _draw_segments(
    backend: Backend,
    trace_model: TraceModel,
    seasonal: Array,
    uniforms: Array,
    months: range,
    early_flows: Floats,
) -> list[Segment]:
    """Draw a segment for the first year, from the `seasonal` members, and one for each out year.

    `uniforms` is (3, year, trace): for the donors, the hidden states and the yearly totals.
    `early_flows` (site, month) replaces the months before the season, where it has a value.
    """
    first, later = trace_model.first_year, trace_model.out_years
    donor = draw_donors(backend, seasonal, first.totals, uniforms[0, 0, :])
    base = first.base.copy()
    early = early_flows[..., None]
    np.copyto(base[:, : early.shape[1]], early, where=~np.isnan(early))
    segments = [_segment(0, Donors(first.totals, base, first.shares), donor, seasonal, months)]
    if _out_year_count(months):
        annual = _annual_totals(backend, trace_model, seasonal, donor, uniforms)
        for year, total in enumerate(backend.xp.unstack(annual)):
            donor = draw_donors(backend, total, later.totals, uniforms[0, year + 1, :])
            segments.append(_segment(FIRST_YEAR_MONTHS + 12 * year, later, donor, total, months))
    return segments


def _segment(start: int, donors: Donors, donor: Array, total: Array, wanted: range) -> Segment:
    """Cut the donors' months, which begin at `start`, to those that are `wanted`."""
    months = range(max(start, wanted.start), min(start + donors.base.shape[1], wanted.stop))
    columns = slice(months.start - start, months.stop - start)
    return Segment(months, donors.base[:, columns], donors.shares[:, columns], donor, total)


def _annual_totals(
    backend: Backend, trace_model: TraceModel, seasonal: Array, donor: Array, uniforms: Array
) -> Array:
    """Draw the totals (out year, trace), going on from each trace's own first calendar year."""
    xp, upload, model = backend.xp, backend.to_device, trace_model.model
    outside_season = trace_model.first_year.base[:, JANUARY:].sum(axis=(0, 1))
    floor = 1e-6 * float(np.abs(model.means).max())  # the gamma family takes a logarithm
    first_total = xp.maximum(seasonal + xp.take(upload(outside_season), donor), floor)

    # Bayes' rule gives that year's state, and one transition the next year's: (state, trace).
    terms = upload(log_density_terms(model.family, model.means, model.deviations)[..., None])
    statistic = xp.log(first_total) if model.family == "gamma" else first_total * first_total
    log_posterior = (
        upload(np.log(trace_model.prior + 1e-300)[:, None])
        + terms[0, ...]
        + terms[1, ...] * first_total
        + terms[2, ...] * statistic
    )
    posterior = xp.exp(log_posterior - xp.max(log_posterior, axis=0))
    next_year = xp.sum(posterior[:, None, :] * upload(model.transition[..., None]), axis=0)
    next_year = next_year / xp.sum(posterior, axis=0)

    shift, factor = trace_model.correction
    paths = draw_paths(backend, model, next_year, uniforms[1, 1:, :], uniforms[2, 1:, :])
    totals = shift + factor * paths
    # A basin whose years have all been positive has no negative one.
    return xp.maximum(totals, 0.0) if np.nanmin(model.series) >= 0 else totals


def _monthly_flows(
    backend: Backend, basin: Basin, trace_model: TraceModel, segments: list[Segment], kind: str
) -> Array:
    """Compute one `kind` of `FLOWS` on (place, month, trace), in float32.

    "volume" and "unregulated" are linear in the intervening flows, so they are worked out once for
    each donor, and not for each trace.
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
        for column, month in enumerate(segment.months):
            # Under "proportion", a month has only one of the two.
            if shares[:, column].any():
                values = of_donors(shares[:, column], segment)
                values *= total
                if base[:, column].any():
                    values += of_donors(base[:, column], segment)
            else:
                values = of_donors(base[:, column], segment)
            result[:, month - first, :] = values
    return result
