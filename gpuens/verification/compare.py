"""`gpuens.compare`: which forecasts are better, where, and whether by more than luck."""

from __future__ import annotations

import logging
import math
from collections.abc import Callable, Iterable, Mapping, Sequence
from contextlib import nullcontext
from dataclasses import dataclass, replace
from functools import partial, reduce
from os import PathLike
from pathlib import Path
from tempfile import TemporaryDirectory
from typing import Self

import numpy as np
import xarray as xr

from gpuens.archive.read import Labels, Years, forecast_values
from gpuens.backends.base import Booleans, Floats, Integers
from gpuens.data.job import JobSource, JobSpec
from gpuens.data.tables.identifiers import check_leading_zeros
from gpuens.data.units import UNKNOWN
from gpuens.errors import InputError, format_list, warn_unused, without_overwrite
from gpuens.models.base import Method
from gpuens.runs.runner import ExecutionOptions, job_and_method
from gpuens.runs.unused_keys import log_keys_for_other_runs
from gpuens.verification.arithmetic import divide_or_nan
from gpuens.verification.blanks import ON_THE_SHARED, with_blanks_noted
from gpuens.verification.cases import (
    Columns,
    Scorer,
    SiteLabels,
    SortedForecasts,
    mean_over_repeats,
)
from gpuens.verification.distributions import quantile_losses
from gpuens.verification.fallbacks import cases_at, fallback_shares, is_missing
from gpuens.verification.groups import Groups, Sums, check_groupings
from gpuens.verification.hindcasts import ScoredHindcast
from gpuens.verification.metrics import lists_climatology
from gpuens.verification.observations import (
    TARGET_PURPOSE,
    Observations,
    unit_factor,
    with_observations,
)
from gpuens.verification.significance import CONFIDENCE, sign_test, skill_interval, skill_of_pairs
from gpuens.verification.sources import (
    ForecastSource,
    Location,
    open_site_table,
    open_source,
    with_declared_units,
)
from gpuens.verification.verify import CONVENTION, NOTES
from gpuens.verification.workers import WorkerPool

MAX_FORECASTS = 20
OBSERVATIONS_AGREE_WITHIN = 1e-3
TIE = 5e-4  # the skill that rounded files, or another number of members, can make of nothing
MAX_FALLBACK_SHARE = 0.5  # beyond which a score says little of the method
CELL = ("site", "issue", "year")
SUMMARY = {"loss": (*CELL, "loss_level"), "fallback": CELL, "missing": CELL}  # of one set

MEANINGS = {
    "score": "mean score over the shared cases; less is better",
    "cases": "cases that all the forecasts have",
    "years": "years with such a case",
    "sites": "sites with such a case",
    "skill": "one less the ratio of its score to the other's",
    "skill_low": f"lower end of the {CONFIDENCE:.0%} interval, from resampling whole years",
    "skill_high": f"upper end of the {CONFIDENCE:.0%} interval, from resampling whole years",
    "years_better": "years in which it scores better, where neither fell back",
    "p_value": "two-sided sign test over the years",
    "sites_better": "sites at which it scores better, where neither fell back",
    "fallback_share": "share of its forecasts of the shared cases that fell back to climatology",
    "missing": "observations for which it lacks a forecast",
    "method_cases": "shared cases in which neither fell back to climatology",
    "method_years": "years with such a case",
    "method_sites": "sites with such a case",
    "method_skill": "skill over the cases in which neither fell back",
    "method_skill_low": f"lower end of that skill's {CONFIDENCE:.0%} interval",
    "method_skill_high": f"upper end of that skill's {CONFIDENCE:.0%} interval",
}

