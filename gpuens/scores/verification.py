"""`gpuens.verify`: score an archive by issue date."""

from os import PathLike

import numpy as np
import pandas as pd
import xarray as xr

from gpuens.archive.opening import open_archive
from gpuens.errors import InputError
from gpuens.scores.ensemble_scores import (
    crps,
    quantile_loss,
    ranked_probability_score,
    sorted_quantiles,
)

LEVELS = np.array([0.1, 0.5, 0.9])
TERCILES = np.array([1 / 3, 2 / 3])
MEMBERS_AT_ONCE = 8_000_000


def verify(archive: str | PathLike[str] | xr.Dataset) -> xr.Dataset:
    """Quantile loss, CRPS, RPSS, NSE and 10-90% coverage by `issue`, and for "all"."""
    opened = open_archive(archive)
    step = max(1, MEMBERS_AT_ONCE * opened.sizes["site"] // opened["volume"].size)
    cases = pd.concat(
        _score_cases(opened.isel(site=slice(first, first + step)))
        for first in range(0, opened.sizes["site"], step)
    )
    if cases.empty:
        raise InputError("The archive has no forecast with an observation to score it against.")
    groups = {issue: cases[cases["issue"] == issue] for issue in opened["issue"].values.tolist()}
    table = pd.DataFrame(
        {issue: _pooled(part) for issue, part in (groups | {"all": cases}).items()}
    )
    scores = table.T.rename_axis("issue").astype({"forecasts": int}).to_xarray()
    scores.attrs = {
        "title": opened.attrs.get("title", ""),
        "units": opened["volume"].attrs["units"],
    }
    return scores


def _score_cases(block: xr.Dataset) -> pd.DataFrame:
    volume = block["volume"].transpose("site", "issue", "year", ..., "member").to_numpy()
    place = np.nonzero(~np.isnan(volume[..., 0]))
    observed = block["observed"].to_numpy()[place[0], place[2]]
    place, observed = (
        tuple(index[~np.isnan(observed)] for index in place),
        observed[~np.isnan(observed)],
    )
    members = np.sort(volume[place], axis=-1)
    quantiles = sorted_quantiles(members, LEVELS)

    trained = block["in_training"].to_numpy()[place]
    climate = np.sort(np.where(trained, block["record"].to_numpy()[place[0]], np.inf), axis=-1)
    years = trained.sum(axis=-1)
    edges = sorted_quantiles(climate, TERCILES, years)
    # Members are stored in single precision, and must still tie with an edge that they equal.
    below = (members[:, None, :] <= edges.astype(np.float32)[..., None]).mean(axis=-1)
    return pd.DataFrame(
        {
            "site": block["site"].to_numpy()[place[0]],
            "issue": block["issue"].to_numpy()[place[1]],
            "observed": observed,
            "squared_error": (quantiles[:, 1] - observed) ** 2,
            "quantile_loss": quantile_loss(quantiles, observed, levels=LEVELS),
            "crps": crps(members, observed),
            "rps": ranked_probability_score(below, observed, edges=edges),
            "climate_rps": ranked_probability_score(TERCILES, observed, edges=edges),
            "coverage": (quantiles[:, 0] <= observed) & (observed <= quantiles[:, 2]),
        }
    )


def _pooled(cases: pd.DataFrame) -> dict[str, float]:
    by_site = cases.groupby("site")
    variance = by_site["observed"].var(ddof=0)
    return {
        "forecasts": len(cases),
        "quantile_loss": cases["quantile_loss"].mean(),
        "crps": cases["crps"].mean(),
        "rpss": 1 - cases["rps"].mean() / cases["climate_rps"].mean(),
        "nse": (1 - by_site["squared_error"].mean() / variance[variance > 0]).median(),
        "coverage": cases["coverage"].mean(),
    }
