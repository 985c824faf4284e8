"""Pick a box of a climate field inside each fold."""

from dataclasses import dataclass
from functools import cache

import numpy as np

from gpuens.backends.base import Array, Floats
from gpuens.predictors.cases import Cases
from gpuens.predictors.climate import BoxSearch
from gpuens.predictors.correlation import correlation_from_sums

FALSE_DISCOVERY_RATE = 0.1


@dataclass(frozen=True)
class PickedBox:
    series: Array  # (case, year), turned to rise with the target; NaN where no box was picked
    edges: Array  # (case, edge)


@cache
def critical_r2(max_years: int, boxes: int) -> Floats:
    """(years, rank): what the box of that rank needs, under Benjamini and Hochberg's rule."""
    from scipy.special import betaincinv

    freedom = np.arange(max_years + 1)[:, None] - 2.0
    chance = FALSE_DISCOVERY_RATE * np.arange(1, boxes + 1) / boxes
    return np.where(freedom > 0, 1 - betaincinv(np.maximum(freedom, 1) / 2, 0.5, chance), np.inf)


def pick_box(cases: Cases, search: BoxSearch) -> PickedBox:
    """The box that correlates best in the training years, if the field as a whole is significant.

    The best of hundreds of boxes of noise looks good, and a regression would then trust it.
    """
    xp, upload, product = cases.xp, cases.backend.to_device, cases.backend.ordered_product
    (sites, issues, folds), boxes = cases.shape, search.means.shape[-1]
    present = ~np.isnan(search.means).any(axis=-1, keepdims=True)
    x = np.where(present, search.means, 0.0)
    # From the first year's values, which keeps the sums small, and depends on no fold.
    x = np.where(present, x - np.take_along_axis(x, present.argmax(axis=1)[:, None], axis=1), 0.0)

    def sums(of_cases: Array, of_boxes: np.ndarray) -> Array:
        by_issue = xp.permute_dims(xp.reshape(of_cases, (*cases.shape, -1)), (1, 0, 2, 3))
        total = product(xp.reshape(by_issue, (issues, sites * folds, -1)), upload(of_boxes))
        by_site = xp.permute_dims(xp.reshape(total, (issues, sites, folds, -1)), (1, 0, 2, 3))
        return xp.reshape(by_site, (cases.count, -1))

    train, y, counted = xp.astype(cases.train, xp.float64), cases.target, present.astype(float)
    years = sums(train, counted)
    r = correlation_from_sums(
        xp,
        years,
        sums(train, x),
        sums(train, x * x),
        sums(y, counted),
        sums(y * y, counted),
        sums(y, x),
    ).r
    strength = xp.round(1e9 * r * r) / 1e9  # so that ties break alike on every back end
    needed = upload(critical_r2(cases.years, boxes))
    needed = xp.take(needed, xp.astype(years[:, 0], xp.int64), axis=0)
    is_significant = xp.any(-xp.sort(-strength, axis=1) >= needed, axis=1)[:, None]
    best = xp.argmax(strength, axis=1)

    issue = upload(cases.per_case(np.arange(issues)[:, None]))
    by_box = upload(np.ascontiguousarray(search.means.swapaxes(1, 2)).reshape(issues * boxes, -1))
    series = xp.take(by_box, issue * boxes + best, axis=0)
    series = series * xp.sign(cases.along_last_axis(r, best))[:, None]
    edges = xp.take(upload(search.edges), best, axis=0)
    return PickedBox(
        xp.where(is_significant, series, xp.nan), xp.where(is_significant, edges, xp.nan)
    )


def picked_boxes(cases: Cases) -> dict[str, PickedBox]:
    """By predictor. A batch picks once, however often it is asked."""
    if cases.picked is None:
        cases.picked = {search.name: pick_box(cases, search) for search in cases.inputs.searches}
    return cases.picked
