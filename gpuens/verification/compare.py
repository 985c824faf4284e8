"""`gpuens.compare`: which forecasts are better, where, and whether by more than luck."""

from __future__ import annotations

from collections.abc import Callable, Iterable, Mapping, Sequence
from contextlib import ExitStack
from dataclasses import dataclass, replace
from functools import lru_cache, partial, reduce
from os import PathLike
from pathlib import Path
from tempfile import TemporaryDirectory
from typing import Self

import numpy as np
import pandas as pd
import xarray as xr
from scipy.special import bdtr, ndtr, stdtrit

from gpuens.archive.read import Labels, Years, forecast_values, reduce_pieces
from gpuens.backends.base import Floats
from gpuens.data.job import JobSource
from gpuens.data.tables.identifiers import check_leading_zeros
from gpuens.errors import InputError, format_list
from gpuens.runs.hindcast import hindcast_each
from gpuens.verification.arithmetic import divide_or_nan
from gpuens.verification.distributions import crps, quantile_losses, quantiles_of
from gpuens.verification.groups import Groups, Sums, check_groupings
from gpuens.verification.sources import (
    ForecastSource,
    Location,
    WorkerPool,
    open_record,
    open_source,
    unit_factor,
    with_observations,
)
from gpuens.verification.verify import CONVENTION

MAX_FORECASTS = 20


OBSERVATIONS_AGREE_WITHIN = 1e-3


CONFIDENCE = 0.95
RESAMPLES = 2000
MIN_YEARS = 5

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


def align_sources(sources: Sequence[ForecastSource]) -> list[ForecastSource]:
    """With the sites, issue dates and years that all have, and whose observations agree."""
    first, shared = sources[0], {}
    for other in sources[1:]:
        sites = (source.forecasts.indexes["site"] for source in (other, first))
        check_leading_zeros(next(sites), other.name, next(sites), first.name)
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
    ours = first.forecasts["observed"]
    theirs = other.forecasts["observed"] * unit_factor(other.units, first.units, other.name)
    differs = (abs(ours - theirs) > OBSERVATIONS_AGREE_WITHIN * abs(ours)).to_numpy()
    if differs.any():
        place = np.unravel_index(differs.argmax(), differs.shape)
        raise InputError(
            f"{first.name} and {other.name} differ on what was observed at "
            f"{ours[place]['site'].item()} in {ours[place]['year'].item()}: {ours[place].item():g} "
            f"and {theirs[place].item():g} {first.units}. If they forecast the same season, give "
            "one set of observations with --observed."
        )


@dataclass(frozen=True)
class Measure:
    """The finest score that every set supports, so that none gains by its size."""

    levels: tuple[float, ...]  # none: the fair CRPS
    to_first_unit: tuple[float, ...]

    @classmethod
    def of(cls, sources: Sequence[ForecastSource]) -> Self:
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
        factors = (unit_factor(source.units, sources[0].units, source.name) for source in sources)
        return cls(tuple(levels), tuple(factors))

    @property
    def name(self) -> str:
        if self.levels == (0.5,):
            return "absolute error of the median"
        levels = format_list(f"{level:g}" for level in self.levels)
        return f"quantile loss at {levels}" if levels else "fair CRPS"

    def losses(self, batches: Sequence[xr.Dataset]) -> Floats:
        """(site, issue, year, forecast), NaN unless all have the case, at some shared level."""
        each = [
            reduce_pieces(batch[[forecast_values(batch).name, "observed"]], self._loss).to_numpy()
            * factor
            for batch, factor in zip(batches, self.to_first_unit, strict=True)
        ]
        losses = np.stack(each, axis=-1)
        shared = ~np.isnan(losses).any(axis=-1, keepdims=True)
        return divide_or_nan(np.where(shared, losses, 0).sum(axis=-2), shared.sum(axis=-2))

    def _loss(self, piece: xr.Dataset) -> xr.DataArray:
        """On `level`; with drop-10%, the mean over the repeats that dropped the year."""
        values = forecast_values(piece)
        cases = values[..., 0]
        observed = piece["observed"].broadcast_like(cases).transpose(*cases.dims).to_numpy()
        if self.levels:
            quantiles = quantiles_of(piece, self.levels).to_numpy()
            loss = quantile_losses(quantiles, observed, np.array(self.levels))
        else:
            members = np.sort(values.to_numpy().reshape(cases.size, -1), axis=-1)
            loss = crps(members, observed.ravel(), fair=True).reshape(*cases.shape, 1)
        if "repeat" in cases.dims:
            loss = divide_or_nan(np.nansum(loss, axis=-2), np.count_nonzero(loss == loss, axis=-2))
        return xr.DataArray(loss, dims=("site", "issue", "year", "level"))


def skill_of_pairs(totals: Floats) -> Floats:
    """(..., forecast, against) from (..., forecast) totals of a score, where less is better."""
    return 1 - divide_or_nan(totals[..., :, None], totals[..., None, :])


def skill_interval(yearly: Floats, seed: int) -> Floats:
    """(2, forecast, against), from (year, forecast) totals, by resampling whole years.

    Plain percentiles are too narrow for 20 years, so they are expanded (Hesterberg, 2015).
    """
    years, forecasts = yearly.shape
    if years < MIN_YEARS:
        return np.full((2, forecasts, forecasts), np.nan)
    tail = ndtr(np.sqrt(years / (years - 1)) * stdtrit(years - 1, (1 - CONFIDENCE) / 2))
    skill = skill_of_pairs(_times_drawn(years, seed) @ yearly)
    return np.asarray(np.quantile(skill, [tail, 1 - tail], axis=0))


@lru_cache(maxsize=64)
def _times_drawn(years: int, seed: int) -> Floats:
    chances = np.full(years, 1 / years)
    return np.random.default_rng(seed).multinomial(years, chances, RESAMPLES).astype(np.float64)


def wins(totals: Floats) -> np.ndarray:
    """(..., forecast, against): whether it is better, by more than single precision's rounding."""
    return np.asarray(totals[..., :, None] < totals[..., None, :] * (1 - 1e-6))


def sign_test(better: np.ndarray) -> Floats:
    """Two-sided p-values, from (..., forecast, against) counts of the years that each won."""
    worse = np.swapaxes(better, -1, -2)
    return np.asarray(np.minimum(1, 2 * bdtr(np.minimum(better, worse), better + worse, 0.5)))
