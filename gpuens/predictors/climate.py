"""Climate predictors: what is known on each issue date, and the box that each fold picks."""

from dataclasses import dataclass
from functools import cache

import numpy as np
import xarray as xr

from gpuens.backends.base import Array, Booleans, Floats, Integers
from gpuens.data.calendar import issue_month_position, months_since_1970
from gpuens.data.job import JobSpec
from gpuens.predictors.cases import Cases
from gpuens.predictors.correlation import correlation_from_sums
from gpuens.predictors.inputs import BoxSearch

FALSE_DISCOVERY_RATE = 0.1


def known_on(
    by_month: Floats,
    months: Integers,
    issue: str,
    years: Integers,
    periods: int,
    lag: int,
) -> Floats:
    """Average the latest `periods` values that are known on an issue date, in each year.

    `by_month` is (month, ...), dated by `months` since 1970, and the result is (year, ...). A value
    is known if it ended `lag` or more months before the issue's own month began. If one of the
    latest is missing, no earlier one stands in.
    """
    has_value = ~np.isnan(by_month.reshape(len(months), -1)).all(axis=1)
    latest = months_since_1970(years, issue_month_position(issue)) - 1 - lag
    # A winter mean ends in one month of the year; a monthly series in all twelve.
    calendar_months = (latest[0] - np.arange(12 * periods)) % 12
    months_back = np.flatnonzero(np.isin(calendar_months, months[has_value] % 12))
    if not months_back.size:
        return np.full((len(years), *by_month.shape[1:]), np.nan)
    wanted = latest[:, None] - months_back[:periods]
    row = np.minimum(np.searchsorted(months, wanted), len(months) - 1)
    in_record = (months[row] == wanted).reshape(wanted.shape + (1,) * (by_month.ndim - 1))
    return np.asarray(np.where(in_record, by_month[row], np.nan).mean(axis=1))


def climate_predictors(
    records: xr.Dataset, job: JobSpec
) -> tuple[dict[str, Floats], list[BoxSearch]]:
    """Return the job's climate predictors, each (issue, year), and its searches for a box.

    A searched predictor is all NaN here, since each fold picks its own box.
    """
    years, predictors, searches = records["year"].to_numpy(), {}, []
    for name, climate in job.climate.items():
        values, months = records[f"climate {name}"].to_numpy(), records["climate_month"].to_numpy()
        known = np.array(
            [
                known_on(values, months, day, years, climate.periods, climate.lag)
                for day in job.issues
            ]
        )
        predictors[name] = np.full(known.shape[:2], np.nan) if climate.search else known[..., 0]
        if climate.search:
            searches.append(BoxSearch(name, known, records[f"boxes {name}"].to_numpy()))
    return predictors, searches


def climate_is_known(records: xr.Dataset, job: JobSpec, year: int) -> Booleans:
    """Flag the issue dates of that year on which any climate predictor has a value."""
    predictors, searches = climate_predictors(records.sel(year=[year]), job)
    known = [*predictors.values(), *(search.means[..., 0] for search in searches)]
    return np.asarray(~np.isnan(np.reshape(known, (-1, len(job.issues)))).all(axis=0))


@dataclass(frozen=True)
class PickedBox:
    """The box of a climate field that each case picked."""

    series: Array  # (case, year), signed to rise with the target; NaN where no box was picked
    edges: Array  # (case, edge)


def picked_boxes(cases: Cases) -> dict[str, PickedBox]:
    """Return the box picked for each searched predictor. A batch picks only once."""
    if cases.picked is None:
        cases.picked = {search.name: _pick_box(cases, search) for search in cases.inputs.searches}
    return cases.picked


def _pick_box(cases: Cases, search: BoxSearch) -> PickedBox:
    """Pick the box that correlates best in the training years, if the field is significant.

    The best of hundreds of boxes of noise looks good, and a regression would then trust it.
    """
    xp, upload, product = cases.xp, cases.backend.to_device, cases.backend.ordered_product
    (sites, issues, folds), boxes = cases.shape, search.means.shape[-1]
    present = ~np.isnan(search.means).any(axis=-1, keepdims=True)
    x = np.where(present, search.means, 0.0)
    # Subtracting the first year's values keeps the sums small, and depends on no fold.
    x = np.where(present, x - np.take_along_axis(x, present.argmax(axis=1)[:, None], axis=1), 0.0)

    def sums(of_cases: Array, of_boxes: np.ndarray) -> Array:
        """Sum (case, year) times (issue, year, box) over the years, giving (case, box)."""
        by_issue = xp.permute_dims(xp.reshape(of_cases, (*cases.shape, -1)), (1, 0, 2, 3))
        total = product(xp.reshape(by_issue, (issues, sites * folds, -1)), upload(of_boxes))
        by_site = xp.permute_dims(xp.reshape(total, (issues, sites, folds, -1)), (1, 0, 2, 3))
        return xp.reshape(by_site, (cases.count, -1))

    train, y, counted = xp.astype(cases.train, xp.float64), cases.target, present.astype(float)
    years = sums(train, counted)
    r = correlation_from_sums(
        xp,
        years=years,
        x=sums(train, x),
        xx=sums(train, x * x),
        y=sums(y, counted),
        yy=sums(y * y, counted),
        xy=sums(y, x),
    ).r
    r2 = xp.round(1e9 * r * r) / 1e9  # so that ties break alike on every back end
    critical = upload(_critical_r2(cases.years, boxes))
    critical = xp.take(critical, xp.astype(years[:, 0], xp.int64), axis=0)
    is_significant = xp.any(-xp.sort(-r2, axis=1) >= critical, axis=1)[:, None]
    best = xp.argmax(r2, axis=1)

    by_box = upload(np.ascontiguousarray(search.means.swapaxes(1, 2)).reshape(issues * boxes, -1))
    series = xp.take(by_box, upload(cases.issue) * boxes + best, axis=0)
    series = series * xp.sign(cases.along_last_axis(r, best))[:, None]
    edges = xp.take(upload(search.edges), best, axis=0)
    return PickedBox(
        xp.where(is_significant, series, xp.nan), xp.where(is_significant, edges, xp.nan)
    )


@cache
def _critical_r2(max_years: int, boxes: int) -> Floats:
    """Tabulate, by (years, rank), the r^2 at which the box of that rank is significant.

    Under Benjamini and Hochberg's rule, the k-th best of m boxes needs a p-value of at most
    k / m times the false discovery rate. With no true correlation, 1 - r^2 is Beta(df / 2, 1 / 2).
    """
    from scipy.special import betaincinv

    df = np.arange(max_years + 1)[:, None] - 2.0
    probability = FALSE_DISCOVERY_RATE * np.arange(1, boxes + 1) / boxes
    return np.where(df > 0, 1 - betaincinv(np.maximum(df, 1) / 2, 0.5, probability), np.inf)