log = logging.getLogger(__name__)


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
    """Compare sets of forecasts on the cases that all have, and test whether they differ.

    Parameters
    ----------
    forecasts : list or dict, optional
        Archives, Datasets and tables of forecasts, as `verify` takes them. A dictionary's keys
        name them; otherwise their files or methods do. With `methods`, there must be 2 to 20 sets.
    observed : str, path or xarray.Dataset, optional
        A table or an archive of observed volumes. By default each archive keeps its own, which
        must agree within 0.1%, and tables take the first archive's. Months or days are summed over
        each site's season, as in `verify`.
    job : str, path or dict, optional
        A job to hindcast with each of `methods`. Those hindcasts come first in the result.
    methods : list of str, optional
        The names of the methods, as `hindcast` takes them. They need a `job`. Their members are
        scored as they are made.
    output : str or path, optional
        A folder in which to keep the methods' archives. By default they are deleted. It is
        required if a `scheduler` runs the `job`.
    by : {"issue", "site", "year", "wetness", "flow", "elevation"}, default "issue"
        The one grouping, as in `verify`.
    sites : str or list of str, optional
        The IDs of the sites to keep. By default all.
    years : int or list of int, optional
        The water years to keep, such as `range(2004, 2024)`. By default all.
    issues : str or list of str, optional
        The issue dates to keep, as "MM-DD". By default all.
    target : str, optional
        The column of `observed` that holds the volumes, if its name does not make that plain.
    units : str, optional
        The unit of a table of forecasts whose columns state none, such as "kaf". By default the
        observations' unit. With a `job`, this and `target` also go to `hindcast`.
    site_table : str or path, optional
        A table of sites with an `elevation_ft` or `elevation_m` column, to group by elevation,
        or with `season_start_month` and `season_end_month`, for tables of forecasts.
    seed : int, default 0
        The seed of the resampling, 0 or more.
    workers : int, optional
        How many batches of sites are scored at once. By default, up to one for each core.
    scheduler : str, optional
        The address of a running Dask scheduler, which excludes `workers`, or "slurm".
    progress : callable, optional
        Called as `progress(done, total)` while the methods are hindcast.

    Returns
    -------
    xarray.Dataset
        The grouping is a dimension, whose last label, "all", pools the others. The attribute
        `measure` names the score, which is in the first set's unit.

        - `score` (forecast, group): the mean score. Lower is better.
        - `cases`, `years`, `sites` (group): how many all the sets share.
        - `skill` (forecast, against, group): 1 − its score / the other's score.
        - `skill_low`, `skill_high`: the ends of its 95% interval, or NaN with under five years.
        - `fallback_share` (forecast, group): the share of those cases in which climatology stood in
          for its method. It is NaN for a table, which does not say.
        - `missing` (forecast, group): the cases that it lacks, as in `verify`.

        Those scores include fallbacks. The rest judge the methods, so each pair's leave out the
        cases in which either fell back.

        - `method_cases`, `method_years`, `method_sites` (forecast, against, group): those left.
        - `method_skill`, `method_skill_low`, `method_skill_high`: the skill over them, and its
          interval. They are NaN if none are left.
        - `years_better`, `sites_better`: in how many it scores better than the other. Scores within
          0.05% are a tie.
        - `p_value`: of the two-sided sign test on the years.

    Raises
    ------
    InputError
        If a file cannot be read, an argument is invalid, the sets share no case or no quantile,
        or their seasons or observations differ.
    RunError
        If a method, a worker or the store fails.

    Notes
    -----
    The score is the fair CRPS if all the sets are ensembles, so that none gains by its size, or
    by being even quantiles where another is a random sample. Otherwise it is the quantile loss at
    the levels that they share, which for the median alone is the absolute error. `verify` gives
    the formulas.

    The sites of one year share their weather, so both tests take the year as their unit. The
    interval comes from 2,000 resamples of the n years. Plain percentiles are too narrow for a
    short record, so each tail holds Φ(√(n / (n − 1)) t) and not 2.5%, where t is the 0.025
    quantile of Student's distribution with n − 1 degrees of freedom (Hesterberg, 2015). The sign
    test leaves out tied years. Neither test is corrected for the number of groups.

    Examples
    --------
    >>> import gpuens
    >>> import pandas as pd
    >>> years = pd.DataFrame({"site_id": "river", "year": range(2001, 2007)})
    >>> volume = pd.Series([10, 20, 30, 40, 50, 60])
    >>> years.assign(volume_kaf=volume).to_csv("observed.csv", index=False)
    >>> for name, error in [("near", 1), ("far", 4)]:
    ...     table = years.assign(issue="04-01", forecast_kaf=volume + error)
    ...     table.to_csv(f"{name}.csv", index=False)
    >>> result = gpuens.compare(["near.csv", "far.csv"], "observed.csv")
    >>> pair = result.sel(forecast="near", against="far", issue="all")
    >>> float(pair["skill"]), int(pair["years_better"]), round(float(pair["p_value"]), 3)
    (0.75, 6, 0.031)
    """
    pool = WorkerPool(workers, scheduler)
    if len(check_groupings(by)) != 1 or not isinstance(by, str):
        raise InputError("A comparison is grouped by one thing at a time.")
    if (job is None) != (not methods) or (output is not None and job is None):
        raise InputError("A job, its methods and their output go together: JOB --methods a,b.")
    named = _open_named(forecasts, units)
    if not 2 <= len(named) + len(methods) <= MAX_FORECASTS:
        raise InputError(f"Give 2 to {MAX_FORECASTS} sets of forecasts, or methods, to compare.")
    if seed < 0:
        raise InputError(f"The seed must be 0 or more, not {seed}.")
    given = [source for _, source in named]
    given = [with_declared_units(s, units) if s.units == UNKNOWN else s for s in given]
    if job is None and all(source.is_archive for source in given):
        with_declared_units(given[0], units)  # the scores are in its unit
    if job is None and observed is None and target is not None:
        warn_unused("--target", TARGET_PURPOSE)
    observations = Observations(observed, target, open_site_table(site_table, [by], observed))
    made: list[ForecastSource] = []
    if job is not None:
        if isinstance(methods, str) or len(set(methods)) < len(methods):
            raise InputError("The methods must be a list of different names.")
        if scheduler and output is None:
            raise InputError("A scheduler's workers need an output folder to write to.")
        # All of the methods are checked before the first one runs.
        jobs = [job_and_method(job, m, {"target": target, "units": units}, {}) for m in methods]
        log_keys_for_other_runs("hindcast", jobs[0][0], *(method for _, method in jobs))
        options = ExecutionOptions(workers=workers, scheduler=scheduler, progress=progress)
        for name, (spec, method) in zip(methods, jobs, strict=True):
            log.info(f"Hindcasting with {name}.")
            keeper = nullcontext(output) if output else TemporaryDirectory(prefix="gpuens-")
            with keeper as folder, without_overwrite():
                options = replace(options, output=f"{str(folder).rstrip('/')}/{name}.zarr")
                made.append(_hindcast_losses(spec, method, options, given, observations))
    sources = observations.shared(made, given)
    sources[0] = sources[0].narrowed(sites, years, issues)
    result = _compare(align_sources(sources), by, seed, pool if given else WorkerPool())
    names = _distinct_names([*methods, *(name for name, _ in named)])
    for name, share in zip(names, result["fallback_share"][:, -1].to_numpy(), strict=True):
        if share > MAX_FALLBACK_SHARE:
            log.warning(f"{name}: {share:.0%} of its forecasts are fallbacks to climatology.")
    return result.assign_coords(forecast=names, against=names)


