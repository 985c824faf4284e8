"""Turn the index gauge's seasonal members into monthly traces at every site."""

import math
from dataclasses import dataclass

import numpy as np

from gpuens.backends.base import Array, Backend, Floats
from gpuens.data.calendar import JANUARY
from gpuens.monthly_traces.basin import Basin
from gpuens.monthly_traces.learning import FIRST_YEAR_MONTHS, Donors, TraceModel
from gpuens.stochastic import families
from gpuens.stochastic.donors import draw_donors
from gpuens.stochastic.hidden_markov import draw_paths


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
    terms = upload(
        families.log_density_terms(model.family, model.means, model.deviations)[..., None]
    )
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
