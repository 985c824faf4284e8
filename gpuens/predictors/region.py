"""What a site's folds learn from the job's [region]: how its other sites' volumes follow the snow.

One site's 35 years leave a regression's slopes uncertain. In standard deviations those slopes are
much alike across a region, so its sites' correlations are pooled. A fold's held-out years are
withheld at every site, since a neighbour's outcome in the same year is nearly the answer.

The pooling is done once, before the tasks, at a cost in proportion to the region's size. A task
carries a few correlations for each fold, and none of the region's outcomes.
"""

from dataclasses import dataclass

import numpy as np
import xarray as xr

from gpuens.backends.base import Array, Backend, Booleans, Floats
from gpuens.backends.select import host_backend
from gpuens.data.calendar import months_and_days
from gpuens.data.job import JobSpec
from gpuens.data.region import positions_in_region, region_of
from gpuens.predictors.candidates import fold_predictors
from gpuens.predictors.cases import Cases
from gpuens.predictors.correlation import correlate
from gpuens.predictors.design import MIN_REGRESSION_YEARS
from gpuens.predictors.folds import Folds, withheld_in_region
from gpuens.predictors.inputs import Inputs, RegionCorrelations
from gpuens.predictors.issue_dates import inputs_as_of_issues

# The predictors that sites have in common. Each is the first of its names that a case has.
POOLED = (
    ("april_swe_plus_precip", "swe"),
    ("precip",),
    ("flow_last_month", "gauged_last_10_days"),
    ("flow_october", "gauged_october"),
)
PAIRS = np.triu_indices(1 + len(POOLED), 1)  # of the target and those predictors
HALF_TRUST_SITE_YEARS = 100.0  # a region with this many has half of its full weight
FADE_DAYS = 14  # into the season, after which a site's own flow and melt tell more than the region
CASES_AT_ONCE = 4000
# Each site's sums are rounded to multiples of this. They then add up exactly, so that taking a
# site out again gives the same bits as never having put it in.
SUM_UNIT = 2.0**-20


@dataclass(frozen=True)
class Standardized:
    """A batch's target and then its pooled predictors, as z-scores of the training years."""

    z: Array  # (case, variable, year), NaN where missing
    mean: Array  # (case,): of the target
    std: Array  # (case,): of the target
    source: Array  # (case, pooled predictor): which series it is


def standardize(cases: Cases, series: Array, target: Array, in_forecast_year: bool) -> Standardized:
    """Pick the pooled predictors from the series (case, predictor, year), and standardize them.

    A predictor needs 10 training years and, if `in_forecast_year`, a value in that year.
    """
    xp, names = cases.xp, cases.inputs.predictor_names
    known = [name for choices in POOLED for name in choices if name in names]
    columns = [
        xp.where(cases.train, target, xp.nan),
        *(series[:, names.index(n), :] for n in known),
    ]
    values = xp.stack(columns, axis=1)
    fit = correlate(cases, values, target)
    z = (values - fit.mean[..., None]) / fit.std[..., None]
    is_long = fit.varies & (fit.years >= MIN_REGRESSION_YEARS)
    usable = is_long & ~xp.isnan(cases.in_forecast_year(z)) if in_forecast_year else is_long

    chosen, sources = [xp.where(is_long[:, :1], z[:, 0, :], xp.nan)], []
    for choices in POOLED:
        column, source = xp.full_like(target, xp.nan), xp.full_like(cases.forecast_year, -1)
        for name in (name for name in reversed(choices) if name in known):
            position = 1 + known.index(name)
            column = xp.where(usable[:, position, None], z[:, position, :], column)
            source = xp.where(usable[:, position], names.index(name), source)
        chosen.append(column)
        sources.append(source)
    return Standardized(
        xp.stack(chosen, axis=1), fit.mean[:, 0], fit.std[:, 0], xp.stack(sources, axis=1)
    )


