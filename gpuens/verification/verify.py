"""`gpuens.verify`: score forecasts against observations."""

from __future__ import annotations

import logging
import math
from collections.abc import Sequence
from dataclasses import dataclass
from os import PathLike

import numpy as np
import xarray as xr

from gpuens.archive.read import Labels, Years
from gpuens.errors import InputError, format_list, warn_unused
from gpuens.verification.aggregate import (
    SiteScores,
    batch_site_scores,
    batch_sums,
    median_site_scores,
    missing_counts,
    pooled_scores,
)
from gpuens.verification.blanks import LEFT_OUT, ON_THE_REST, with_blanks_noted
from gpuens.verification.cases import Columns, Scorer, SiteLabels, SortedForecasts
from gpuens.verification.distributions import RODEO_LEVELS
from gpuens.verification.groups import ALL, Groups, Sums
from gpuens.verification.metrics import SCORES, Scoring, Threshold, score_cases
from gpuens.verification.observations import TARGET_PURPOSE, ready_to_score
from gpuens.verification.sources import (
    ForecastSource,
    Location,
    holds_traces,
    monthly_sources,
    open_site_table,
    open_source,
    with_declared_units,
)
from gpuens.verification.workers import WorkerPool

CONVENTION = "Levels are quantiles: 0.1 is the dry end, and is 90% exceedance."
NOTES = ("summed", "incomplete")  # attributes that say what became of the inputs
NO_MEDIAN = "the scores of the median, such as MAE and NSE, are blank."

BatchScores = tuple[Sums, SiteScores]  # a batch with no case has no site scores

