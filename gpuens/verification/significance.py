"""Tell a score from luck. Sites and issue dates share a year's weather, so the year is the unit."""

from dataclasses import dataclass
from functools import lru_cache

import numpy as np
from numpy.typing import ArrayLike
from scipy.special import bdtr, betaincinv, ndtr, stdtrit
from threadpoolctl import threadpool_limits

from gpuens.backends.base import Booleans, Floats
from gpuens.verification.arithmetic import divide_or_nan
from gpuens.verification.distributions import sorted_quantiles

CONFIDENCE = 0.95
TAIL = (1 - CONFIDENCE) / 2
RESAMPLES = 2000
RESAMPLES_AT_ONCE = 100
MIN_YEARS = 5  # for a confidence interval


def skill_of_pairs(totals: Floats) -> Floats:
    """Turn (..., forecast) total losses into (..., forecast, against) skills."""
    return 1 - divide_or_nan(totals[..., :, None], totals[..., None, :])


def skill_interval(yearly: Floats, seed: int) -> Floats:
    """Return the (2, forecast, against) ends of the skills' intervals, by resampling years.

    `yearly` holds (year, forecast) total losses.
    """
    years, forecasts = yearly.shape
    if years < MIN_YEARS:
        return np.full((2, forecasts, forecasts), np.nan)
    tail, skill = _expanded_tail(years), skill_of_pairs(_resample_counts(years, seed) @ yearly)
    return np.asarray(np.quantile(skill, [tail, 1 - tail], axis=0))


@dataclass(frozen=True)
class SiteSkills:
    """Some sites' skills against a reference, and whether they are more than luck."""

    skill: Floats  # (site,)
    has_enough_years: Booleans  # (site,)
    is_significant: Booleans  # (site,): its interval excludes zero
    median: float
    median_interval: tuple[float, float]  # NaN with too few years


def site_skills(loss: Floats, reference: Floats) -> SiteSkills:
    """Test the skills of (site, year) total losses, which are 0 in a year with no forecast.

    All sites get the same resamples of the years, so the median site's interval is no narrower for
    having many sites that err together.
    """
    has_year = loss + reference > 0
    loss, reference = (totals[:, has_year.any(axis=0)] for totals in (loss, reference))
    skill = 1 - divide_or_nan(loss.sum(axis=1), reference.sum(axis=1))
    site_years, years = has_year.sum(axis=1), loss.shape[1]
    is_significant, interval = np.zeros(len(skill), dtype=bool), (np.nan, np.nan)
    if years >= MIN_YEARS:
        contrary, medians = np.zeros(len(skill)), []
        with threadpool_limits(1):  # BLAS's threads would spin between these small products
            for counts in np.split(_resample_counts(years, 0), RESAMPLES // RESAMPLES_AT_ONCE):
                resampled = 1 - divide_or_nan(counts @ loss.T, counts @ reference.T)
                contrary += (resampled * skill <= 0).sum(axis=0)
                medians.append(_median(resampled))
        tails = _expanded_tail(np.maximum(site_years, MIN_YEARS))
        is_significant = (contrary / RESAMPLES < tails) & (site_years >= MIN_YEARS)
        tail = _expanded_tail(years)
        interval = tuple(sorted_quantiles(np.sort(np.concatenate(medians)), [tail, 1 - tail]))
    is_significant &= ~np.isnan(skill)
    return SiteSkills(
        skill, site_years >= MIN_YEARS, is_significant, float(_median(skill)), interval
    )


def share_interval(hits: Floats, counts: Floats) -> tuple[float, float]:
    """Return the confidence interval of a share, such as coverage, from each year's totals.

    It is the exact binomial one, for the number of independent forecasts that would vary as much as
    these years do. That number lies between those of the years and of the forecasts. With one
    forecast a year, 22 hits in 26 give 65% to 96%.
    """
    hits, counts = hits[counts > 0], counts[counts > 0]
    if (years := len(counts)) < MIN_YEARS:
        return np.nan, np.nan
    total = counts.sum()
    share = hits.sum() / total
    variance = years / (years - 1) * ((hits - share * counts) ** 2).sum() / total**2
    # A few years may well hold no bad one, so allow for one more in which half of them miss.
    variance += ((share - 0.5) / years) ** 2
    size = share * (1 - share) / variance if variance > 0 else years
    # The variance is itself estimated from few years.
    size = min(size, total) * (stdtrit(total - 1, TAIL) / stdtrit(years - 1, TAIL)) ** 2
    size = max(size, total**2 / (counts**2).sum())
    held, missed = share * size, (1 - share) * size
    low = betaincinv(held, missed + 1, TAIL) if held else 0.0
    high = betaincinv(held + 1, missed, 1 - TAIL) if missed else 1.0
    return float(low), float(high)


def sign_test(better: np.ndarray) -> Floats:
    """Return two-sided p-values from (..., forecast, against) counts of the years won."""
    worse = np.swapaxes(better, -1, -2)
    return np.asarray(np.minimum(1, 2 * bdtr(np.minimum(better, worse), better + worse, 0.5)))


def _median(values: Floats) -> Floats:
    """Take the median along the last axis, ignoring NaN."""
    return sorted_quantiles(np.sort(values), [0.5])[..., 0]


def _expanded_tail(years: ArrayLike) -> Floats:
    """Return the share of the resamples to leave beyond each end of an interval.

    Plain percentiles are too narrow for 20 years, so they are expanded (Hesterberg, 2015).
    """
    n = np.asarray(years)
    return np.asarray(ndtr(np.sqrt(n / (n - 1)) * stdtrit(n - 1, TAIL)))


@lru_cache(maxsize=64)
def _resample_counts(years: int, seed: int) -> Floats:
    """Return how often each year is drawn, on (resample, year)."""
    probabilities = np.full(years, 1 / years)
    return (
        np.random.default_rng(seed).multinomial(years, probabilities, RESAMPLES).astype(np.float64)
    )
