"""From each forecast's scores to a group's: pooled over its cases, or at its median site."""

import math
from itertools import combinations

import numpy as np
import pandas as pd
import xarray as xr

from gpuens.backends.base import Floats, Integers
from gpuens.verification.groups import FLOW, Groups, categories

BINS = 10
MEANS = (
    *("quantile_loss", "crps", "fair_crps", "rps", "fair_rps", "brier"),
    *("coverage", "nominal_coverage", "width", "mae", "mse"),
)
# Each is one less the ratio of two sums, over the cases that have both.
SKILLS = {
    "quantile_skill": ("quantile_loss", "climate_quantile_loss"),
    "crpss": ("crps", "climate_crps"),
    "fair_crpss": ("fair_crps", "climate_fair_crps"),
    "rpss": ("rps", "climate_rps"),
    "fair_rpss": ("fair_rps", "climate_rps"),
    "brier_skill": ("brier", "climate_brier"),
}


MIN_YEARS_TO_CORRELATE = 3
SiteScores = dict[tuple[str, ...], pd.DataFrame]


def divide_or_nan(above: np.ndarray, below: np.ndarray) -> Floats:
    """NaN where there is nothing to divide by."""
    return np.asarray(above / np.where(below != 0, below, np.nan))


def batch_sums(
    batch: xr.Dataset, cases: pd.DataFrame, groups: Groups, positions: dict[str, Integers]
) -> dict[str, Floats]:
    """Each on the groups' dimensions, and one more."""
    group = groups.cells(positions, len(cases))
    column = {name: values.to_numpy() for name, values in cases.items()}
    error = column["median"] - column["observed"]
    column |= {"mae": np.abs(error), "mse": error**2}
    ones, count = np.ones(len(cases)), math.prod(groups.shape)

    def sums(*parts: np.ndarray) -> Floats:
        known = ~np.isnan(parts).any(axis=0)
        totals = [np.bincount(group[known], part[known], count) for part in parts]
        return np.stack(totals, axis=-1, dtype=float).reshape(*groups.shape, -1)

    def binned(index: np.ndarray, bins: int, weights: np.ndarray) -> Floats:
        totals = np.bincount(group * bins + index, weights, count * bins)
        return totals.astype(np.float64).reshape(*groups.shape, bins)

    edges = np.linspace(0, 1, BINS + 1)[:, None]
    below = ((edges - column["rank_from"]) / (column["rank_to"] - column["rank_from"])).clip(0, 1)
    has_chance, chance = 1.0 * ~np.isnan(column["chance"]), np.nan_to_num(column["chance"])
    # Rounded, since 0.3 * 10 must not fall short of its bin.
    chance_bin = np.minimum((chance * BINS).round(9).astype(int), BINS - 1)
    said, was = (
        categories(column[name], batch["record"].to_numpy(), column["site"], FLOW[1])
        for name in ("median", "observed")
    )
    return {
        **{name: sums(column[name], ones) for name in MEANS},
        **{name: sums(column[ours], column[theirs]) for name, (ours, theirs) in SKILLS.items()},
        "ranks": sums(*np.diff(below, axis=0)),
        "issued": binned(chance_bin, BINS, has_chance),
        "chance": binned(chance_bin, BINS, chance),
        "happened": binned(chance_bin, BINS, has_chance * column["happened"]),
        "contingency": binned(3 * said + was, 9, ones),
    }


def pooled_scores(sums: dict[str, Floats], groups: Groups) -> xr.Dataset:
    means = {
        name: divide_or_nan(sums[name][..., 0], sums[name][..., 1]) for name in (*MEANS, *SKILLS)
    }
    forecasts, issued = sums["mae"][..., 1], sums["issued"]
    scalars = {
        "forecasts": forecasts.astype(np.int64),
        **means,
        **{name: 1 - means[name] for name in SKILLS},
        "rmse": np.sqrt(means["mse"]),
    }
    by_bin = {
        "rank_histogram": divide_or_nan(sums["ranks"], forecasts[..., None]),
        "forecast_probability": divide_or_nan(sums["chance"], issued),
        "observed_frequency": divide_or_nan(sums["happened"], issued),
        "sharpness": divide_or_nan(issued, issued.sum(axis=-1, keepdims=True)),
    }
    table = sums["contingency"].reshape(*forecasts.shape, 3, 3)
    hits, said, was = np.diagonal(table, axis1=-2, axis2=-1), table.sum(-1), table.sum(-2)
    by_category = {
        "pod": divide_or_nan(hits, was),
        "far": divide_or_nan(said - hits, said),
        "frequency_bias": divide_or_nan(said, was),
        "threat_score": divide_or_nan(hits, said + was - hits),
        "hit_rate": 1 - divide_or_nan(said + was - 2 * hits, forecasts[..., None]),
    }
    dimensions = tuple(groups.labels)
    return xr.Dataset(
        {name: (dimensions, values) for name, values in scalars.items()}
        | {name: ((*dimensions, "bin"), values) for name, values in by_bin.items()}
        | {name: ((*dimensions, "category"), values) for name, values in by_category.items()},
        {**groups.coordinates, "bin": (np.arange(BINS) + 0.5) / BINS, "category": list(FLOW[0])},
    )


