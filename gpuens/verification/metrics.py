"""The list of scores, and the scores of each case beside those of climatology.

`aggregate` turns the scores of cases into those of groups.
"""

from dataclasses import dataclass

import numpy as np

from gpuens.backends.base import Booleans, Floats, Integers
from gpuens.backends.random import key_for, philox, uniform
from gpuens.models.batch import MIN_CLIMATOLOGY_YEARS
from gpuens.verification.arithmetic import divide_or_nan
from gpuens.verification.cases import Columns, SiteLabels, SortedForecasts, flat_positions
from gpuens.verification.distributions import (
    Distributions,
    Ensembles,
    Quantiles,
    count_at_or_below,
    crps,
    quantile_losses,
    sorted_quantiles,
    spans_median,
)

VOLUME = "{}"  # as a score's unit: that of the forecasts
TERCILES = np.array([1 / 3, 2 / 3])
BAND_LEVELS = (0.1, 0.9)


@dataclass(frozen=True)
class Score:
    """How a score is labelled in tables and in the result's attributes."""

    heading: str
    meaning: str
    unit: str = "1"


SCORES = {
    "forecasts": Score("forecasts", "forecasts with an observation"),
    "sites": Score("sites", "sites with such a forecast"),
    "quantile_loss": Score("quantile loss", "twice the mean pinball loss", VOLUME),
    "quantile_skill": Score("quantile skill", "skill of the quantile loss against climatology"),
    "crps": Score("CRPS", "continuous ranked probability score", VOLUME),
    "crpss": Score("CRPSS", "skill of the mean CRPS against climatology"),
    "crpss_median_site": Score("site CRPSS", "CRPSS at the median site"),
    "fair_crps": Score("fair CRPS", "CRPS expected of an infinite ensemble", VOLUME),
    "fair_crpss": Score("fair CRPSS", "skill of the mean fair CRPS against climatology"),
    "rps": Score("RPS", "ranked probability score of the terciles"),
    "rpss": Score("RPSS", "skill of the mean RPS against climatology"),
    "rpss_median": Score("median RPSS", "median of the yearly RPSS, at the median site"),
    "fair_rps": Score("fair RPS", "RPS expected of an infinite ensemble"),
    "fair_rpss": Score("fair RPSS", "skill of the mean fair RPS against climatology"),
    "likelihood": Score("likelihood", "median yearly likelihood score, at the median site"),
    "brier": Score("Brier", "Brier score of the event"),
    "brier_skill": Score("Brier skill", "skill of the mean Brier score against climatology"),
    "coverage": Score("coverage", "share of observations within the band"),
    "nominal_coverage": Score("nominal coverage", "share that the band should hold"),
    "width": Score("width", "mean width of the band", VOLUME),
    "relative_width": Score("relative width", "width over the mean volume, at the median site"),
    "correlation": Score("correlation", "correlation of the median forecast, at the median site"),
    "r2": Score("R2", "squared correlation, or 0 if it is negative, at the median site"),
    "mae": Score("MAE", "mean absolute error of the median forecast", VOLUME),
    "mse": Score("MSE", "mean squared error of the median forecast", "({})^2"),
    "rmse": Score("RMSE", "root of the MSE", VOLUME),
    "relative_rmse": Score("relative RMSE", "RMSE over the mean volume, at the median site"),
    "mae_skill": Score("MAE skill", "skill of the MAE against the mean, at the median site"),
    "nse": Score("NSE", "Nash-Sutcliffe efficiency, at the median site"),
    "kge": Score("KGE", "Kling-Gupta efficiency, at the median site"),
    "percent_bias": Score(
        "mean % error", "mean of each forecast's percent error, at the median site", "percent"
    ),
    "pbias": Score(
        "PBIAS %", "total error over total volume, positive if high, at the median site", "percent"
    ),
    "pod": Score("POD", "probability of detection"),
    "far": Score("FAR", "false alarm ratio"),
    "frequency_bias": Score("frequency bias", "times forecast over times observed"),
    "threat_score": Score("threat score", "hits over times forecast or observed"),
    "hit_rate": Score("hit rate", "share of forecasts that are right about the category"),
    "rank_histogram": Score(
        "rank frequency", "share of observations in this tenth of the forecast"
    ),
    "forecast_probability": Score("forecast probability", "mean probability given to the event"),
    "observed_frequency": Score("observed frequency", "share of those forecasts with the event"),
    "sharpness": Score("sharpness", "share of forecasts that gave such a probability"),
    "fallback_share": Score("fallbacks", "share of the forecasts that fell back to climatology"),
    "missing": Score("missing", "observations whose forecast is missing"),
    "method_crpss": Score("method's CRPSS", "CRPSS of the forecasts that did not fall back"),
}


@dataclass(frozen=True)
class Threshold:
    """The Brier score's event: a volume at or below `value`, or that quantile of climatology."""

    value: float = 1 / 3
    is_quantile: bool = True