def _open_named(
    forecasts: Iterable[Location] | Mapping[str, Location], units: str | None
) -> list[tuple[str, ForecastSource]]:
    """Open each set, and name it by its key, its file or its method."""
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


def _distinct_names(names: list[str]) -> list[str]:
    """Number the names that occur twice by their position, as in "blend (1)"."""
    return [f"{name} ({n})" if names.count(name) > 1 else name for n, name in enumerate(names, 1)]


def _hindcast_losses(
    job: JobSpec,
    method: Method,
    options: ExecutionOptions,
    others: list[ForecastSource],
    observations: Observations,
) -> ForecastSource:
    """Hindcast a job, and attach its `SUMMARY`, so that no member is read again."""

    def prepare(source: ForecastSource) -> tuple[ForecastSource, Scorer[Columns]]:
        record = observations.read([source, *others])
        return with_observations(source, record, observations.sites), Measure.of([source, *others])

    hindcast = ScoredHindcast(options, prepare)
    batches = hindcast.summaries(hindcast.run(job, method))
    summary = {
        name: xr.DataArray(np.concatenate([batch[name] for batch in batches]), dims=dimensions)
        for name, dimensions in SUMMARY.items()
    }
    return replace(hindcast.source, is_stored=False).with_variables(**summary)


def _compare(sources: list[ForecastSource], by: str, seed: int, pool: WorkerPool) -> xr.Dataset:
    """Total the losses of aligned sets, and derive the skills and tests from those totals."""
    measure, groups = Measure.of(sources), Groups.of(sources[0].forecasts, by)
    noted = [with_blanks_noted(s, measure.levels, ON_THE_SHARED).forecasts.attrs for s in sources]
    factors = [unit_factor(source.units, sources[0].units, source.name) for source in sources]
    batches = pool.map_sites(partial(_total_batch, measure, factors, groups), sources)
    yearly = groups.joined([sums for sums, _ in batches])  # (group, year, ...)
    if not yearly["cases"].any():
        raise InputError("There is no case with an observation that all the forecasts have.")
    totals = {name: values.sum(axis=1) for name, values in yearly.items()}
    sites = {}
    for name in batches[0][1]:
        flags = np.concatenate([flags[name] for _, flags in batches])  # (site, group, ...)
        sites[name] = _with_total(flags[:, 0]) if by == "site" else flags.sum(axis=0)
    years_better, cases = wins(yearly["method_loss"]), totals["cases"][:, None]
    (low, high), (method_low, method_high) = _intervals(yearly, seed)
    against = np.swapaxes(totals["method_loss"], -1, -2)
    each, pair = (by, "forecast"), (by, "forecast", "against")
    result = xr.Dataset(
        {
            "score": (each, divide_or_nan(totals["loss"], cases)),
            "cases": (by, totals["cases"].astype(int)),
            "years": (by, np.count_nonzero(yearly["cases"], axis=1)),
            "sites": (by, sites["cases"]),
            "skill": (pair, skill_of_pairs(totals["loss"])),
            "skill_low": (pair, low),
            "skill_high": (pair, high),
            "years_better": (pair, years_better.sum(axis=1)),
            "p_value": (pair, sign_test(years_better.sum(axis=1))),
            "sites_better": (pair, sites["wins"]),
            "fallback_share": (each, divide_or_nan(totals["fallbacks"], totals["statuses"])),
            "missing": (each, totals["missing"].astype(int)),
            "method_cases": (pair, totals["method_cases"].astype(int)),
            "method_years": (pair, np.count_nonzero(yearly["method_cases"], axis=1)),
            "method_sites": (pair, sites["method_cases"]),
            "method_skill": (pair, 1 - divide_or_nan(totals["method_loss"], against)),
            "method_skill_low": (pair, method_low),
            "method_skill_high": (pair, method_high),
        },
        groups.coordinates,
        {"measure": measure.name, "units": sources[0].units, "convention": CONVENTION},
    )
    for name in NOTES:
        if notes := dict.fromkeys(attributes[name] for attributes in noted if name in attributes):
            result.attrs[name] = " ".join(notes)
    for name, meaning in MEANINGS.items():
        result[name].attrs["long_name"] = meaning
    return result.transpose("forecast", "against", by)


