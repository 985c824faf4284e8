"""The list of scores, and the scores of each case beside those of climatology.

A case is one forecast with its observation: a site, an issue date, a year and, under drop-10%
validation, a repeat. `aggregate` turns the scores of cases into those of groups.
"""

from dataclasses import dataclass

import numpy as np
import pandas as pd
import scoringrules
import xarray as xr

from gpuens.archive.read import are_even_quantiles, forecast_values, pieces
from gpuens.backends.base import Floats, Integers
from gpuens.backends.random import key_for, philox, uniform
from gpuens.verification.arithmetic import divide_or_nan
from gpuens.verification.distributions import (
    Distributions,
    Ensembles,
    crps,
    quantile_losses,
    quantiles_of,
    sorted_quantiles,
    split_by_gaps,
)

VOLUME = "{}"  # as a score's unit: that of the forecasts
TERCILES = np.array([1 / 3, 2 / 3])
BAND_LEVELS = (0.1, 0.9)
MIN_CLIMATOLOGY_YEARS = 3
CASE_DIMENSIONS = ("site", "issue", "year", "repeat")

CaseIndex = tuple[Integers, ...]  # the cases' positions along each of those dimensions
Columns = dict[str, Floats]  # one value for each case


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
    "r2": Score("R2", "square of the correlation, at the median site"),
    "mae": Score("MAE", "mean absolute error of the median forecast", VOLUME),
    "mse": Score("MSE", "mean squared error of the median forecast", "({})^2"),
    "rmse": Score("RMSE", "root of the MSE", VOLUME),
    "relative_rmse": Score("relative RMSE", "RMSE over the mean volume, at the median site"),
    "mae_skill": Score("MAE skill", "skill of the MAE against the mean, at the median site"),
    "nse": Score("NSE", "Nash-Sutcliffe efficiency, at the median site"),
    "percent_bias": Score("bias %", "mean percent error, at the median site", "percent"),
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


def score_cases(forecasts: xr.Dataset, scoring: Scoring) -> pd.DataFrame | None:
    """Return a row for each case, or None if there is none.

    The columns are its positions along `CASE_DIMENSIONS`, its observation and its scores.
    """
    names = [name for name in ("volume", "quantile", "in_training") if name in forecasts]
    frames = []
    for sites, years, piece in pieces(forecasts[[*names, "observed", "record"]]):
        for frame in _score_piece(piece, scoring):
            frame["site"] += sites.start
            frame["year"] += years.start
            frames.append(frame)
    return pd.concat(frames, ignore_index=True) if frames else None


def _score_piece(piece: xr.Dataset, scoring: Scoring) -> list[pd.DataFrame]:
    forecasts = quantiles_of(piece, scoring.levels) if scoring.levels else forecast_values(piece)
    values, outcomes = forecasts.to_numpy(), piece["observed"].to_numpy()
    levels = forecasts["level"].to_numpy() if "level" in forecasts.dims else None
    # A forecast needs every level that was asked for, or else any one value.
    is_known = ~np.isnan(values)
    made = np.nonzero(is_known.all(axis=-1) if scoring.levels else is_known.any(axis=-1))
    is_observed = ~np.isnan(outcomes[made[0], made[2]])
    scorable = tuple(index[is_observed] for index in made)
    frames, is_even = [], are_even_quantiles(forecasts)
    for rows, distributions in split_by_gaps(values[scorable], levels, is_even=is_even):
        cases = tuple(index[rows] for index in scorable)
        observed, climatology = outcomes[cases[0], cases[2]], _climatology(piece, cases)
        columns = {
            **dict(zip(CASE_DIMENSIONS, cases, strict=False)),
            "observed": observed,
            **_volume_scores(distributions, climatology, observed),
            **_tercile_scores(distributions, climatology, observed),
            **_event_scores(distributions, climatology, observed, scoring.threshold),
            **_rank_interval(distributions, observed, _tie_breaker(piece, cases, scoring.seed)),
        }
        frames.append(pd.DataFrame(columns))
    return frames


def _climatology(piece: xr.Dataset, cases: CaseIndex) -> Floats:
    """Return each case's reference volumes, sorted, on (case, year); all NaN if they are too few.

    They are the fold's training years or, for external forecasts, all but the year forecast.
    """
    site, _, year, *_ = cases
    if "in_training" in piece:
        is_used = piece["in_training"].to_numpy()[cases]
    else:
        is_used = piece["record_year"].to_numpy() != piece["year"].to_numpy()[year, None]
    volumes = np.sort(np.where(is_used, piece["record"].to_numpy()[site], np.nan), axis=-1)
    volumes[np.count_nonzero(~np.isnan(volumes), axis=-1) < MIN_CLIMATOLOGY_YEARS] = np.nan
    return volumes