@dataclass(frozen=True)
class Scoring:
    """The user's choices about how each case is scored."""

    threshold: Threshold = Threshold()
    levels: tuple[float, ...] | None = None  # reduce every forecast to these quantiles
    seed: int = 0  # breaks ties in the rank histogram


@dataclass(frozen=True)
class Climatology:
    """The reference forecasts of some cases. A fold's is scored once for all its issue dates."""

    volumes: Floats  # (fold, year), sorted; all NaN if they are too few
    observed: Floats  # (fold,)
    fold: Integers  # (case,)

    def edges(self, levels: Floats) -> tuple[Floats, Floats]:
        """Return its (case, level) quantiles, and its probability of each or less.

        That probability is the level itself, unless years tie at the quantile. Of 0, 0, 0, 5 and 9
        the lower tercile is 0, and its probability is 3/5 and not 1/3.
        """
        edges = sorted_quantiles(self.volumes, levels)
        is_tied = (self.volumes[:, None] == edges[..., None]).sum(axis=-1) > 1
        return edges[self.fold], np.where(is_tied, self.share_below(edges), levels)[self.fold]

    def share_below(self, limits: Floats) -> Floats:
        """Return the share of its years at or below each of the (fold, k) `limits`."""
        years = np.count_nonzero(~np.isnan(self.volumes), axis=-1)[:, None]
        return divide_or_nan(count_at_or_below(self.volumes, limits), years)


def score_cases(forecasts: SortedForecasts, labels: SiteLabels, scoring: Scoring) -> Columns:
    """Give each forecast's scores, or no columns if they lack a level that was asked for."""
    distributions, observed = forecasts.distributions, forecasts.observed
    has_blanks = labels.levels is not None and len(distributions.levels) < len(labels.levels)
    if scoring.levels:
        levels = np.array(scoring.levels)
        distributions, has_blanks = Quantiles(distributions.quantiles(levels), levels), False
        if np.isnan(distributions.stated).any():
            return {}
    climatology = _climatology(forecasts, labels)
    scores = {
        **_volume_scores(distributions, observed),
        **_band_scores(distributions, observed, has_blanks),
        **_climatology_scores(distributions, climatology),
        **_tercile_scores(distributions, climatology, observed),
        **_event_scores(distributions, climatology, observed, scoring.threshold),
        **_rank_interval(distributions, observed, _tie_breaker(forecasts, labels, scoring.seed)),
    }
    if (is_whole := lists_climatology(forecasts, labels)).any() and not scoring.levels:
        for name in ("crps", "rps"):
            scores[f"fair_{name}"] = np.where(is_whole, scores[name], scores[f"fair_{name}"])
    return scores


def lists_climatology(forecasts: SortedForecasts, labels: SiteLabels) -> Booleans:
    """Flag the ensembles whose members are climatology's years, each once.

    They are the whole of that distribution and not a random sample of it, so the fair scores have
    no sampling noise to take off.
    """
    members = forecasts.distributions.values
    size = members.shape[1]
    if not isinstance(forecasts.distributions, Ensembles) or size > len(labels.record_years):
        return np.zeros(len(members), dtype=bool)
    climatology = _climatology(forecasts, labels)
    volumes = climatology.volumes[climatology.fold]
    is_same = np.isclose(members, volumes[:, :size], atol=0).all(axis=-1)
    return np.asarray(is_same & np.isnan(volumes[:, size:]).all(axis=-1))


def _climatology(forecasts: SortedForecasts, labels: SiteLabels) -> Climatology:
    """Take the fold's training years or, for external forecasts, all but the year forecast."""
    site, _, year, *repeat = forecasts.index
    is_used = forecasts.in_training
    if is_used is None:
        is_used = labels.record_years != labels.years[year, None]
    keys = flat_positions([site, year, *repeat])
    _, first, fold = np.unique(keys, return_index=True, return_inverse=True)
    if (is_used != is_used[first[fold]]).any():  # a Dataset's may change with the issue date
        first = fold = np.arange(len(site))
    volumes = np.sort(np.where(is_used[first], labels.record[site[first]], np.nan), axis=-1)
    volumes[np.count_nonzero(~np.isnan(volumes), axis=-1) < MIN_CLIMATOLOGY_YEARS] = np.nan
    return Climatology(volumes, forecasts.observed[first], fold)


def _volume_scores(forecasts: Distributions, observed: Floats) -> Columns:
    """Give the quantile loss, the CRPS, and the median if it is among the levels."""
    levels, stated = forecasts.levels, forecasts.stated_quantiles()
    plain, fair = forecasts.crps(observed)
    return {
        "median": Quantiles(np.sort(stated, axis=-1), levels).quantiles(np.array([0.5]))[:, 0],
        "quantile_loss": quantile_losses(stated, observed, levels).mean(axis=-1),
        "crps": plain,
        "fair_crps": fair,
    }