log = logging.getLogger(__name__)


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
    """Score forecasts against observations, and against climatology.

    A case is one forecast that has an observation. The cases are divided into groups, and each
    group gets every score listed under Notes. An archive is read in pieces, so it may be larger
    than memory.

    Parameters
    ----------
    forecasts : str, path or xarray.Dataset
        An archive, or a table of anyone's members, quantiles or single values.
    observed : str, path or xarray.Dataset, optional
        A table or an archive of observed volumes. A table of forecasts needs it. An archive has
        its own, which this replaces. Months or days are summed over each site's season: that of
        the archive or of `site_table`, or else April to July. Traces are always scored against
        their own.
    by : str or list of str, default "issue"
        Up to three groupings, which may make up to 2 million groups.

        - "site", "issue", "year": a group for each.
        - "wetness": dry, normal and wet years, divided at the quartiles of the site's record.
        - "flow": low, middle and high years, divided at its 30th and 70th percentiles.
        - "elevation": bands of 2,000 ft.
        - "month": each month of an archive of traces.
    sites : str or list of str, optional
        The IDs of the sites to keep. By default all.
    years : int or list of int, optional
        The water years to keep, such as `range(2004, 2024)`. By default all.
    issues : str or list of str, optional
        The issue dates to keep, as "MM-DD". By default all.
    threshold : float or str, optional
        The Brier score and the reliability diagram are for the event of a volume at or below
        this: a volume, or a percentile of climatology such as "25%". By default the lower tercile.
    levels : list of float, optional
        Reduce every forecast to these quantiles, each between 0 and 1, before scoring it. A
        forecast in a table that lacks one of them is left out. By default nothing is reduced.
    target : str, optional
        The column of `observed` that holds the volumes, if its name does not make that plain.
    units : str, optional
        The unit of forecasts that state none, such as "kaf". By default the observations' unit.
        It converts nothing, and one that contradicts the forecasts' own is refused.
    variable : str, default "volume"
        Which variable of an archive of traces to score, such as "elevation". It needs a record.
    site_table : str or path, optional
        A table of sites with an `elevation_ft` or `elevation_m` column, to group by elevation,
        or with `season_start_month` and `season_end_month`, for a table of forecasts.
    seed : int, default 0
        The seed that breaks ties in the rank histogram.
    workers : int, optional
        How many batches of sites are scored at once. By default, up to one for each core.
    scheduler : str, optional
        The address of a running Dask scheduler, which excludes `workers`, or "slurm".

    Returns
    -------
    xarray.Dataset
        A variable for each score, with a dimension for each grouping. The last label of each,
        "all", pools the others. `forecasts` counts the cases and `sites` their sites. The category
        scores also have the dimension `category` (low, middle, high), and the histograms `bin`
        (ten). A score that is undefined for a group is NaN. A drop-10% hindcast adds `by_repeat`,
        with each repeat's own scores along `score` and `repeat`. The attribute `summed` names the
        months that were summed, if any, and `incomplete` counts any forecasts with blanks.

    Raises
    ------
    InputError
        If a file cannot be read, an argument is invalid, the sites, seasons or units of forecasts
        and observations do not match, or no forecast has an observation.
    RunError
        If a worker or the store fails.

    Notes
    -----
    Below, y is the observation, x a member, m the number of members, q(τ) the forecast's quantile
    at level τ, and f = q(0.5). Means are over the group's cases.

    Skill is 1 − mean score / climatology's mean score: 1 is perfect, and 0 is no better than
    climatology. Climatology is the fold's training years or, for a table, the record without the
    year forecast. It needs three years. Against quantiles it is reduced to the same quantiles.

    A score marked (site) is found for each site, and the median over sites is given. Pooling
    would credit a forecast for telling large rivers from small ones.

    A hindcast's members are evenly spaced quantiles, as the attribute `sampling` of its `volume`
    says. They have no sampling noise to correct, so their fair CRPS and RPS equal the plain ones,
    and q(τ) is interpolated with rank i at the level (i + 1/2) / m. Other members count as a random
    sample: traces, tables, archives of release 0.1, and a part of a hindcast's members. Members
    that are climatology's years, each once, are the whole of it and are not corrected either.

    **Forecasts that the method did not make**

    Where a method cannot forecast, climatology stands in. Those fallbacks are scored with the rest.

    - `fallback_share`: their share of the cases. It is NaN for a table, which does not say.
    - `method_crpss`: the `crpss` of the other cases, or NaN if there are none.
    - `missing`: the number of sites, issue dates and years with an observation but no forecast,
      because the site failed, it had under three training years, or a table lacks the row.

    **The whole distribution**

    - `quantile_loss`: mean of 2 max(τ (y − q), (τ − 1) (y − q)), over the levels too, which for
      members are 0.1, 0.5 and 0.9 [4]. `quantile_skill` is its skill.
    - `crps`: mean of Σ|xᵢ − y| / m − ΣΣ|xᵢ − xⱼ| / (2m²), the continuous ranked probability
      score. Quantiles count as members [5]. `crpss` is its skill, as is `crpss_median_site` (site).
      Quantiles that all lie on one side of 0.5 have no CRPS, RPS or Brier score.
    - `fair_crps`: the same with 2m(m − 1) for 2m², which removes the penalty on a small random
      sample [6]. It needs two members. `fair_crpss` is its skill against climatology's `crps`,
      which is what an endless ensemble drawn from climatology would score.

    **Terciles and events**

    P is the forecast probability of a volume at or below a limit, and O is 1 if y is so, or else 0.
    Between and beyond stated quantiles, the normal score of P is linear in the volume.

    - `rps`: mean of Σ(P − O)² over climatology's two terciles, the ranked probability score.
      `rpss` is its skill, and `rpss_median` (site) the median of the cases' own skills [1, 2].
    - `fair_rps`: `rps` less the mean of ΣP(1 − P) / (m − 1) [6]. `fair_rpss` is its skill.
    - `likelihood` (site): the median of the probability that the forecast gave to the observed
      tercile, over the probability that climatology gave. It runs from 0 to 3 [1].
    - `brier`: mean of (P − O)² at `threshold`. `brier_skill` is its skill.
    - `forecast_probability`, `observed_frequency`, `sharpness`: the mean P, the mean O and the
      share of the cases in each tenth of P. They make the reliability diagram [5].

    **Calibration**

    The band runs from q(0.1) to q(0.9) or, without those, between the outermost quantiles. A
    forecast has none if a blank leaves those lopsided.

    - `coverage`: the share of cases with y in the band. `nominal_coverage` is the share expected.
    - `width`: the band's mean width. `relative_width` (site) is `width` / mean y.
    - `rank_histogram`: the share of cases with y in each tenth of the forecast distribution.

    **The median forecast** [3]

    These and the flow categories leave out any forecast whose levels lack 0.5.

    - `mae`: mean |f − y|. `mae_skill` (site) is 1 − `mae` / mean |y − mean y|.
    - `mse`: mean (f − y)². `rmse` is its root, and `relative_rmse` (site) `rmse` / mean y [5].
    - `nse` (site): 1 − `mse` / mean (y − mean y)², the Nash-Sutcliffe efficiency.
    - `correlation` (site): Pearson's r, of f with y, given three years. `r2` (site) is its square,
      or 0 if it is negative.
    - `kge` (site): 1 − √((r − 1)² + (sd f / sd y − 1)² + (mean f / mean y − 1)²), the Kling-Gupta
      efficiency [7].
    - `pbias` (site): 100 Σ(f − y) / Σy, hydrology's PBIAS. It is positive if forecasts are too
      high, as in the library `scores`. `hydroeval` gives it the opposite sign.
    - `percent_bias` (site): mean of 100 (f − y) / y, over the cases with y above zero. It is a
      mean of ratios, which dry years dominate, and is not PBIAS.

    **Flow categories** [3]

    Of N cases, f and y are both in the category in H (hits), only f in F (false alarms), and only
    y in M (misses).

    - `pod`: H / (H + M), the probability of detection.
    - `far`: F / (H + F), the false alarm ratio.
    - `frequency_bias`: (H + F) / (H + M).
    - `threat_score`: H / (H + F + M).
    - `hit_rate`: 1 − (F + M) / N.

    References
    ----------
    1. Grantz (2003), on forecasting the Truckee and Carson Rivers.
    2. Bracken (2011), Seasonal to Inter-Annual Streamflow Simulation and Forecasting on the Upper
       Colorado River Basin. Thesis, University of Colorado.
    3. Harrison (2014), Skill evaluation of water supply forecasts in western Sierra Nevada and
       Colorado River basins. Thesis, University of California, Merced.
    4. The Water Supply Forecast Rodeo.
    5. Sturtevant, Wood, Frans, Ferguson and Pagano, CIROH HydrometBench P2.
    6. Ferro (2014), on fair scores for ensembles.
    7. Gupta, Kling, Yilmaz and Martinez (2009), on the decomposition of the NSE.

    Examples
    --------
    >>> import gpuens
    >>> import pandas as pd
    >>> years = pd.DataFrame({"year": [2001, 2002, 2003, 2004]})
    >>> years.assign(volume_kaf=[10, 20, 30, 40]).to_csv("observed.csv", index=False)
    >>> table = years.assign(issue="04-01", forecast_kaf=[12, 18, 34, 40])
    >>> table.to_csv("forecasts.csv", index=False)
    >>> scores = gpuens.verify("forecasts.csv", "observed.csv").sel(issue="all")
    >>> float(scores["mae"]), round(float(scores["nse"]), 3)
    (2.0, 0.952)
    """
    scoring = Scoring(_parse_threshold(threshold), _parse_levels(levels), seed)
    pool = WorkerPool(workers, scheduler)
    source = open_source(forecasts, units, may_be_traces=True)
    groupings = [by] if isinstance(by, str) else list(by)
    table = open_site_table(site_table, groupings, observed)
    if scoring.levels and 0.5 not in scoring.levels:
        log.warning(f"--levels lacks 0.5, so {NO_MEDIAN}")
    if holds_traces(source.forecasts):
        if observed is not None:
            raise InputError("Traces are scored against the records that they hold.")
        if target is not None:
            warn_unused("--target", TARGET_PURPOSE)
        months = {
            month: with_declared_units(one, units).narrowed(sites, years, issues).with_sites(table)
            for month, one in monthly_sources(source, variable).items()
        }
        return _score_months(months, groupings, scoring, pool)
    if variable != "volume":
        raise InputError(f"{source.name} has no '{variable}' to score: only traces have others.")
    source = with_declared_units(source, units).narrowed(sites, years, issues)
    source = ready_to_score(source, observed, target, table)
    source = with_blanks_noted(source, scoring.levels, LEFT_OUT if scoring.levels else ON_THE_REST)
    if not scoring.levels and 0.5 not in source.forecasts.indexes.get("level", [0.5]):
        log.warning(f"{source.name} has no 0.5 quantile, so {NO_MEDIAN}")
    verifier = Verifier(Groups.of(source.forecasts, by, repeats=True), scoring)
    return verifier.score_source(source, pool)