def _intervals(yearly: dict[str, Floats], seed: int) -> tuple[Floats, Floats]:
    """Return the (2, group, forecast, against) intervals of the skill, and of the methods' own."""
    by_group = zip(yearly["loss"], yearly["cases"], strict=True)
    overall = np.stack([skill_interval(loss[had > 0], seed) for loss, had in by_group], axis=1)
    own = overall.copy()
    has_fallbacks = (yearly["method_cases"] < yearly["cases"][..., None, None]).any(axis=1)
    for group, one, other in np.argwhere(np.triu(has_fallbacks)):
        cell = (group, slice(None), [one, other], [other, one])  # the pair, in both orders
        losses = yearly["method_loss"][cell].T[yearly["method_cases"][group, :, one, other] > 0]
        own[:, group, [one, other], [other, one]] = skill_interval(losses, seed)[:, [0, 1], [1, 0]]
    return overall, own


def _with_total(values: np.ndarray, axis: int = 0) -> np.ndarray:
    """Append the sum along an axis, for its label "all"."""
    return np.concatenate([values, values.sum(axis, keepdims=True)], axis)


def _total_batch(
    measure: Measure, factors: list[float], groups: Groups, *batches: xr.Dataset
) -> tuple[Sums, dict[str, Booleans]]:
    """Total a batch by group and year, and flag the (site, group)s that have cases, and the wins.

    If the groups are the sites, the flags have one group, since a square of sites by sites would be
    mostly empty. Otherwise they have the group "all" too.
    """
    first, groups = batches[0], groups.within(batches[0])
    each = measure.of_sets(batches, factors)
    is_shared = ~np.isnan(each["loss"][..., 0])
    is_listed = is_shared | each["missing"].any(axis=-1)
    cases, is_shared = cases_at(first, is_listed), is_shared[is_listed]
    loss = np.nan_to_num(each["loss"][is_listed])
    fallback = np.where(is_shared[:, None], each["fallback"][is_listed], np.nan)
    is_own = is_shared[:, None] & ~(fallback > 0)
    both_own = is_own[:, :, None] & is_own[:, None, :]
    tested = {
        "cases": is_shared,
        "method_cases": both_own,
        "method_loss": loss[..., None] * both_own,
    }
    terms = tested | {
        "loss": loss,
        "fallbacks": np.nan_to_num(fallback),
        "statuses": ~np.isnan(fallback),
        "missing": each["missing"][is_listed],
    }
    (group,) = groups.positions(first, cases).values()
    yearly = _totals(terms, (group, cases["year"]), (*groups.shape, first.sizes["year"]))
    if "site" in groups.labels:
        by_site = {name: yearly[name].sum(axis=1, keepdims=True) for name in tested}
    else:
        by_site = _totals(tested, (cases["site"], group), (first.sizes["site"], *groups.shape))
        by_site = {name: _with_total(totals, axis=1) for name, totals in by_site.items()}
    flags = {name: by_site[name] > 0 for name in ("cases", "method_cases")}
    return Sums(groups, yearly), flags | {"wins": wins(by_site["method_loss"])}


