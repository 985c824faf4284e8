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
from gpuens.verification.cases import Columns, flat_positions
from gpuens.verification.distributions import sorted_quantiles
from gpuens.verification.fallbacks import cases_at, fell_back, is_missing
from gpuens.verification.groups import FLOW, Groups, categories

BINS = 10  # of the rank histogram and the reliability diagram
MEANS = (
    *("quantile_loss", "crps", "fair_crps", "rps", "fair_rps", "brier"),
    *("coverage", "nominal_coverage", "width", "mae", "mse", "fallback_share"),
)
# Each is one less the ratio of two sums, over the cases that have both. An endless ensemble that
# is drawn from climatology has its plain score, so that is the reference of the fair scores too.
SKILLS = {
    "quantile_skill": ("quantile_loss", "climatology_quantile_loss"),
    "crpss": ("crps", "climatology_crps"),
    "fair_crpss": ("fair_crps", "climatology_crps"),
    "rpss": ("rps", "climatology_rps"),
    "fair_rpss": ("fair_rps", "climatology_rps"),
    "brier_skill": ("brier", "climatology_brier"),
}

SiteScores = dict[tuple[str, ...], Columns]
Variables = dict[str, tuple[tuple[str, ...], np.ndarray]]  # as a Dataset takes them


def batch_sums(
    batch: xr.Dataset, cases: Columns, groups: Groups, positions: dict[str, Integers]
) -> dict[str, Floats]:
    """Sum the scores of a batch's cases in each group.

    Each array has the groups' dimensions and one more: a numerator and a denominator, the bins, or
    the nine cells of the contingency table.
    """
    ones, error = np.ones(len(cases["site"])), cases["median"] - cases["observed"]
    group, n_groups = groups.cells(positions, len(ones)), math.prod(groups.shape)
    column = cases | {"mae": np.abs(error), "mse": error**2}
    column["fallback_share"] = fallback = fell_back(batch, cases)
    method_crps = np.where(fallback == 1, np.nan, cases["crps"])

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
        "method_crpss": sums(method_crps, column["climatology_crps"]),
        "forecasts": sums(ones),
        "ranks": sums(*np.diff(below, axis=0)),
        "issued": binned(probability_bin, BINS, has_probability),
        "probability": binned(probability_bin, BINS, probability),
        "events": binned(probability_bin, BINS, has_probability * column["event"]),
        "contingency": binned(3 * forecast_category + observed_category, 9, ~np.isnan(error)),
    }


def missing_counts(batch: xr.Dataset, cases: Columns, groups: Groups) -> Floats:
    """Count a batch's missing forecasts in each group."""
    missing = cases_at(batch, is_missing(batch, cases))
    group = groups.cells(groups.positions(batch, missing), len(missing["site"]))
    return np.bincount(group, minlength=math.prod(groups.shape)).reshape(groups.shape).astype(float)


def pooled_scores(sums: dict[str, Floats], groups: Groups) -> xr.Dataset:
    """Make the pooled scores from `batch_sums`, once `Groups.joined` has added up all batches."""
    means = {
        name: divide_or_nan(sums[name][..., 0], sums[name][..., 1]) for name in (*MEANS, *SKILLS)
    }
    n_cases, issued = sums["forecasts"][..., 0], sums["issued"]
    scalars = {
        "forecasts": n_cases.astype(np.int64),
        "missing": sums["missing"].astype(np.int64),
        **means,
        **{name: 1 - means[name] for name in SKILLS},
        "method_crpss": 1 - divide_or_nan(*np.moveaxis(sums["method_crpss"], -1, 0)),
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
        "hit_rate": 1 - divide_or_nan(misses + false_alarms, sums["mae"][..., 1:]),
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
    batch: xr.Dataset, cases: Columns, positions: dict[str, Integers]
) -> SiteScores:
    """Score each site of a batch, within every subset of the groupings.

    These scores are not sums, so a pooled label needs its own. By issue and wetness there are four
    tables: for neither, either and both. Each also has the site IDs and the subset's positions.
    """
    others, sites = [name for name in positions if name != "site"], batch["site"].to_numpy()
    tables = {}
    for size in range(len(others) + 1):
        for subset in combinations(others, size):
            keys = flat_positions([cases["site"], *(positions[name] for name in subset)])
            _, first, group = np.unique(keys, return_index=True, return_inverse=True)
            tables[subset] = {
                "site": sites[cases["site"][first]],
                **{name: positions[name][first] for name in subset},
                **_site_scores(cases, group),
            }
    return tables


