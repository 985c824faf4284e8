"""Turn the scores of cases into those of groups: pooled over the cases, or at the median site.

Each kind takes two steps, so that a worker can reduce its batch of sites to a small result:
`batch_sums` and then `pooled_scores`, or `batch_site_scores` and then `median_site_scores`.
"""

import math
from itertools import combinations

import numpy as np
import pandas as pd
import xarray as xr

from gpuens.backends.base import Floats, Integers
from gpuens.verification.arithmetic import divide_or_nan, pearson_correlation
from gpuens.verification.groups import FLOW, Groups, categories

BINS = 10  # of the rank histogram and the reliability diagram
MEANS = (
    *("quantile_loss", "crps", "fair_crps", "rps", "fair_rps", "brier"),
    *("coverage", "nominal_coverage", "width", "mae", "mse"),
)
# Each is one less the ratio of two sums, over the cases that have both.
SKILLS = {
    "quantile_skill": ("quantile_loss", "climatology_quantile_loss"),
    "crpss": ("crps", "climatology_crps"),
    "fair_crpss": ("fair_crps", "climatology_fair_crps"),
    "rpss": ("rps", "climatology_rps"),
    "fair_rpss": ("fair_rps", "climatology_rps"),
    "brier_skill": ("brier", "climatology_brier"),
}

SiteScores = dict[tuple[str, ...], pd.DataFrame]


def batch_sums(
    batch: xr.Dataset, cases: pd.DataFrame, groups: Groups, positions: dict[str, Integers]
) -> dict[str, Floats]:
    """Sum the scores of a batch's cases in each group.

    Each array has the groups' dimensions and one more: a numerator and a denominator, the bins, or
    the nine cells of the contingency table.
    """
    group, n_groups = groups.cells(positions, len(cases)), math.prod(groups.shape)
    column = {name: values.to_numpy() for name, values in cases.items()}
    error = column["median"] - column["observed"]
    column |= {"mae": np.abs(error), "mse": error**2}
    ones = np.ones(len(cases))

    def sums(*parts: np.ndarray) -> Floats:
        known = ~np.isnan(parts).any(axis=0)
        totals = [np.bincount(group[known], part[known], n_groups) for part in parts]
        return np.stack(totals, axis=-1, dtype=float).reshape(*groups.shape, -1)

    def binned(index: np.ndarray, bins: int, weights: np.ndarray) -> Floats:
        totals = np.bincount(group * bins + index, weights, n_groups * bins)
        return totals.astype(np.float64).reshape(*groups.shape, bins)

    # A case is spread evenly over its rank's interval, so that ensembles of any size fit the bins.
    edges = np.linspace(0, 1, BINS + 1)[:, None]
    below = ((edges - column["rank_from"]) / (column["rank_to"] - column["rank_from"])).clip(0, 1)

    has_probability = ~np.isnan(column["probability"])
    probability = np.nan_to_num(column["probability"])
    # Rounded, since 0.3 * 10 must not fall short of its bin.
    probability_bin = np.minimum((probability * BINS).round(9).astype(int), BINS - 1)

    forecast_category, observed_category = (
        categories(column[name], batch["record"].to_numpy(), column["site"], FLOW.levels)
        for name in ("median", "observed")
    )
    return {
        **{name: sums(column[name], ones) for name in MEANS},
        **{name: sums(column[score], column[base]) for name, (score, base) in SKILLS.items()},
        "ranks": sums(*np.diff(below, axis=0)),
        "issued": binned(probability_bin, BINS, has_probability),
        "probability": binned(probability_bin, BINS, probability),
        "events": binned(probability_bin, BINS, has_probability * column["event"]),
        "contingency": binned(3 * forecast_category + observed_category, 9, ones),
    }


def pooled_scores(sums: dict[str, Floats], groups: Groups) -> xr.Dataset:
    """Make the pooled scores from `batch_sums`, once `Groups.joined` has added up all batches."""
    means = {
        name: divide_or_nan(sums[name][..., 0], sums[name][..., 1]) for name in (*MEANS, *SKILLS)
    }
    n_cases, issued = sums["mae"][..., 1], sums["issued"]
    scalars = {
        "forecasts": n_cases.astype(np.int64),
        **means,
        **{name: 1 - means[name] for name in SKILLS},
        "rmse": np.sqrt(means["mse"]),
    }
    by_bin = {
        "rank_histogram": divide_or_nan(sums["ranks"], n_cases[..., None]),
        "forecast_probability": divide_or_nan(sums["probability"], issued),
        "observed_frequency": divide_or_nan(sums["events"], issued),
        "sharpness": divide_or_nan(issued, issued.sum(axis=-1, keepdims=True)),
    }
    table = sums["contingency"].reshape(*n_cases.shape, 3, 3)  # (..., forecast, observed)
    hits = np.diagonal(table, axis1=-2, axis2=-1)
    false_alarms, misses = table.sum(axis=-1) - hits, table.sum(axis=-2) - hits
    by_category = {
        "pod": divide_or_nan(hits, hits + misses),
        "far": divide_or_nan(false_alarms, hits + false_alarms),
        "frequency_bias": divide_or_nan(hits + false_alarms, hits + misses),
        "threat_score": divide_or_nan(hits, hits + misses + false_alarms),
        "hit_rate": 1 - divide_or_nan(misses + false_alarms, n_cases[..., None]),
    }
    dimensions = tuple(groups.labels)
    axes = {"bin": (np.arange(BINS) + 0.5) / BINS, "category": list(FLOW.labels)}
    return xr.Dataset(
        {name: (dimensions, values) for name, values in scalars.items()}
        | {name: ((*dimensions, "bin"), values) for name, values in by_bin.items()}
        | {name: ((*dimensions, "category"), values) for name, values in by_category.items()},
        {**groups.coordinates, **axes},
    )