def _totals(terms: Columns, index: tuple[Integers, ...], shape: tuple[int, ...]) -> Columns:
    """Add up each (case, ...) array in the cells of a `shape`, at each case's `index`."""
    cell, size, totals = np.ravel_multi_index(index, shape), math.prod(shape), {}
    for name, values in terms.items():
        columns = values.reshape(len(cell), math.prod(values.shape[1:])).T
        sums = np.column_stack([np.bincount(cell, column, size) for column in columns])
        totals[name] = sums.reshape(*shape, *values.shape[1:])
    return totals


def align_sources(sources: Sequence[ForecastSource]) -> list[ForecastSource]:
    """Keep the sites, issue dates and years that all have, and check the observations."""
    first, shared = sources[0], {}
    for other in sources[1:]:
        theirs, ours = other.forecasts.indexes["site"], first.forecasts.indexes["site"]
        check_leading_zeros(theirs, other.name, ours, first.name)
    for dimension in ("site", "issue", "year"):
        indexes = [source.forecasts.indexes[dimension] for source in sources]
        shared[dimension] = reduce(lambda kept, index: kept[kept.isin(index)], indexes).tolist()
        if not shared[dimension]:
            held = (
                f"{s.name} has {format_list(i, 3)}" for s, i in zip(sources, indexes, strict=True)
            )
            raise InputError(f"The forecasts have no {dimension} in common: {'; '.join(held)}.")
    first, *others = (replace(source, forecasts=source.forecasts.sel(shared)) for source in sources)
    for other in others:
        _check_same_observations(first, other)
    return [first, *others]