def _site_scores(cases: Columns, group: Integers) -> Columns:
    """Return a row of scores for each group, whose cases are all of one site."""
    sizes, order = np.bincount(group), np.argsort(group, kind="stable")
    is_filled = np.arange(sizes.max()) < sizes[:, None]

    def padded(values: np.ndarray) -> Floats:
        """Lay out the cases as (group, case), filling the shorter groups with NaN."""
        table = np.full(is_filled.shape, np.nan)
        table[is_filled] = values[order]
        return table

    def mean(values: Floats) -> Floats:
        gaps = np.isnan(values)
        totals = np.bincount(group, np.where(gaps, 0, values))
        return divide_or_nan(totals, sizes - np.bincount(group[gaps], minlength=len(sizes)))

    def median(values: Floats) -> Floats:
        return sorted_quantiles(np.sort(padded(values)), [0.5])[:, 0]

    # The scores of the median leave out the cases that have none, and their observations too.
    has_median, reference = ~np.isnan(cases["median"]), cases["climatology_crps"]
    observed, years = (np.where(has_median, cases[name], np.nan) for name in ("observed", "year"))
    mean_observed, outcomes = mean(observed), padded(observed)
    error, anomaly = cases["median"] - observed, observed - mean_observed[group]
    # By the extremes, since the anomalies of equal values are rounding errors and not zero.
    varies = np.fmax.reduce(outcomes, axis=1) > np.fmin.reduce(outcomes, axis=1)
    n_years = 1 + (np.diff(np.sort(padded(years))) > 0).sum(axis=1)
    correlation = pearson_correlation(padded(cases["median"]), outcomes, n_years=n_years)
    mse, crps = mean(error**2), mean(np.where(np.isnan(reference), np.nan, cases["crps"]))
    variance, bias = varies * mean(anomaly**2), divide_or_nan(mean(error), mean_observed)
    forecast_anomaly = cases["median"] - mean(cases["median"])[group]
    spread_ratio = np.sqrt(divide_or_nan(mean(forecast_anomaly**2), variance))
    return {
        "crpss_median_site": 1 - divide_or_nan(crps, mean(reference)),
        "rpss_median": median(1 - divide_or_nan(cases["rps"], cases["climatology_rps"])),
        "likelihood": median(cases["likelihood"]),
        "correlation": correlation,
        "r2": correlation.clip(min=0) ** 2,
        "nse": 1 - divide_or_nan(mse, variance),
        "kge": 1 - np.sqrt((correlation - 1) ** 2 + (spread_ratio - 1) ** 2 + bias**2),
        "mae_skill": 1 - divide_or_nan(mean(np.abs(error)), varies * mean(np.abs(anomaly))),
        "percent_bias": mean(divide_or_nan(100 * error, observed)),
        "pbias": 100 * bias,
        "relative_rmse": divide_or_nan(np.sqrt(mse), mean_observed),
        "relative_width": divide_or_nan(mean(cases["width"]), mean(cases["observed"])),
    }


def median_site_scores(batches: list[SiteScores], groups: Groups) -> Variables:
    """Take the median over sites of `batch_site_scores` in each group, and count those `sites`."""
    shape = tuple(length + 1 for length in groups.shape)
    names = [name for name in batches[0][()] if name != "site"]
    medians, sites = np.full((len(names), math.prod(shape)), np.nan), np.zeros(shape, np.int64)
    for subset, first in batches[0].items():
        table = {name: np.concatenate([batch[subset][name] for batch in batches]) for name in first}
        scores, kept_groupings = pd.DataFrame({name: table[name] for name in names}), [subset]
        if "site" in groups.labels:
            table["site"] = pd.Index(groups.labels["site"]).get_indexer(pd.Index(table["site"]))
            kept_groupings.append((*subset, "site"))
        for kept in kept_groupings:
            # A dimension that is not kept is pooled, under its last label.
            cell = np.zeros(len(scores), dtype=np.intp)
            for name, length in zip(groups.labels, shape, strict=True):
                cell = cell * length + (table[name] if name in kept else length - 1)
            by_cell = scores.groupby(cell).median()
            medians[:, by_cell.index] = by_cell.to_numpy().T
            sites += np.bincount(cell, minlength=sites.size).reshape(shape)
    arrays = dict(zip(names, medians.reshape(-1, *shape), strict=True)) | {"sites": sites}
    return {name: (tuple(groups.labels), values) for name, values in arrays.items()}