def batch_site_scores(
    batch: xr.Dataset, cases: pd.DataFrame, positions: dict[str, Integers]
) -> SiteScores:
    """For each subset of the groupings: a frame indexed by site ID and by their positions."""
    others = [name for name in positions if name != "site"]
    tables = {}
    for size in range(len(others) + 1):
        for subset in combinations(others, size):
            keys = pd.DataFrame({"site": cases["site"]} | {n: positions[n] for n in subset})
            grouped = keys.groupby(list(keys))
            index = grouped.size().index.to_frame(index=False)
            index["site"] = batch["site"].to_numpy()[index["site"]]
            scores = _scores(cases, np.asarray(grouped.ngroup(), np.intp))
            tables[subset] = scores.set_axis(pd.MultiIndex.from_frame(index))
    return tables


def _scores(cases: pd.DataFrame, group: Integers) -> pd.DataFrame:
    observed, median = cases["observed"], cases["median"]
    error = median - observed
    anomaly, signal = (part - part.groupby(group).transform("mean") for part in (observed, median))
    terms = {
        "observed": observed,
        "variance": anomaly**2,
        "deviation": anomaly.abs(),
        "signal": signal**2,
        "covariance": anomaly * signal,
        "mae": error.abs(),
        "mse": error**2,
        "percent_bias": 100 * error / _positive(observed),
        "width": cases["width"],
        "crps": cases["crps"].where(cases["climate_crps"].notna()),
        "climate_crps": cases["climate_crps"],
    }
    mean = pd.DataFrame(terms).groupby(group).mean()
    yearly = {"rpss": 1 - cases["rps"] / _positive(cases["climate_rps"]), "l": cases["likelihood"]}
    middle = pd.DataFrame(yearly).groupby(group).median()
    # By count, since the anomalies of equal values are rounding errors and not zero.
    distinct = cases[["observed", "median", "year"]].groupby(group).nunique()
    varies = distinct["observed"] > 1
    spread = np.sqrt(mean["variance"] * mean["signal"])
    correlation = (mean["covariance"] / _positive(spread)).where(
        varies & (distinct["median"] > 1) & (distinct["year"] >= MIN_YEARS_TO_CORRELATE)
    )
    return pd.DataFrame(
        {
            "crpss_median_site": 1 - mean["crps"] / _positive(mean["climate_crps"]),
            "rpss_median": middle["rpss"],
            "likelihood": middle["l"],
            "correlation": correlation,
            "r2": correlation**2,
            "nse": 1 - mean["mse"] / mean["variance"].where(varies),
            "mae_skill": 1 - mean["mae"] / mean["deviation"].where(varies),
            "percent_bias": mean["percent_bias"],
            "relative_rmse": np.sqrt(mean["mse"]) / _positive(mean["observed"]),
            "relative_width": mean["width"] / _positive(mean["observed"]),
        }
    )


def _positive(values: "pd.Series[float]") -> "pd.Series[float]":
    return values.where(values > 0)


def median_site_scores(batches: list[SiteScores], groups: Groups) -> xr.Dataset:
    shape = tuple(length + 1 for length in groups.shape)
    names = [*next(iter(batches[0].values())).columns, "sites"]
    scores = np.full((*shape, len(names)), np.nan)
    for subset in batches[0]:
        table = pd.concat([batch[subset] for batch in batches])
        keys = table.index.to_frame(index=False)
        if "site" in groups.labels:
            keys["site"] = pd.Index(groups.labels["site"]).get_indexer(pd.Index(keys["site"]))
        for kept in {subset, (*subset, "site") if "site" in groups.labels else subset}:
            # A dimension that is not kept is pooled, under its last label.
            cell = np.zeros(len(table), dtype=np.intp)
            for name, length in zip(groups.labels, shape, strict=True):
                cell = cell * length + (keys[name].to_numpy() if name in kept else length - 1)
            medians = table.groupby(cell).median().assign(sites=table.groupby(cell).size())
            scores.reshape(-1, len(names))[medians.index] = medians.to_numpy()
    result = xr.DataArray(scores, {"score": names}, (*groups.labels, "score")).to_dataset("score")
    return result.assign(sites=result["sites"].fillna(0).astype(np.int64))