def _band_scores(forecasts: Distributions, observed: Floats, has_blanks: bool) -> Columns:
    """Give the width and coverage of the 80% band if both its ends are stated, or else the widest.

    A forecast in which a blank has left the band lopsided has none.
    """
    levels, quantiles = forecasts.levels, np.sort(forecasts.stated_quantiles(), axis=-1)
    band = np.flatnonzero(np.isin(levels, BAND_LEVELS))
    low, high = band if len(band) == 2 else (0, len(levels) - 1)
    has_band = high > low and (not has_blanks or np.isclose(levels[low] + levels[high], 1))
    as_stored = observed.astype(forecasts.values.dtype)
    scores = {
        "coverage": (quantiles[:, low] <= as_stored) & (as_stored <= quantiles[:, high]),
        "nominal_coverage": np.full(len(observed), levels[high] - levels[low]),
        "width": quantiles[:, high] - quantiles[:, low],
    }
    return {name: np.where(has_band, score, np.nan) for name, score in scores.items()}


def _climatology_scores(forecasts: Distributions, climatology: Climatology) -> Columns:
    """Give climatology's quantile loss and CRPS, at the resolution of the forecasts."""
    volumes, observed, levels = climatology.volumes, climatology.observed, forecasts.levels
    losses = quantile_losses(sorted_quantiles(volumes, levels), observed, levels)
    plain, _ = crps(forecasts.at_same_resolution(volumes), observed)
    scores = {
        "climatology_quantile_loss": losses.mean(axis=-1),
        "climatology_crps": np.where(spans_median(levels), plain, np.nan),
    }
    return {name: score[climatology.fold] for name, score in scores.items()}


def _tercile_scores(
    forecasts: Distributions, climatology: Climatology, observed: Floats
) -> Columns:
    """Give the RPS and the likelihood score, over the three categories of climatology."""
    edges, climatology_probability = climatology.edges(TERCILES)
    probability = forecasts.probability_below(np.nan_to_num(edges))  # (case, edge), cumulative
    event = observed[:, None] <= edges
    rps = _brier(probability, event).sum(axis=-1)

    def of_observed_category(cumulative: Floats) -> Floats:
        by_category = np.diff(cumulative, prepend=0, append=1)
        return np.asarray(by_category[np.arange(len(observed)), 2 - event.sum(axis=-1)])

    scores = {
        "rps": rps,
        "climatology_rps": _brier(climatology_probability, event).sum(axis=-1),
        "fair_rps": rps - forecasts.sampling_variance(probability).sum(axis=-1),
        "likelihood": divide_or_nan(
            of_observed_category(probability), of_observed_category(climatology_probability)
        ),
    }
    return {name: np.where(np.isnan(edges[:, 0]), np.nan, score) for name, score in scores.items()}


def _event_scores(
    forecasts: Distributions, climatology: Climatology, observed: Floats, threshold: Threshold
) -> Columns:
    """Give the probability of a volume at or below the threshold, and its Brier score."""
    if threshold.is_quantile:
        limit, reference = climatology.edges(np.array([threshold.value]))
    else:
        limit = np.full((len(climatology.volumes), 1), threshold.value)
        limit, reference = limit[climatology.fold], climatology.share_below(limit)[climatology.fold]
    probability = forecasts.probability_below(np.nan_to_num(limit))[:, 0]
    event, lacks_limit = observed <= limit[:, 0], np.isnan(limit[:, 0])
    return {
        "probability": np.where(lacks_limit, np.nan, probability),
        "event": event.astype(float),
        "brier": np.where(lacks_limit, np.nan, _brier(probability, event)),
        "climatology_brier": np.where(lacks_limit, np.nan, _brier(reference[:, 0], event)),
    }


def _brier(probability: Floats, event: np.ndarray) -> Floats:
    return np.asarray((probability - event) ** 2)


def _rank_interval(forecasts: Distributions, observed: Floats, draw: Floats) -> Columns:
    """Give the probabilities between which the observation falls in the forecast.

    Above one of three members, it lies between 1/4 and 2/4. Where it equals members, as at zero
    flow, the uniform `draw` picks one of the ranks that it could have.
    """
    values, edges = forecasts.values, forecasts.rank_edges
    outcome = observed.astype(values.dtype)
    just_below = np.nextafter(outcome, -np.inf)
    below, at_or_below = count_at_or_below(values, np.column_stack([just_below, outcome])).T
    low, high = edges[below], edges[at_or_below + 1]
    rank = np.searchsorted(edges, low + draw * (high - low)) - 1
    return {"rank_from": edges[rank], "rank_to": edges[rank + 1]}


def _tie_breaker(forecasts: SortedForecasts, labels: SiteLabels, seed: int) -> Floats:
    """Draw a uniform number for each case from its labels, so that the pieces do not matter."""
    site, issue, year, *repeat = forecasts.index
    keys = np.array([key_for(seed, f"rank {name}") for name in labels.sites])[site]
    dates = np.array([int(date.replace("-", "")) for date in labels.issues])
    counter = (labels.years[year], dates[issue], repeat[0] if repeat else 0, 0)
    return uniform(philox(counter, list(keys.T))[0])
