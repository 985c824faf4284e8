"""The list of scores, and each forecast's scores beside climatology's for the same case."""

from dataclasses import dataclass

import numpy as np
import pandas as pd
import scoringrules
import xarray as xr

from gpuens.archive.read import forecast_values, pieces
from gpuens.backends.base import Floats, Integers
from gpuens.backends.random import key_for, philox, uniform
from gpuens.verification.distributions import (
    Distributions,
    Ensembles,
    crps,
    distributions,
    quantile_losses,
    quantiles_of,
    sorted_quantiles,
)

VOLUME = "{}"


TERCILES = np.array([1 / 3, 2 / 3])
MIN_CLIMATE_YEARS = 3
PLACE = ("site", "issue", "year", "repeat")


@dataclass(frozen=True)
class Score:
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
    "fair_crps": Score("fair CRPS", "CRPS that endless members would have", VOLUME),
    "fair_crpss": Score("fair CRPSS", "skill of the mean fair CRPS against climatology"),
    "rps": Score("RPS", "ranked probability score of the terciles"),
    "rpss": Score("RPSS", "skill of the mean RPS against climatology"),
    "rpss_median": Score("median RPSS", "median of the yearly RPSS, at the median site"),
    "fair_rps": Score("fair RPS", "RPS that endless members would have"),
    "fair_rpss": Score("fair RPSS", "skill of the mean fair RPS against climatology"),
    "likelihood": Score("likelihood", "median yearly likelihood score, at the median site"),
    "brier": Score("Brier", "Brier score of the event"),
    "brier_skill": Score("Brier skill", "skill of the mean Brier score against climatology"),
    "coverage": Score("coverage", "share of observations within the band"),
    "nominal_coverage": Score("nominal", "share that the band should hold"),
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
    "rank_histogram": Score("ranks", "share of observations in this tenth of the forecast"),
    "forecast_probability": Score("said", "mean probability given to the event"),
    "observed_frequency": Score("happened", "share of those forecasts with the event"),
    "sharpness": Score("sharpness", "share of forecasts that gave such a probability"),
}


@dataclass(frozen=True)
class Threshold:
    """The Brier score's event: a volume at or below `value`, or that quantile of climatology."""

    value: float = 1 / 3
    is_quantile: bool = True


@dataclass(frozen=True)
class Scoring:
    threshold: Threshold = Threshold()
    levels: tuple[float, ...] | None = None  # see every forecast as these quantiles alone
    seed: int = 0


def score_cases(forecasts: xr.Dataset, scoring: Scoring) -> pd.DataFrame | None:
    """One row for each case, if any: its positions along `PLACE`, then its scores."""
    names = [name for name in ("volume", "quantile", "in_training") if name in forecasts]
    frames = []
    for sites, years, piece in pieces(forecasts[[*names, "observed", "record"]]):
        for frame in _score_piece(piece, scoring):
            frame["site"] += sites.start
            frame["year"] += years.start
            frames.append(frame)
    return pd.concat(frames, ignore_index=True) if frames else None


def _score_piece(piece: xr.Dataset, scoring: Scoring) -> list[pd.DataFrame]:
    given = quantiles_of(piece, scoring.levels) if scoring.levels else forecast_values(piece)
    values, observed = given.to_numpy(), piece["observed"].to_numpy()
    is_made = (np.all if scoring.levels else np.any)(values == values, axis=-1)
    place = np.nonzero(is_made)
    place = tuple(index[~np.isnan(observed[place[0], place[2]])] for index in place)
    levels = given["level"].to_numpy() if "level" in given.dims else None
    frames = []
    for rows, forecasts in distributions(values[place], levels):
        at = tuple(index[rows] for index in place)
        outcome, climate = observed[at[0], at[2]], _climate_years(piece, at)
        columns = {
            **dict(zip(PLACE, at, strict=False)),
            "observed": outcome,
            **_volume_scores(forecasts, climate, outcome),
            **_tercile_scores(forecasts, climate, outcome),
            **_event_scores(forecasts, climate, outcome, scoring.threshold),
            **_rank_interval(forecasts, outcome, _tie_breaker(piece, at, scoring.seed)),
        }
        frames.append(pd.DataFrame(columns))
    return frames


def _climate_years(piece: xr.Dataset, at: tuple[Integers, ...]) -> Floats:
    """Sorted: the fold's training years or, for outside forecasts, all but the year itself."""
    if "in_training" in piece:
        known = piece["in_training"].to_numpy()[at]
    else:
        known = piece["record_year"].to_numpy() != piece["year"].to_numpy()[at[2], None]
    years = np.sort(np.where(known, piece["record"].to_numpy()[at[0]], np.nan), axis=-1)
    years[np.count_nonzero(years == years, axis=-1) < MIN_CLIMATE_YEARS] = np.nan
    return years


