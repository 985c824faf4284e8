"""The numbers of daily guidance: a summary of all sites, and each site's own."""

from collections import Counter

import numpy as np
import pandas as pd
import xarray as xr

from gpuens.models.variables import EXPLANATIONS, Status
from gpuens.products.sites import site_names

NOTICE = "Automated guidance from provisional data."
CAUTION = f"{NOTICE} It does not replace the official forecasts."
TREND_DAYS = 7
STEADY_POINTS = 3  # of percent of normal: a week's change of less than this is steady


def with_summary(result: xr.Dataset) -> xr.Dataset:
    """Add each site's `latest` issue date, and its `change` since the last one a week before."""
    is_made = result["exceedance_volume"].notnull().any("exceedance").to_numpy()
    latest = is_made.shape[1] - 1 - is_made[:, ::-1].argmax(axis=1)
    dates, percent = result["date"].to_numpy(), result["percent_of_normal"].to_numpy()
    before = np.searchsorted(dates, dates[latest] - np.timedelta64(TREND_DAYS, "D"), "right") - 1
    site = np.arange(len(latest))
    change = np.where(before >= 0, percent[site, latest] - percent[site, before], np.nan)
    return result.assign(
        latest=("site", result["issue"].to_numpy()[latest], {"long_name": "last issue date"}),
        change=("site", change, {"long_name": "change in a week", "units": "percent of normal"}),
    )


def summary_table(result: xr.Dataset) -> pd.DataFrame:
    """Tabulate each site's latest forecast, with its trend and skill."""
    now = result.sel(issue=result["latest"])
    change = now["change"].to_numpy()
    trends = {"rising": change >= STEADY_POINTS, "falling": change <= -STEADY_POINTS}
    return pd.DataFrame(
        {
            "site_id": now["site"].to_numpy(),
            "name": site_names(now),
            "issue_date": now["date"].dt.strftime("%Y-%m-%d").to_numpy(),
            "percent_of_normal": now["percent_of_normal"].to_numpy(),
            "change": change,
            "trend": np.select([*trends.values(), ~np.isnan(change)], [*trends, "steady"], ""),
            "skill": now["skill"].to_numpy(),
            **_by_exceedance(now, "exceedance_volume", "exceedance"),
            "normal": now["normal"].to_numpy(),
            "units": result["exceedance_volume"].attrs["units"],
            "status": _status_texts(now["status"]),
        }
    )


def headline(summary: pd.DataFrame) -> str:
    """Sum up `summary_table` in a sentence or two."""
    percent, trends = summary["percent_of_normal"].dropna(), Counter(summary["trend"])
    if percent.empty:
        return "No site has a normal to set its forecast against."
    subject = "The median site's forecast" if len(summary) > 1 else "The forecast"
    counts = ", ".join(f"{trends[word]:,} {word}" for word in ("rising", "steady", "falling"))
    trend = f" Sites' trends: {counts}." if any(trends) else ""
    return f"{subject} is {percent.median():.0f}% of normal.{trend}"


def _status_texts(status: xr.DataArray) -> list[str]:
    """Put status codes into words."""
    return [EXPLANATIONS[Status(code)] for code in status.to_numpy()]


def _by_exceedance(result: xr.Dataset, variable: str, prefix: str) -> dict[str, np.ndarray]:
    """Split a variable into columns with names such as `exceedance_90`."""
    columns = zip(result["exceedance"].to_numpy(), result[variable].to_numpy().T, strict=True)
    return {f"{prefix}_{percent}": values for percent, values in columns}


def site_tables(site: xr.Dataset) -> dict[str, pd.DataFrame]:
    """Tabulate a site's `daily` forecasts, its latest `calibration`, and its `history`."""
    normal = float(site["normal"]) if site["normal"] > 0 else np.nan
    daily = pd.DataFrame(
        {
            "issue": site["issue"].to_numpy(),
            **_by_exceedance(site, "exceedance_volume", "exceedance"),
            "percent_of_normal": site["percent_of_normal"].to_numpy(),
            "skill": site["skill"].to_numpy(),
            **_by_exceedance(site, "official", "official"),
            "official_percent": 100 * site["official"].sel(exceedance=50).to_numpy() / normal,
            "status": _status_texts(site["status"]),
        }
    )
    years = pd.DataFrame(
        {
            "year": site["record_year"].to_numpy(),
            "hindcast": site["hindcast"].sel(issue=site["latest"].item()).to_numpy(),
            "observed": site["record"].to_numpy(),
        }
    )
    levels = {"least": 0, "low": 0.1, "high": 0.9, "most": 1}
    history = {name: years["observed"].quantile(level) for name, level in levels.items()}
    return {
        "daily": daily.dropna(subset="exceedance_50"),
        "calibration": years.dropna(),
        "history": pd.DataFrame([history | {"normal": float(site["normal"])}]),
    }