def pool_correlations(
    inputs: Inputs, records: xr.Dataset, job: JobSpec, forecast: slice, held_out_years: int
) -> RegionCorrelations:
    """Pool the correlations of the region's sites, for each site, issue date and fold of a job.

    A site is left out of its own pool, since it has a regression of its own. The trust in the pool
    grows with its size, and fades over the season's first two weeks.
    """
    settings, backend, same_site = job.hindcast, host_backend(), positions_in_region(records)
    region_job = JobSpec.model_construct(data=job.data, hindcast=settings).with_settings(
        issues=job.issues
    )
    region = inputs_as_of_issues(region_of(records), region_job, winter_flow=True)
    withheld = withheld_in_region(inputs, settings, forecast, held_out_years)
    held_out, set_of_draw = np.unique(
        withheld.reshape(-1, len(inputs.years)), axis=0, return_inverse=True
    )
    draws = withheld.shape[1]
    draw_set = np.broadcast_to(set_of_draw.reshape(-1, draws), (len(inputs.sites), draws))
    pairs = np.full((*inputs.month_over.shape, draws, len(PAIRS[0])), np.nan, np.float32)
    trust = np.zeros(pairs.shape[:3], np.float32)
    days_into_month = months_and_days(inputs.issues)[1] - 1
    fade = np.where(inputs.before_season, 1.0, np.maximum(1 - days_into_month / FADE_DAYS, 0.0))
    fade[inputs.month_over] = 0.0
    sites_at_once = max(1, CASES_AT_ONCE // len(held_out))
    for issue in np.flatnonzero(fade.any(axis=0)).tolist():
        on_date = region.whole_season_on(issue)
        total = np.zeros((len(held_out), 2, pairs.shape[-1]))
        own = np.zeros((*draw_set.shape, *total.shape[1:]))
        for first in range(0, len(region.sites), sites_at_once):
            sums = _sums(on_date.for_sites(slice(first, first + sites_at_once)), held_out, backend)
            total += sums.sum(axis=0)
            site = np.flatnonzero((same_site >= first) & (same_site < first + sites_at_once))
            own[site] = sums[same_site[site, None] - first, draw_set[site]]
        products, counts = np.moveaxis(total[draw_set] - own, 2, 0)
        pairs[:, issue] = products / np.where(counts > 0, counts, np.nan)
        site_years = counts.max(axis=-1)
        trust[:, issue] = fade[:, issue, None] * site_years / (site_years + HALF_TRUST_SITE_YEARS)
    return RegionCorrelations(
        pairs, trust, None if settings.validation == "drop10" else forecast.start
    )


def _sums(sites: Inputs, held_out: Booleans, backend: Backend) -> Floats:
    """Sum the products of z-scores, and count them, with each set of years (set, year) held out.

    Returns (site, set, 2, pair).
    """
    train = ~held_out & (sites.trainable & ~np.isnan(sites.outcome) & ~sites.month_over)[:, None]
    no_year = np.full(train.shape[:2], -1)
    folds = Folds(no_year, 0 * no_year, no_year < 0, train, np.broadcast_to(held_out, train.shape))
    cases = Cases(sites, folds, backend, seed=0)
    predictors = fold_predictors(cases, "sqrt")
    z = standardize(cases, predictors.series, predictors.target, in_forecast_year=False).z
    present = ~np.isnan(z) & ~np.isnan(z[:, :1])
    sums = [
        backend.ordered_product(values, values.swapaxes(1, 2))[:, *PAIRS]
        for values in (np.where(present, z, 0.0), present.astype(np.float64))
    ]
    rounded: Floats = np.round(np.stack(sums, axis=1) / SUM_UNIT) * SUM_UNIT
    return rounded.reshape(*train.shape[:2], *rounded.shape[1:])


def fold_correlations(cases: Cases, region: RegionCorrelations) -> tuple[Floats, Floats]:
    """Return each case's pooled correlations (case, variable, variable), and the trust in them.

    Both are on the host. A pair that the region lacks is NaN.
    """
    folds = cases.folds
    draw = folds.repeat if region.first_year is None else folds.year - region.first_year
    pairs = np.take_along_axis(region.pairs, draw[:, None, :, None], axis=2)
    matrix = np.tile(np.eye(1 + len(POOLED)), (cases.count, 1, 1))
    matrix[:, *PAIRS] = matrix[:, *PAIRS[::-1]] = pairs.reshape(cases.count, -1)
    trust = np.take_along_axis(region.trust, draw[:, None], axis=2)
    return matrix, trust.ravel().astype(np.float64)