def _volume_scores(forecasts: Distributions, climatology: Floats, observed: Floats) -> Columns:
    """Give the median, the quantile loss, the CRPS, and the band's width and coverage."""
    levels, stated = forecasts.levels, forecasts.stated_quantiles()
    quantiles, reference = np.sort(stated, axis=-1), forecasts.at_same_resolution(climatology)
    blank = np.full(len(observed), np.nan)

    # The band is the 80% one if both its ends are stated, or else the widest.
    band = np.flatnonzero(np.isin(levels, BAND_LEVELS))
    low, high = band if len(band) == 2 else (0, len(levels) - 1)
    has_band = high > low
    as_stored = observed.astype(forecasts.values.dtype)
    covered = (quantiles[:, low] <= as_stored) & (as_stored <= quantiles[:, high])

    median_weights = np.array([np.interp(0.5, levels, unit) for unit in np.eye(len(levels))])
    reference_losses = quantile_losses(sorted_quantiles(climatology, levels), observed, levels)
    fair_score = fair_reference = blank
    if isinstance(forecasts, Ensembles):
        fair_score = crps(forecasts.values, observed, fair=True, is_even=forecasts.is_even)
        # Climatology's years are a random sample, however the members were made.
        fair_reference = crps(reference, observed, fair=True)
    return {
        "median": quantiles @ median_weights,
        "quantile_loss": quantile_losses(stated, observed, levels).mean(axis=-1),
        "climatology_quantile_loss": reference_losses.mean(axis=-1),
        "crps": crps(forecasts.values, observed),
        "climatology_crps": crps(reference, observed),
        "fair_crps": fair_score,
        "climatology_fair_crps": fair_reference,
        "coverage": covered.astype(float) if has_band else blank,
        "nominal_coverage": np.full_like(blank, levels[high] - levels[low]) if has_band else blank,
        "width": quantiles[:, high] - quantiles[:, low] if has_band else blank,
    }


def _tercile_scores(forecasts: Distributions, climatology: Floats, observed: Floats) -> Columns:
    """Give the RPS and the likelihood score, over the three categories of climatology."""
    edges, climatology_probability = _climatology_edges(climatology, TERCILES)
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
    forecasts: Distributions, climatology: Floats, observed: Floats, threshold: Threshold
) -> Columns:
    """Give the probability of a volume at or below the threshold, and its Brier score."""
    if threshold.is_quantile:
        limit, reference = _climatology_edges(climatology, np.array([threshold.value]))
    else:
        limit = np.full((len(observed), 1), threshold.value)
        reference = _share_below(climatology, limit)
    probability = forecasts.probability_below(np.nan_to_num(limit))[:, 0]
    event = observed <= limit[:, 0]
    lacks_limit, lacks_climatology = np.isnan(limit[:, 0]), np.isnan(climatology[:, 0])
    return {
        "probability": np.where(lacks_limit, np.nan, probability),
        "event": event.astype(float),
        "brier": np.where(lacks_limit, np.nan, _brier(probability, event)),
        "climatology_brier": np.where(lacks_climatology, np.nan, _brier(reference[:, 0], event)),
    }


def _climatology_edges(climatology: Floats, levels: Floats) -> tuple[Floats, Floats]:
    """Return climatology's (case, level) quantiles, and its probability of each or less.

    That probability is the level itself, unless years tie at the quantile. Of 0, 0, 0, 5 and 9 the
    lower tercile is 0, and its probability is 3/5 and not 1/3.
    """
    edges = sorted_quantiles(climatology, levels)
    is_tied = (climatology[:, None] == edges[..., None]).sum(axis=-1) > 1
    return edges, np.where(is_tied, _share_below(climatology, edges), levels)


def _share_below(climatology: Floats, volumes: Floats) -> Floats:
    """Return the share of climatology's years at or below each of the (case, k) `volumes`."""
    years = np.count_nonzero(~np.isnan(climatology), axis=-1)[:, None]
    below = (climatology[:, None] <= volumes[..., None]).sum(axis=-1)
    return np.asarray(below / np.maximum(years, 1))


def _brier(probability: Floats, event: np.ndarray) -> Floats:
    return np.asarray(scoringrules.brier_score(event.astype(float), probability, backend="numpy"))


def _rank_interval(forecasts: Distributions, observed: Floats, draw: Floats) -> Columns:
    """Give the probabilities between which the observation falls in the forecast.

    Above one of three members, it lies between 1/4 and 2/4. Where it equals members, as at zero
    flow, the uniform `draw` picks one of the ranks that it could have.
    """
    values, edges = forecasts.values, forecasts.rank_edges
    outcome = observed.astype(values.dtype)[:, None]
    low, high = edges[(values < outcome).sum(axis=-1)], edges[(values <= outcome).sum(axis=-1) + 1]
    rank = np.searchsorted(edges, low + draw * (high - low)) - 1
    return {"rank_from": edges[rank], "rank_to": edges[rank + 1]}


def _tie_breaker(piece: xr.Dataset, cases: CaseIndex, seed: int) -> Floats:
    """Draw a uniform number for each case from its labels, so that the pieces do not matter."""
    site, issue, year, *repeat = cases
    keys = np.array([key_for(seed, f"rank {name}") for name in piece["site"].to_numpy()])[site]
    dates = np.array([int(date.replace("-", "")) for date in piece["issue"].to_numpy()])
    counter = (piece["year"].to_numpy()[year], dates[issue], repeat[0] if repeat else 0, 0)
    return uniform(philox(counter, list(keys.T))[0])
