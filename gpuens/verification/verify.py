"""`gpuens.verify`: score forecasts against what happened."""

import math
from collections.abc import Sequence
from functools import partial
from os import PathLike

import xarray as xr

from gpuens.archive.read import Labels, Years
from gpuens.errors import InputError, format_list
from gpuens.verification.aggregate import (
    SiteScores,
    batch_site_scores,
    batch_sums,
    median_site_scores,
    pooled_scores,
)
from gpuens.verification.distributions import RODEO_LEVELS
from gpuens.verification.groups import ALL, Groups, Sums
from gpuens.verification.metrics import SCORES, Scoring, Threshold, score_cases
from gpuens.verification.sources import (
    ForecastSource,
    Location,
    WorkerPool,
    holds_traces,
    monthly_sources,
    open_record,
    open_source,
    with_observations,
)

CONVENTION = "Levels are quantiles: 0.1 is the dry end, and is 90% exceedance."


def verify(
    forecasts: Location,
    observed: Location | None = None,
    *,
    by: str | Sequence[str] = "issue",
    sites: Labels = None,
    years: Years = None,
    issues: Labels = None,
    threshold: float | str | None = None,
    levels: Sequence[float] | None = None,
    target: str | None = None,
    units: str | None = None,
    variable: str = "volume",
    site_table: str | PathLike[str] | None = None,
    seed: int = 0,
    workers: int | None = None,
    scheduler: str | None = None,
) -> xr.Dataset:
    """Score an archive, or a table of anyone's forecasts against a table of `observed` volumes.

    `by` names up to three of site, issue, year, wetness, flow and elevation. Each becomes a
    dimension, whose last label, "all", pools the others. A drop-10% archive adds `by_repeat`.

    The Brier score and reliability are for a volume at or below `threshold`: a volume, or a
    percentile of climatology such as "25%" (default: the lower tercile). `levels` scores every
    forecast as those quantiles alone. `seed` breaks ties in the rank histogram.

    Traces may also be grouped by month, and their `variable` may be another than natural flow.

    For outside tables, `target` names the observed column, `units` are the forecasts' if their
    columns state none, and `site_table` has the sites' elevations.
    """
    scoring = Scoring(_threshold(threshold), _levels(levels), seed)
    pool = WorkerPool(workers, scheduler)
    source = open_source(forecasts, units, may_be_traces=True)
    if holds_traces(source.forecasts):
        if observed is not None:
            raise InputError("Traces are scored against the records that they hold.")
        months = monthly_sources(source, variable)
        narrowed = {month: one.narrowed(sites, years, issues) for month, one in months.items()}
        return _score_months(narrowed, [by] if isinstance(by, str) else list(by), scoring, pool)
    if variable != "volume":
        raise InputError(f"{source.name} has no '{variable}' to score: only traces have others.")
    source = source.narrowed(sites, years, issues)
    source = with_observations(source, None if observed is None else open_record(observed, target))
    source = source.with_site_table(site_table)
    scores = score_source(source, Groups.of(source.forecasts, by, repeats=True), scoring, pool)
    if "repeat" not in scores.dims:
        return scores
    each = scores.drop_dims(["bin", "category"]).isel(repeat=slice(-1)).to_dataarray("score")
    each.attrs = {"long_name": "each score in each repeat of drop-10%"}
    each = each.assign_coords(repeat=each["repeat"].astype(int))
    return scores.isel(repeat=-1, drop=True).assign(by_repeat=each)


def _score_months(
    months: dict[str, ForecastSource], by: list[str], scoring: Scoring, pool: WorkerPool
) -> xr.Dataset:
    others, first = [name for name in by if name != "month"], next(iter(months.values()))
    groups = Groups.of(first.forecasts, others or "issue")
    results = {
        month: [r for r in pool.map_sites(partial(_score_batch, groups, scoring), [source]) if r]
        for month, source in months.items()
    }
    pooled = {ALL: [result for listed in results.values() for result in listed]}
    parts = {
        month: listed for month, listed in results.items() if listed and "month" in by
    } | pooled
    scores = xr.concat(
        [_summed_up(listed, first, groups, scoring) for listed in parts.values()], "month"
    )
    scores = scores.assign_coords(month=list(parts))
    scores = scores if others else scores.isel(issue=-1, drop=True)
    return (
        scores.transpose(*dict.fromkeys(by), ...)
        if "month" in by
        else scores.isel(month=-1, drop=True)
    )


def score_source(
    source: ForecastSource, groups: Groups, scoring: Scoring, pool: WorkerPool
) -> xr.Dataset:
    results = pool.map_sites(partial(_score_batch, groups, scoring), [source])
    return _summed_up(results, source, groups, scoring)


def _summed_up(
    results: Sequence[tuple[Sums, SiteScores] | None],
    source: ForecastSource,
    groups: Groups,
    scoring: Scoring,
) -> xr.Dataset:
    if not (scored := [result for result in results if result]):
        raise InputError(f"{source.name} has no forecast with an observation to score it against.")
    sums = groups.joined([sums for sums, _ in scored])
    by_site = [site_scores for _, site_scores in scored]
    scores = pooled_scores(sums, groups).assign(median_site_scores(by_site, groups))[list(SCORES)]
    for name, score in SCORES.items():
        scores[name].attrs = {"long_name": score.meaning, "units": score.unit.format(source.units)}
    limit = scoring.threshold
    levels = scoring.levels or source.forecasts.get("level", xr.DataArray(RODEO_LEVELS)).to_numpy()
    return scores.assign_attrs(
        title=source.forecasts.attrs.get("title", ""),
        units=source.units,
        levels=[float(level) for level in levels],
        convention=CONVENTION,
        event=f"volume at or below the {limit.value:.3g} quantile of climatology"
        if limit.is_quantile
        else f"volume at or below {limit.value:g} {source.units}",
    )


def _score_batch(
    groups: Groups, scoring: Scoring, batch: xr.Dataset
) -> tuple[Sums, SiteScores] | None:
    if (cases := score_cases(batch, scoring)) is None:
        return None
    groups = groups.within(batch)
    positions = groups.positions(batch, cases)
    sums = Sums(groups, batch_sums(batch, cases, groups, positions))
    return sums, batch_site_scores(batch, cases, positions)


def _threshold(threshold: float | str | None) -> Threshold:
    if threshold is None:
        return Threshold()
    text = str(threshold).strip()
    try:
        value = float(text.removesuffix("%"))
    except ValueError:
        value = math.nan
    if not (0 < value < 100 if text.endswith("%") else math.isfinite(value)):
        raise InputError(f"The threshold must be a volume, or a percentile like 25%, not '{text}'.")
    return Threshold(value / 100) if text.endswith("%") else Threshold(value, is_quantile=False)


def _levels(levels: Sequence[float] | None) -> tuple[float, ...] | None:
    if levels is None:
        return None
    if not len(levels) or not all(0 < level < 1 for level in levels):
        raise InputError(
            f"The levels must be quantiles between 0 and 1, not '{format_list(levels)}'."
        )
    return tuple(sorted({round(float(level), 6) for level in levels}))
