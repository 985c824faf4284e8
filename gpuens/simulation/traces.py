"""Monthly traces at every site and reservoir, from the members of the seasonal forecasts."""

import math
from dataclasses import dataclass

import numpy as np

from gpuens.backends.base import Array, Backend, Floats, Integers
from gpuens.backends.random import key_for, philox, uniform
from gpuens.data.calendar import JANUARY, calendar_month, issue_month_position
from gpuens.models.ensemble import RunConfig, compute_isolating_failures
from gpuens.models.failures import SiteFailure
from gpuens.models.variables import Status
from gpuens.predictors.inputs import Inputs
from gpuens.simulation.basin import Basin
from gpuens.simulation.disaggregation import draw_donors, split_totals
from gpuens.simulation.hmm import draw_paths, log_density_terms
from gpuens.simulation.reservoirs import OUTCOMES, operate, storage_at
from gpuens.simulation.trace_model import FIRST_YEAR_MONTHS, Donors, TraceModel

FLOWS = {  # each variable's dimension and long name
    "volume": ("site", "natural flow in the month"),
    "intervening": ("site", "natural flow gained since the sites upstream"),
    "unregulated": ("gauge", "unregulated flow in the month"),
}


MAX_MEMBERS_AT_ONCE = 4_000_000  # of the seasonal forecasts, over all sites, dates and years


