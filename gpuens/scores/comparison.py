"""`gpuens.compare`: which forecasts are better, where, and whether by more than luck."""

from collections.abc import Callable, Iterable, Mapping, Sequence
from contextlib import ExitStack
from functools import partial
from os import PathLike
from pathlib import Path
from tempfile import TemporaryDirectory

import numpy as np
import pandas as pd
import xarray as xr

from gpuens.archive.read import Labels, Years
from gpuens.backends.base import Floats
from gpuens.data.job import JobSource
from gpuens.errors import InputError
from gpuens.runs.hindcast import hindcast_each
from gpuens.scores.batches import WorkerPool
from gpuens.scores.groups import Groups, Sums, check_groupings
from gpuens.scores.pairing import Measure, align_sources
from gpuens.scores.pooled_scores import divide_or_nan
from gpuens.scores.significance import CONFIDENCE, sign_test, skill_interval, skill_of_pairs, wins
from gpuens.scores.sources import (
    ForecastSource,
    Location,
    open_record,
    open_source,
    with_observations,
)
from gpuens.scores.verification import CONVENTION

MAX_FORECASTS = 20
MEANINGS = {
    "score": "mean score over the shared cases; less is better",
    "cases": "cases that all the forecasts have",
    "years": "years with such a case",
    "sites": "sites with such a case",
    "skill": "one less the ratio of its score to the other's",
    "skill_low": f"lower end of the {CONFIDENCE:.0%} interval, from resampling whole years",
    "skill_high": f"upper end of the {CONFIDENCE:.0%} interval, from resampling whole years",
    "years_better": "years in which it has the better score",
    "p_value": "two-sided sign test over the years",
    "sites_better": "sites at which it has the better score",
}


def compare(
    forecasts: Iterable[Location] | Mapping[str, Location] = (),
    observed: Location | None = None,
    *,
    job: JobSource | None = None,
    methods: Sequence[str] = (),
    output: str | PathLike[str] | None = None,
    by: str = "issue",
    sites: Labels = None,
    years: Years = None,
    issues: Labels = None,
    target: str | None = None,
    units: str | None = None,
    site_table: str | PathLike[str] | None = None,
    seed: int = 0,
    workers: int | None = None,
    scheduler: str | None = None,
    progress: Callable[[int, int], None] | None = None,
) -> xr.Dataset:
    """Compare archives and outside forecasts, optionally named, on the cases that all have.

    With a `job`, each of `methods` is hindcast first and joins them; the folder `output` keeps
    those archives. `observed` defaults to the first archive's. The result is on (forecast,
    against, `by`), and the other arguments are `verify`'s.
    """
    pool = WorkerPool(workers, scheduler)
    if len(check_groupings(by)) != 1 or not isinstance(by, str):
        raise InputError("A comparison is grouped by one thing at a time.")
    if (job is None) != (not methods) or (output is not None and job is None):
        raise InputError("A job, its methods and their output go together: JOB --methods a,b.")
    named = _named(forecasts, units)
    if not 2 <= len(named) + len(methods) <= MAX_FORECASTS:
        raise InputError(f"Give 2 to {MAX_FORECASTS} sets of forecasts, or methods, to compare.")
    record = None if observed is None else open_record(observed, target)
    with ExitStack() as stack:
        if job is not None:
            if scheduler and output is None:
                raise InputError("A scheduler's workers need an output folder to write to.")
            folder = str(output or stack.enter_context(TemporaryDirectory(prefix="gpuens-")))
            run = hindcast_each(job, methods, folder, target, units, workers, scheduler, progress)
            named = [*((method, open_source(path)) for method, path in run.items()), *named]
        sources = _observed_alike([source for _, source in named], record)
        sources[0] = sources[0].narrowed(sites, years, issues).with_site_table(site_table)
        result = _compare(align_sources(sources), by, seed, pool)
    names = _distinct([name for name, _ in named])
    return result.assign_coords(forecast=names, against=names)