def _with_repeats_apart(scores: xr.Dataset) -> xr.Dataset:
    """Keep the scores that pool the drop-10% repeats, and move each repeat's to `by_repeat`."""
    plain = scores.drop_dims(["bin", "category"]).drop_vars("missing")  # which no one repeat has
    each = plain.isel(repeat=slice(-1)).to_dataarray("score")
    each.attrs = {"long_name": "each score in each repeat of drop-10%"}
    each = each.assign_coords(repeat=each["repeat"].astype(int))
    return scores.isel(repeat=-1, drop=True).assign(by_repeat=each)


def _score_months(
    months: dict[str, ForecastSource], by: list[str], scoring: Scoring, pool: WorkerPool
) -> xr.Dataset:
    """Score traces. Each month has a climatology of its own, so is a set of forecasts apart."""
    others, first = [name for name in by if name != "month"], next(iter(months.values()))
    # There must be a grouping, so if only the month is asked for, issues are grouped and pooled.
    verifier = Verifier(Groups.of(first.forecasts, others or "issue"), scoring)
    by_month = {
        month: [batch for batch in pool.map_sites(verifier, [source]) if batch[1]]
        for month, source in months.items()
    }
    parts = {month: batches for month, batches in by_month.items() if batches and "month" in by}
    parts[ALL] = [batch for batches in by_month.values() for batch in batches]
    each = [verifier.scores(batches, first) for batches in parts.values()]
    scores = xr.concat(each, "month").assign_coords(month=list(parts))
    if not others:
        scores = scores.isel(issue=-1, drop=True)
    if "month" in by:
        return scores.transpose(*dict.fromkeys(by), ...)
    return scores.isel(month=-1, drop=True)


