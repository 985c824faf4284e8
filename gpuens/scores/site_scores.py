"""Scores that mean something only within one site. A group takes their median over its sites.

Pooled, a large river's scale would pass for skill: its volumes always exceed a creek's.
"""

from itertools import combinations

import numpy as np
import pandas as pd
import xarray as xr

from gpuens.backends.base import Integers
from gpuens.scores.groups import Groups

MIN_YEARS_TO_CORRELATE = 3
SiteScores = dict[tuple[str, ...], pd.DataFrame]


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