def _named(
    forecasts: Iterable[Location] | Mapping[str, Location], units: str | None
) -> list[tuple[str, ForecastSource]]:
    if isinstance(forecasts, str | PathLike | xr.Dataset):
        forecasts = [forecasts]
    if isinstance(forecasts, Mapping):
        return [(str(name), open_source(location, units)) for name, location in forecasts.items()]
    return [
        (
            location.attrs.get("method", "forecasts")
            if isinstance(location, xr.Dataset)
            else Path(location).resolve().stem,
            open_source(location, units),
        )
        for location in forecasts
    ]


def _distinct(names: list[str]) -> list[str]:
    return [f"{name} ({n})" if names.count(name) > 1 else name for n, name in enumerate(names, 1)]


def _observed_alike(
    sources: list[ForecastSource], record: xr.DataArray | None
) -> list[ForecastSource]:
    if record is not None:
        return [with_observations(source, record) for source in sources]
    archives = (s.forecasts["record"].rename(s.name) for s in sources if s.is_archive)
    record = next(archives, None)
    return [s if s.is_archive else with_observations(s, record) for s in sources]


def _compare(sources: list[ForecastSource], by: str, seed: int, pool: WorkerPool) -> xr.Dataset:
    measure, groups = Measure.of(sources), Groups.of(sources[0].forecasts, by)
    batches = pool.map_sites(partial(_total_batch, measure, groups), sources)
    yearly = groups.joined([sums for sums, _ in batches])["yearly"]
    counts, yearly = yearly[..., 0], yearly[..., 1:]
    if not counts.any():
        raise InputError("There is no case with an observation that all the forecasts have.")
    by_site = np.concatenate([totals for _, totals in batches])  # (site, group, 1 + forecast)
    by_site = np.concatenate([by_site, by_site.sum(axis=1, keepdims=True)], axis=1)
    sites, sites_better = by_site[..., 0] > 0, wins(by_site[..., 1:])
    if by == "site":
        sites, sites_better = (
            np.append(x[:, 0], x[:, 0].sum(0)[None], 0) for x in (sites, sites_better)
        )
    else:
        sites, sites_better = sites.sum(axis=0), sites_better.sum(axis=0)
    totals, years_better = yearly.sum(axis=1), wins(yearly).sum(axis=1)
    low, high = np.stack(
        [skill_interval(group[had > 0], seed) for group, had in zip(yearly, counts, strict=True)],
        axis=1,
    )
    pair = (by, "forecast", "against")
    result = xr.Dataset(
        {
            "score": ((by, "forecast"), divide_or_nan(totals, counts.sum(axis=1)[:, None])),
            "cases": (by, counts.sum(axis=1).astype(int)),
            "years": (by, np.count_nonzero(counts, axis=1)),
            "sites": (by, sites),
            "skill": (pair, skill_of_pairs(totals)),
            "skill_low": (pair, low),
            "skill_high": (pair, high),
            "years_better": (pair, years_better),
            "p_value": (pair, sign_test(years_better)),
            "sites_better": (pair, sites_better),
        },
        groups.coordinates,
        {"measure": measure.name, "units": sources[0].units, "convention": CONVENTION},
    )
    for name, meaning in MEANINGS.items():
        result[name].attrs["long_name"] = meaning
    return result.transpose("forecast", "against", by)


def _total_batch(measure: Measure, groups: Groups, *batches: xr.Dataset) -> tuple[Sums, Floats]:
    """Counts of cases and each forecast's total loss: by group and year, and by site and group."""
    losses, first = measure.losses(batches), batches[0]
    site, issue, year = place = np.nonzero(~np.isnan(losses[..., 0]))
    observed = first["observed"].to_numpy()[site, year]
    cases = pd.DataFrame({"site": site, "issue": issue, "year": year, "observed": observed})
    groups = groups.within(first)
    (group,) = groups.positions(first, cases).values()
    terms = np.column_stack([np.ones(len(cases)), losses[place]])
    yearly = np.zeros((*groups.shape, first.sizes["year"], terms.shape[1]))
    np.add.at(yearly, (group, year), terms)
    is_by_site = "site" in groups.labels
    by_site = np.zeros((first.sizes["site"], 1 if is_by_site else groups.shape[0], terms.shape[1]))
    np.add.at(by_site, (site, 0 * group if is_by_site else group), terms)
    return Sums(groups, {"yearly": yearly}), by_site