def _volume_scores(
    forecasts: Distributions, climate: Floats, observed: Floats
) -> dict[str, Floats]:
    levels, stated = forecasts.levels, forecasts.stated_quantiles()
    quantiles, reference = np.sort(stated, axis=-1), forecasts.at_same_resolution(climate)
    blank = np.full(len(observed), np.nan)
    band = np.flatnonzero(np.isin(levels, (0.1, 0.9)))
    low, high = band if len(band) == 2 else (0, len(levels) - 1)
    width = quantiles[:, high] - quantiles[:, low] if high > low else blank
    as_stored = observed.astype(forecasts.values.dtype)
    covered = (quantiles[:, low] <= as_stored) & (as_stored <= quantiles[:, high])
    to_median = np.array([np.interp(0.5, levels, unit) for unit in np.eye(len(levels))])
    climate_quantiles = sorted_quantiles(climate, levels)
    has_members = isinstance(forecasts, Ensembles)
    return {
        "median": quantiles @ to_median,
        "quantile_loss": quantile_losses(stated, observed, levels).mean(axis=-1),
        "climate_quantile_loss": quantile_losses(climate_quantiles, observed, levels).mean(axis=-1),
        "crps": crps(forecasts.values, observed),
        "climate_crps": crps(reference, observed),
        "fair_crps": crps(forecasts.values, observed, fair=True) if has_members else blank,
        "climate_fair_crps": crps(reference, observed, fair=True) if has_members else blank,
        "coverage": np.where(np.isnan(width), np.nan, covered),
        "nominal_coverage": np.where(np.isnan(width), np.nan, levels[high] - levels[low]),
        "width": width,
    }


def _climate_edges(climate: Floats, levels: Floats) -> tuple[Floats, Floats]:
    """Climatology's quantiles, and its chance of each or less: more, where years tie at zero."""
    edges = sorted_quantiles(climate, levels)
    tied = (climate[:, None] == edges[..., None]).sum(axis=-1) > 1
    return edges, np.where(tied, _share_below(climate, edges), levels)


def _share_below(climate: Floats, volumes: Floats) -> Floats:
    years = np.count_nonzero(climate == climate, axis=-1)[:, None]
    return np.asarray((climate[:, None] <= volumes[..., None]).sum(axis=-1) / np.maximum(years, 1))


def _brier(chance: Floats, happened: np.ndarray) -> Floats:
    return np.asarray(scoringrules.brier_score(happened.astype(float), chance, backend="numpy"))


def _tercile_scores(
    forecasts: Distributions, climate: Floats, observed: Floats
) -> dict[str, Floats]:
    edges, climate_chance = _climate_edges(climate, TERCILES)
    chance, happened = forecasts.chance_below(np.nan_to_num(edges)), observed[:, None] <= edges
    rps = _brier(chance, happened).sum(axis=-1)
    members = forecasts.values.shape[1] if isinstance(forecasts, Ensembles) else 1
    sampling = (chance * (1 - chance)).sum(axis=-1) / (members - 1) if members > 1 else np.nan
    category = (np.arange(len(observed)), 2 - happened.sum(axis=-1))
    said, usual = (np.diff(p, prepend=0, append=1)[category] for p in (chance, climate_chance))
    scores = {
        "rps": rps,
        "climate_rps": _brier(climate_chance, happened).sum(axis=-1),
        "fair_rps": rps - sampling,  # Ferro, 2014
        "likelihood": said / np.where(usual > 0, usual, np.nan),
    }
    return {name: np.where(np.isnan(edges[:, 0]), np.nan, score) for name, score in scores.items()}


def _event_scores(
    forecasts: Distributions, climate: Floats, observed: Floats, threshold: Threshold
) -> dict[str, Floats]:
    if threshold.is_quantile:
        limit, climate_chance = _climate_edges(climate, np.array([threshold.value]))
    else:
        limit = np.full((len(observed), 1), threshold.value)
        climate_chance = _share_below(climate, limit)
    chance, happened = forecasts.chance_below(np.nan_to_num(limit))[:, 0], observed <= limit[:, 0]
    unknown = np.isnan(limit[:, 0])
    return {
        "chance": np.where(unknown, np.nan, chance),
        "happened": happened.astype(float),
        "brier": np.where(unknown, np.nan, _brier(chance, happened)),
        "climate_brier": np.where(
            np.isnan(climate[:, 0]), np.nan, _brier(climate_chance[:, 0], happened)
        ),
    }


def _tie_breaker(piece: xr.Dataset, at: tuple[Integers, ...], seed: int) -> Floats:
    """A uniform number for each case, from its labels, so that the pieces do not matter."""
    keys = np.array([key_for(seed, f"rank {site}") for site in piece["site"].to_numpy()])[at[0]]
    issue = np.array([int(issue.replace("-", "")) for issue in piece["issue"].to_numpy()])
    counter = (piece["year"].to_numpy()[at[2]], issue[at[1]], at[3] if len(at) > 3 else 0, 0)
    return uniform(philox(counter, list(keys.T))[0])


def _rank_interval(forecasts: Distributions, observed: Floats, draw: Floats) -> dict[str, Floats]:
    """The probabilities between which the observation falls; among equal values, at random."""
    values, edges = forecasts.values, forecasts.rank_edges
    outcome = observed.astype(values.dtype)[:, None]
    low, high = edges[(values < outcome).sum(axis=-1)], edges[(values <= outcome).sum(axis=-1) + 1]
    rank = np.searchsorted(edges, low + draw * (high - low)) - 1
    return {"rank_from": edges[rank], "rank_to": edges[rank + 1]}