def _check_same_observations(first: ForecastSource, other: ForecastSource) -> None:
    """Refuse two sets whose observations differ, naming the first such site and year."""
    ours = first.forecasts["observed"]
    theirs = other.forecasts["observed"] * unit_factor(other.units, first.units, other.name)
    differs = (abs(ours - theirs) > OBSERVATIONS_AGREE_WITHIN * abs(ours)).to_numpy()
    if differs.any():
        index = np.unravel_index(differs.argmax(), differs.shape)
        raise InputError(
            f"{first.name} and {other.name} differ on what was observed at "
            f"{ours[index]['site'].item()} in {ours[index]['year'].item()}: {ours[index].item():g} "
            f"and {theirs[index].item():g} {first.units}. If they forecast the same season, give "
            "one set of observations with --observed."
        )


@dataclass(frozen=True)
class Measure(Scorer[Columns]):
    """The score of a comparison: the finest that all sets support, so none gains by its size."""

    levels: tuple[float, ...]  # none: the fair CRPS

    @classmethod
    def of(cls, sources: Sequence[ForecastSource]) -> Self:
        """Choose the score for these sets. An ensemble of one member counts as a median."""
        values = [forecast_values(source.forecasts) for source in sources]
        stated = [
            set(value["level"].to_numpy().tolist()) if "level" in value.dims else {0.5}
            for value in values
            if "level" in value.dims or value.sizes["member"] == 1
        ]
        levels = sorted(set.intersection(*stated)) if stated else []
        if stated and not levels:
            sets = "; ".join(format_list(sorted(levels)) for levels in stated)
            raise InputError(f"The forecasts have no quantile in common: {sets}.")
        return cls(tuple(levels))

    @property
    def name(self) -> str:
        if self.levels == (0.5,):
            return "absolute error of the median"
        levels = format_list(f"{level:g}" for level in self.levels)
        return f"quantile loss at {levels}" if levels else "fair CRPS"

    def of_sets(self, batches: Sequence[xr.Dataset], factors: Sequence[float]) -> Columns:
        """Stack each set's `summarize` on (site, issue, year, forecast).

        The losses are averaged over the levels that all have. The `factors` convert each set's unit
        to the first's.
        """
        each = [
            {name: batch[name].to_numpy() for name in SUMMARY} if "loss" in batch else self(batch)
            for batch in batches
        ]
        stacked = {name: np.stack([one[name] for one in each], axis=-1) for name in SUMMARY}
        losses = stacked["loss"] * factors
        shared = ~np.isnan(losses).any(axis=-1, keepdims=True)
        loss = divide_or_nan(np.where(shared, losses, 0).sum(axis=-2), shared.sum(axis=-2))
        return stacked | {"loss": loss}

    def score(self, forecasts: SortedForecasts, labels: SiteLabels) -> Columns:
        distributions, observed = forecasts.distributions, forecasts.observed
        if not self.levels:
            plain, fair = distributions.crps(observed)
            return {"loss": np.where(lists_climatology(forecasts, labels), plain, fair)[:, None]}
        levels = np.array(self.levels)
        return {"loss": quantile_losses(distributions.quantiles(levels), observed, levels)}

    def summarize(self, batch: xr.Dataset, cases: Columns) -> Columns:
        """Give one set's losses in its own unit, and its fallbacks and gaps, as `SUMMARY` lists."""
        return {
            "loss": mean_over_repeats(batch, cases, "loss", len(self.levels) or 1),
            "fallback": fallback_shares(batch, cases),
            "missing": is_missing(batch, cases),
        }


def wins(losses: Floats) -> Booleans:
    """Tell which (..., forecast, against) losses are lower than the other's, and are no tie."""
    return np.asarray(losses < np.swapaxes(losses, -1, -2) * (1 - TIE))
