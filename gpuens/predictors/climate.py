"""Climate predictors on each issue date. A value is known only once its last month has ended."""

from dataclasses import dataclass

import numpy as np
import xarray as xr

from gpuens.backends.base import Booleans, Floats, Integers
from gpuens.data.calendar import month_and_day, month_position
from gpuens.data.job import JobSpec


@dataclass(frozen=True)
class BoxSearch:
    """The boxes from which each fold picks one, to stand as the predictor `name`."""

    name: str
    means: Floats  # (issue, year, box)
    edges: Floats  # (box, edge): west, east, south and north


def known_on(
    by_month: Floats,
    months: Integers,
    issue: str,
    years: Integers,
    periods: int,
    lag: int,
) -> Floats:
    """From (month, ...) to (year, ...): the mean of the latest `periods` that ended `lag` or more
    months before the issue's own month. If one of those is missing, no earlier one stands in.
    """
    has_value = ~np.isnan(by_month.reshape(len(months), -1)).all(axis=1)
    latest = (years - 1971) * 12 + 9 + int(month_position(month_and_day(issue)[0])) - 1 - lag
    # A winter mean ends in one month of the year; a monthly series in all twelve.
    back = np.flatnonzero(
        np.isin((latest[0] - np.arange(12 * periods)) % 12, months[has_value] % 12)
    )
    if not back.size:
        return np.full((len(years), *by_month.shape[1:]), np.nan)
    wanted = latest[:, None] - back[:periods]
    row = np.minimum(np.searchsorted(months, wanted), len(months) - 1)
    found = (months[row] == wanted).reshape(wanted.shape + (1,) * (by_month.ndim - 1))
    return np.asarray(np.where(found, by_month[row], np.nan).mean(axis=1))


def climate_predictors(
    records: xr.Dataset, job: JobSpec
) -> tuple[dict[str, Floats], list[BoxSearch]]:
    """Each is (issue, year). That of a search is blank, until a fold has picked its box."""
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
    """On each issue date of that year."""
    predictors, searches = climate_predictors(records.sel(year=[year]), job)
    known = [*predictors.values(), *(search.means[..., 0] for search in searches)]
    return np.asarray(~np.isnan(np.reshape(known, (-1, len(job.issues)))).all(axis=0))