@dataclass(frozen=True)
class TraceBlock:
    """One task's traces: every site, for some of the years and members.

    A forecast point is what the method forecasts: each of the sites, or else the index gauge.
    """

    inputs: Inputs  # of the forecast points
    by_site: bool
    config: RunConfig
    kaf: float  # in one unit of the forecasts
    basin: Basin
    trace_model: list[TraceModel]  # of each of the block's years
    months: int
    years: slice
    members: slice

    def compute(self, backend: Backend) -> tuple[dict[str, np.ndarray], dict[str, SiteFailure]]:
        """Forecast the season, and make trace k from member k of every forecast point.

        Flows and reservoirs are on (place, issue, year, month, member), NaN outside a trace's own
        months. `index_volume`, `donor_year` and `status` are on (issue, year, member), and
        `site_status` is on (site, issue, year, member). Traces need every point's forecast, so
        there are none where one of those failed. The failures are returned too.
        """
        issues, axis = self.inputs.issues, month_axis(self.inputs.issues, self.months)
        members, status, failures = self.seasonal_forecasts(backend)
        has_failed = (status == Status.FAILED).any(axis=0)
        status[:, has_failed] = Status.FAILED
        shape = (len(issues), len(self.trace_model), len(axis), members.shape[-1])
        variables = {
            name: np.full((count, *shape), np.nan, np.float32)
            for name, count in place_counts(self.basin).items()
        }
        variables["index_volume"] = members.cumsum(axis=0)[-1].astype(np.float32)
        variables["donor_year"] = np.zeros(members.shape[1:], np.int16)
        by_site = np.broadcast_to(status[..., None], (len(self.basin.sites), *members.shape[1:]))
        variables["site_status"], variables["status"] = by_site.copy(), by_site.max(axis=0)
        for issue, year in np.argwhere(~has_failed).tolist():
            start = issue_month_position(issues[issue]) - axis[0]
            traces = self.one_forecast(backend, issues[issue], year, members[:, issue, year])
            donor = backend.to_host(traces.pop("donor"))
            variables["donor_year"][issue, year] = self.trace_model[year].donor_years[donor]
            months = slice(start, start + self.months)
            for name, values in traces.items():
                variables[name][:, issue, year, months] = backend.to_host(values)
        return variables, failures

    def seasonal_forecasts(
        self, backend: Backend
    ) -> tuple[Floats, np.ndarray, dict[str, SiteFailure]]:
        """Return the members (point, issue, year, member) in kaf, their status and failures.

        A member's value depends on its rank among all of them, so all are drawn. That is done for
        a few points at a time, to bound the memory.
        """
        each = len(self.inputs.issues) * len(self.trace_model) * self.config.settings.members
        step, members, status = max(1, MAX_MEMBERS_AT_ONCE // each), [], []
        failures: dict[str, SiteFailure] = {}
        for first in range(0, len(self.inputs.sites), step):
            points = self.inputs.for_sites(slice(first, first + step))
            seasonal = compute_isolating_failures(points, self.years, self.config, backend)
            volume = seasonal.rows["volume"].dense()[..., self.members]
            members.append(self.kaf * volume.astype(np.float64))
            status.append(seasonal.variables["status"])
            failures |= seasonal.failures
        return np.concatenate(members), np.concatenate(status), failures

    def one_forecast(
        self, backend: Backend, issue: str, year: int, members: Floats
    ) -> dict[str, Array]:
        """Make the traces of one issue date and `year` of the block.

        `members` (point, trace) are the seasonal volumes. Each variable is on (place, month,
        trace), and `donor` (trace,) is the first year's.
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
        donors, to_come = self._first_year(trace_model, issue, position, members)
        segments = _draw_segments(
            backend, trace_model, donors, upload(to_come), upload(uniforms), months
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

    def _first_year(
        self, trace_model: TraceModel, issue: str, position: int, members: Floats
    ) -> tuple[Donors, Floats]:
        """Return the first year's donors, and what of each member (point, trace) is still to come.

        A month of the season that is over and on record is not split again. Those months, and the
        user's forecasts for before the season, take the place of every donor's own.
        """
        basin = self.basin
        observed = basin.intervening[:, position]
        is_over = basin.in_season & (np.arange(12) < issue_month_position(issue))
        has_passed = is_over & ~np.isnan(observed if self.by_site else observed.sum(axis=0))
        known = np.where(has_passed, observed, np.nan)
        so_far = np.nansum(known, axis=1 if self.by_site else None, keepdims=True)
        if issue in basin.early_flows:
            is_early = basin.in_season.cumsum(axis=1) == 0
            known = np.where(is_early, basin.early_flows[issue][:, position], known)
        donors = trace_model.season_donors(basin.in_season & ~has_passed, self.by_site)
        np.copyto(donors.base[:, :12], known[..., None], where=~np.isnan(known[..., None]))
        return donors, members - so_far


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
    total: Array  # (1, trace) of the basin, or (site, trace)


def _out_year_count(months: range) -> int:
    """Count the calendar years after the first that these months reach into."""
    return max(0, math.ceil((months.stop - FIRST_YEAR_MONTHS) / 12))


def _draw_segments(
    backend: Backend,
    trace_model: TraceModel,
    first: Donors,
    to_come: Array,
    uniforms: Array,
    months: range,
) -> list[Segment]:
    """Draw a segment for the first year, and one for each out year.

    `to_come` (point, trace) is the season's volume that the `first` donors split. Its sum over the
    basin picks one donor for all sites. `uniforms` is (3, year, trace): for the donors, the hidden
    states and the yearly totals.
    """
    xp, upload, later = backend.xp, backend.to_device, trace_model.out_years
    seasonal = backend.ordered_sum(to_come.T)
    donor = draw_donors(backend, seasonal, first.totals, uniforms[0, 0, :])
    segments = [_segment(0, first, donor, to_come, months)]
    if _out_year_count(months):
        rest_of_year = xp.take(upload(first.base[:, JANUARY:].sum(axis=(0, 1))), donor)
        annual = _annual_totals(backend, trace_model, seasonal + rest_of_year, uniforms)
        for year, total in enumerate(xp.unstack(annual)):
            donor = draw_donors(backend, total, later.totals, uniforms[0, year + 1, :])
            start = FIRST_YEAR_MONTHS + 12 * year
            segments.append(_segment(start, later, donor, total[None, :], months))
    return segments


def _segment(start: int, donors: Donors, donor: Array, total: Array, wanted: range) -> Segment:
    """Cut the donors' months, which begin at `start`, to those that are `wanted`."""
    months = range(max(start, wanted.start), min(start + donors.base.shape[1], wanted.stop))
    columns = slice(months.start - start, months.stop - start)
    return Segment(months, donors.base[:, columns], donors.shares[:, columns], donor, total)


def _annual_totals(
    backend: Backend, trace_model: TraceModel, first_total: Array, uniforms: Array
) -> Array:
    """Draw the totals (out year, trace), going on from each trace's own first calendar year."""
    xp, upload, model = backend.xp, backend.to_device, trace_model.model
    floor = 1e-6 * float(np.abs(model.means).max())  # the gamma family takes a logarithm
    first_total = xp.maximum(first_total, floor)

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
    each donor. Only where each site has its own total must each trace be summed down the river.
    """
    sites = list(basin.gauges.values())
    places = len(basin.gauges if kind == "unregulated" else basin.sites)
    first, end, donor = segments[0].months.start, segments[-1].months.stop, segments[0].donor
    flows = backend.empty((places, end - first, donor.shape[0]), np.float32)
    for segment in segments:
        base, shares, total = segment.base, segment.shares, segment.total
        weights = np.broadcast_to(basin.drains, (len(segment.months), *basin.drains.shape))
        if kind != "intervening":
            base, shares = basin.accumulated(base), basin.accumulated(shares)
        if kind == "unregulated":
            intercept, slope = trace_model.regression[:, :, np.array(segment.months) % 12, None]
            base, shares = intercept + slope * base[sites], slope * shares[sites]
            weights = slope.swapaxes(0, 1) * weights[:, sites]
        step = segment.months.start - first
        is_summed = total.shape[0] > 1 and kind != "intervening"
        if is_summed:
            shares, total = np.zeros_like(base), total[:1, :]
        tables = np.moveaxis(base, -1, 0), np.moveaxis(shares, -1, 0)
        split_totals(backend, *tables, segment.donor, total, step, flows)
        if is_summed:
            _add_upstream_shares(backend, segment, weights, flows[:, step:, :])
    return flows


def _add_upstream_shares(backend: Backend, segment: Segment, weights: Floats, flows: Array) -> None:
    """Add to `flows` (place, month, trace) each site's share of its own total, down the river.

    `weights` (month, place, site) say how much of a site's flow reaches a place.
    """
    for month in np.flatnonzero(segment.shares.any(axis=(0, 2))).tolist():
        shares = backend.xp.take(backend.to_device(segment.shares[:, month]), segment.donor, axis=1)
        reaching = backend.to_device(weights[month])
        flows[:, month, :] += backend.ordered_product(reaching, shares * segment.total)