def batch_site_scores(
    batch: xr.Dataset, cases: pd.DataFrame, positions: dict[str, Integers]
) -> SiteScores:
    """Score each site of a batch, within every subset of the groupings.

    These scores are not sums, so a pooled label needs its own. By issue and wetness there are four
    frames: for neither, either and both. Each is indexed by site ID and by the subset's positions.
    """
    others = [name for name in positions if name != "site"]
    tables = {}
    for size in range(len(others) + 1):
        for subset in combinations(others, size):
            keys = pd.DataFrame({"site": cases["site"]} | {n: positions[n] for n in subset})
            grouped = keys.groupby(list(keys))
            index = grouped.size().index.to_frame(index=False)
            index["site"] = batch["site"].to_numpy()[index["site"]]
            scores = _site_scores(cases, np.asarray(grouped.ngroup(), np.intp))
            tables[subset] = scores.set_axis(pd.MultiIndex.from_frame(index))
    return tables


def _site_scores(cases: pd.DataFrame, group: Integers) -> pd.DataFrame:
    """Return a row of scores for each group, whose cases are all of one site."""
    observed = cases["observed"]
    error, anomaly = (
        cases["median"] - observed,
        observed - observed.groupby(group).transform("mean"),
    )
    averaged = {
        "observed": observed,
        "variance": anomaly**2,
        "absolute_anomaly": anomaly.abs(),
        "mae": error.abs(),
        "mse": error**2,
        "percent_bias": divide_or_nan(100 * error, observed),
        "width": cases["width"],
        "crps": cases["crps"].where(cases["climatology_crps"].notna()),
        "climatology_crps": cases["climatology_crps"],
    }
    yearly = {
        "rpss": 1 - divide_or_nan(cases["rps"], cases["climatology_rps"]),
        "likelihood": cases["likelihood"],
    }
    mean = pd.DataFrame(averaged).groupby(group).mean()
    median = pd.DataFrame(yearly).groupby(group).median()
    distinct = cases[["observed", "year"]].groupby(group).nunique()
    # By count, since the anomalies of equal values are rounding errors and not zero.
    varies = distinct["observed"] > 1
    correlation = pearson_correlation(
        *_padded(cases[["median", "observed"]], group), n_years=distinct["year"]
    )
    return pd.DataFrame(
        {
            "crpss_median_site": 1 - divide_or_nan(mean["crps"], mean["climatology_crps"]),
            "rpss_median": median["rpss"],
            "likelihood": median["likelihood"],
            "correlation": correlation,
            "r2": correlation**2,
            "nse": 1 - mean["mse"] / mean["variance"].where(varies),
            "mae_skill": 1 - mean["mae"] / mean["absolute_anomaly"].where(varies),
            "percent_bias": mean["percent_bias"],
            "relative_rmse": divide_or_nan(np.sqrt(mean["mse"]), mean["observed"]),
            "relative_width": divide_or_nan(mean["width"], mean["observed"]),
        }
    )


def _padded(table: pd.DataFrame, group: Integers) -> tuple[Floats, Floats]:
    """Lay out a table's two columns as (group, case), filling the shorter groups with NaN."""
    position = table.groupby(group).cumcount().to_numpy()
    columns = np.full((2, group.max() + 1, position.max() + 1), np.nan)
    columns[:, group, position] = table.to_numpy().T
    return columns[0], columns[1]


def median_site_scores(batches: list[SiteScores], groups: Groups) -> xr.Dataset:
    """Take the median over sites of `batch_site_scores` in each group, and count those `sites`."""
    shape = tuple(length + 1 for length in groups.shape)
    names = [*batches[0][()].columns, "sites"]
    scores = np.full((*shape, len(names)), np.nan)
    for subset in batches[0]:
        table = pd.concat([batch[subset] for batch in batches])
        keys, kept_groupings = table.index.to_frame(index=False), [subset]
        if "site" in groups.labels:
            keys["site"] = pd.Index(groups.labels["site"]).get_indexer(pd.Index(keys["site"]))
            kept_groupings.append((*subset, "site"))
        for kept in kept_groupings:
            # A dimension that is not kept is pooled, under its last label.
            cell = np.zeros(len(table), dtype=np.intp)
            for name, length in zip(groups.labels, shape, strict=True):
                cell = cell * length + (keys[name].to_numpy() if name in kept else length - 1)
            medians = table.groupby(cell).median().assign(sites=table.groupby(cell).size())
            scores.reshape(-1, len(names))[medians.index] = medians.to_numpy()
    result = xr.DataArray(scores, {"score": names}, (*groups.labels, "score")).to_dataset("score")
    return result.assign(sites=result["sites"].fillna(0).astype(np.int64))