@dataclass(frozen=True)
class Verifier(Scorer[BatchScores]):
    """Reduces each batch of sites to its sums and site scores, and makes every score from those."""

    groups: Groups
    scoring: Scoring

    def score(self, forecasts: SortedForecasts, labels: SiteLabels) -> Columns:
        return score_cases(forecasts, labels, self.scoring)

    def summarize(self, batch: xr.Dataset, cases: Columns) -> BatchScores:
        groups = self.groups.within(batch)
        missing = {"missing": missing_counts(batch, cases, groups)}
        if not cases or not (is_observed := ~np.isnan(cases["observed"])).any():
            return Sums(groups, missing), {}
        cases = {name: values[is_observed] for name, values in cases.items()}
        positions = groups.positions(batch, cases)
        sums = Sums(groups, batch_sums(batch, cases, groups, positions) | missing)
        return sums, batch_site_scores(batch, cases, positions)

    def score_source(self, source: ForecastSource, pool: WorkerPool) -> xr.Dataset:
        """Give every score of each group, for forecasts whose observations are attached."""
        return self.scores(pool.map_sites(self, [source]), source)

    def scores(self, batches: Sequence[BatchScores], source: ForecastSource) -> xr.Dataset:
        """Make the labelled scores from the summaries of all batches."""
        if not (scored := [site_scores for _, site_scores in batches if site_scores]):
            raise InputError(
                f"{source.name} has no forecast with an observation to score it against."
            )
        sums = self.groups.joined([sums for sums, _ in batches])
        by_site = median_site_scores(scored, self.groups)
        scores = pooled_scores(sums, self.groups).assign(by_site)[list(SCORES)]
        for name, score in SCORES.items():
            units = score.unit.format(source.units)
            scores[name].attrs = {"long_name": score.meaning, "units": units}
        forecasts, limit = source.forecasts, self.scoring.threshold
        stated = forecasts["level"].to_numpy() if "level" in forecasts else RODEO_LEVELS
        scores.attrs = {
            "title": forecasts.attrs.get("title", ""),
            "units": source.units,
            "levels": [float(level) for level in self.scoring.levels or stated],
            "convention": CONVENTION,
            **{name: forecasts.attrs[name] for name in NOTES if name in forecasts.attrs},
            "event": f"volume at or below the {limit.value:.3g} quantile of climatology"
            if limit.is_quantile
            else f"volume at or below {limit.value:g} {source.units}",
        }
        return _with_repeats_apart(scores) if "repeat" in scores.dims else scores


def _parse_threshold(threshold: float | str | None) -> Threshold:
    """Read a volume, or a percentile such as "25%"."""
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


def _parse_levels(levels: Sequence[float] | None) -> tuple[float, ...] | None:
    """Return the distinct levels in rising order, rounded as those of a table are."""
    if levels is None:
        return None
    if not len(levels) or not all(0 < level < 1 for level in levels):
        raise InputError(
            f"The levels must be quantiles between 0 and 1, not '{format_list(levels)}'."
        )
    return tuple(sorted({round(float(level), 6) for level in levels}))
