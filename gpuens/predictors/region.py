"""What a site's folds learn from the job's [region]: how its other sites' volumes follow the snow.

One site's 35 years leave a regression's slopes uncertain. In standard deviations those slopes are
much alike across a region, so its sites' correlations are pooled. A fold's held-out years are
withheld at every site, since a neighbour's outcome in the same year is nearly the answer.

The pooling is done once, before the tasks, at a cost in proportion to the region's size. A task
carries a few correlations for each fold, and none of the region's outcomes.
"""

from concurrent.futures import ThreadPoolExecutor
from dataclasses import dataclass
from typing import Annotated

import numpy as np
import xarray as xr

from gpuens.backends.base import Array, Backend, Booleans, Float32s, Floats, Int32s
from gpuens.backends.cores import available_cores
from gpuens.backends.kernels import kernel
from gpuens.backends.numpy import ordered_sum
from gpuens.backends.select import host_backend
from gpuens.data.calendar import months_and_days
from gpuens.data.job import JobSpec
from gpuens.data.region import positions_in_region, region_of
from gpuens.predictors.candidates import fold_predictors
from gpuens.predictors.cases import Cases
from gpuens.predictors.correlation import correlate
from gpuens.predictors.design import usable_predictors
from gpuens.predictors.folds import Folds, training_years, withheld_in_region
from gpuens.predictors.inputs import Inputs, RegionCorrelations
from gpuens.predictors.issue_dates import inputs_as_of_issues

# The predictors that sites have in common. Each is the first of its names that a case has.
POOLED = (
    ("april_swe_plus_precip", "swe"),
    ("precip",),
    ("flow_last_month", "gauged_last_10_days"),
    ("flow_october", "gauged_october"),
)
PAIRS = np.array(np.triu_indices(1 + len(POOLED), 1))  # of the target and those predictors
HALF_TRUST_SITE_YEARS = 100.0  # a region with this many has half of its full weight
FADE_DAYS = 14  # into the season, after which a site's own flow and melt tell more than the region
CASES_AT_ONCE = 1500
MAX_THREADS = 8  # each pools one issue date, in kernels that release the GIL
# Each site's sums are rounded to multiples of this. They then add up exactly, so that taking a
# site out again gives the same bits as never having put it in.
SUM_UNIT = 2.0**-20


@dataclass(frozen=True)
class Standardized:
    """A batch's target and then its pooled predictors, as z-scores of the training years."""

    z: Annotated[Floats, "case pooled+1 year"]  # NaN where missing
    mean: Annotated[Floats, "case"]  # of the target
    std: Annotated[Floats, "case"]  # of the target
    source: Annotated[Int32s, "case pooled"]  # which series each predictor is, or -1


def standardize(cases: Cases, series: Array, target: Array) -> Standardized:
    """Pick the pooled predictors from the series (case, predictor, year), and standardize them."""
    position = {name: number for number, name in enumerate(cases.inputs.predictor_names)}
    choices = np.full((len(POOLED), max(map(len, POOLED))), -1)
    for row, names in zip(choices, POOLED, strict=True):
        row[: len(names)] = [position.get(name, -1) for name in names]
    return standardize_pooled(
        cases.backend, series, cases.train, target, cases.forecast_year, choices
    )


@kernel("region.hpp", items="case")
def standardize_pooled(
    series: Annotated[Floats, "case predictor year"],
    train: Annotated[Booleans, "case year"],
    target: Annotated[Floats, "case year"],
    forecast_year: Annotated[Int32s, "case"],
    choices: Annotated[Int32s, "pooled choice"],
) -> Standardized:
    """Take the first usable series of each row of `choices`, in which -1 is none."""
    # The target goes last, and after it a blank, which is what a position of -1 takes.
    own = np.where(train, target, np.nan)[:, None]
    values = np.concatenate([series, own, np.full_like(own, np.nan)], axis=1)
    fit = correlate(values, train, target)
    z = (values - fit.mean[..., None]) / fit.std[..., None]
    usable = usable_predictors(values, forecast_year, fit)[:, choices]
    source = choices[np.arange(len(choices)), usable.argmax(axis=2)]
    source[~usable.any(axis=2)] = -1
    is_long = usable_predictors(values, np.full_like(forecast_year, -1), fit)[:, -2]
    taken = np.column_stack([np.where(is_long, -2, -1), source])
    z = np.take_along_axis(z, taken[..., None], axis=1)
    return Standardized(z, fit.mean[:, -2], fit.std[:, -2], source)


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
    # With the issue dates first in memory, those that are not pooled never take up any.
    shape = len(inputs.issues), len(inputs.sites), draws
    pairs = np.zeros((*shape, len(PAIRS[0])), np.float32).swapaxes(0, 1)
    trust = np.zeros(shape, np.float32).swapaxes(0, 1)
    days_into_month = months_and_days(inputs.issues)[1] - 1
    fade = np.where(inputs.before_season, 1.0, np.maximum(1 - days_into_month / FADE_DAYS, 0.0))
    fade[inputs.month_over] = 0.0
    sites_at_once = max(1, CASES_AT_ONCE // len(held_out))

    def pool_on(issue: int) -> None:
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

    with ThreadPoolExecutor(min(available_cores(), MAX_THREADS)) as threads:
        list(threads.map(pool_on, np.flatnonzero(fade.any(axis=0)).tolist()))
    return RegionCorrelations(
        pairs, trust, None if settings.validation == "drop10" else forecast.start
    )


def _sums(sites: Inputs, held_out: Booleans, backend: Backend) -> Floats:
    """Sum the products of z-scores, and count them, with each set of years (set, year) held out.

    Returns (site, set, 2, pair).
    """
    train = training_years(sites, held_out) & ~sites.month_over[:, None]
    no_year = np.full(train.shape[:2], -1)
    folds = Folds(no_year, 0 * no_year, no_year < 0, train, np.broadcast_to(held_out, train.shape))
    cases = Cases(sites, folds, backend, seed=0)
    predictors = fold_predictors(cases, "sqrt")
    sums = sum_products(backend, standardize(cases, predictors.series, predictors.target).z, PAIRS)
    return sums.reshape(*train.shape[:2], *sums.shape[1:])


@kernel("region.hpp", items="case")
def sum_products(
    z: Annotated[Floats, "case variable year"], pairs: Annotated[Int32s, "2 pair"]
) -> Annotated[Floats, "case 2 pair"]:
    """Sum each pair's products, and count them, over the years that have the target too."""
    products = z[:, pairs[0]] * z[:, pairs[1]]
    present = ~np.isnan(products + z[:, :1])
    total = np.round(ordered_sum(np.where(present, products, 0.0)) / SUM_UNIT) * SUM_UNIT
    return np.stack([total, present.sum(axis=2)], axis=1)


def fold_correlations(cases: Cases, region: RegionCorrelations) -> tuple[Float32s, Float32s]:
    """Return each case's pooled correlations (case, pair), and the trust in them, on the host."""
    folds = cases.folds
    draw = folds.repeat if region.first_year is None else folds.year - region.first_year
    site, issue = np.ogrid[: cases.shape[0], : cases.shape[1]]
    place = site[..., None], issue[..., None], draw[:, None]
    return region.pairs[place].reshape(cases.count, -1), region.trust[place].ravel()
