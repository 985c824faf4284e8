"""The numbers of daily guidance: a summary of all sites, and each site's own."""

from collections import Counter
from collections.abc import Iterator

import numpy as np
import pandas as pd
import xarray as xr

from gpuens.data.normals import EXCEEDANCE_PERCENT
from gpuens.data.quality.outages import joined
from gpuens.models.batch import FALLBACKS
from gpuens.models.variables import EXPLANATIONS, Status
from gpuens.predictors.feeds import week_before
from gpuens.products.data_notes import DataNotes, as_of_note, notes_by_site, outage_count
from gpuens.products.sites import site_names

NOTICE = "Automated guidance from provisional data."
CAUTION = f"{NOTICE} It does not replace the official forecasts."
HISTORY_LEVELS = {"least": 0, "low": 0.1, "high": 0.9, "most": 1}
STEADY_POINTS = 3  # of percent of normal: a week's change of less than this is steady


def with_summary(result: xr.Dataset) -> xr.Dataset:
    """Add each site's `latest` issue date, and its `change` since the last one a week before.

    There is no change where data went or came meanwhile, which `is_trend_unknown` flags and the
    result does not keep, or where either forecast is climatology.
    """
    is_made = result["exceedance_volume"].notnull().any("exceedance").to_numpy()
    latest = is_made.shape[1] - 1 - is_made[:, ::-1].argmax(axis=1)
    before, percent = week_before(result["date"].to_numpy()), result["percent_of_normal"].to_numpy()
    fell_back = np.isin(result["status"], FALLBACKS)
    is_unknown = result["is_trend_unknown"].to_numpy() | fell_back | fell_back[:, before]
    changes = np.where(is_unknown | (before < 0), np.nan, percent - percent[:, before])
    change = changes[np.arange(len(latest)), latest]
    return result.drop_vars("is_trend_unknown").assign(
        latest=("site", result["issue"].to_numpy()[latest], {"long_name": "last issue date"}),
        change=("site", change, {"long_name": "change in a week", "units": "percent of normal"}),
    )


def _trends(result: xr.Dataset) -> np.ndarray:
    """Name each site's trend. It is blank if there is no normal, or no forecast a week before."""
    latest = result.indexes["issue"].get_indexer(result["latest"].to_index())
    before, change = week_before(result["date"].to_numpy())[latest], result["change"].to_numpy()
    earlier = result["percent_of_normal"].to_numpy()[np.arange(len(latest)), before]
    trends = {
        "rising": change >= STEADY_POINTS,
        "falling": change <= -STEADY_POINTS,
        "steady": ~np.isnan(change),
        "unknown": (before >= 0) & ~np.isnan(earlier),
    }
    return np.select(list(trends.values()), list(trends), "")


def _latest_dates(result: xr.Dataset) -> list[str]:
    latest = result["date"].sel(issue=result["latest"]).to_numpy()
    return list(np.datetime_as_string(latest, "D").tolist())


def latest_notes(result: xr.Dataset) -> list[DataNotes]:
    """List what bears on each site's latest forecast."""
    notes = notes_by_site(result, result.attrs["year"]).values()
    return [own.on(date) for own, date in zip(notes, _latest_dates(result), strict=True)]


def site_remarks(result: xr.Dataset) -> list[list[str]]:
    """Put into lines what bears on each site's latest forecast, with each outage from its start."""
    dates = np.datetime_as_string(result["date"].to_numpy(), "D").tolist()
    medians = result["exceedance_volume"].sel(exceedance=50).to_numpy()
    notes = notes_by_site(result, result.attrs["year"]).values()
    return [
        DataNotes(joined(own.outages), own.flags).on(latest).lines()
        + own.before_snow_was_lost(dates, median)
        for own, latest, median in zip(notes, _latest_dates(result), medians, strict=True)
    ]


def summary_table(result: xr.Dataset) -> pd.DataFrame:
    """Tabulate each site's latest forecast, with its trend, skill, outages and faults."""
    now, notes = result.sel(issue=result["latest"]), latest_notes(result)
    return pd.DataFrame(
        {
            "site_id": now["site"].to_numpy(),
            "name": site_names(now),
            "issue_date": _latest_dates(result),
            "percent_of_normal": now["percent_of_normal"].to_numpy(),
            "change": now["change"].to_numpy(),
            "trend": _trends(result),
            "skill": now["skill"].to_numpy(),
            **_by_exceedance("exceedance", now["exceedance_volume"].to_numpy()),
            "normal": now["normal"].to_numpy(),
            "units": result["exceedance_volume"].attrs["units"],
            "status": _status_texts(now["status"].to_numpy()),
            "outages": [own.outage_text() for own in notes],
            "quality_flags": ["; ".join(own.flag_texts()) for own in notes],
            "normal_period": now["normal_period"].to_numpy(),
        }
    )


def findings(result: xr.Dataset, summary: pd.DataFrame) -> list[str]:
    """Sum up the guidance and its `summary_table` in a few sentences."""
    outages = outage_count(int((summary["outages"] != "").sum()), result.attrs["year"])
    return [CAUTION, *as_of_note(result), _headline(summary), *outages]


def _headline(summary: pd.DataFrame) -> str:
    percent, trends = summary["percent_of_normal"].dropna(), Counter(summary["trend"])
    if percent.empty:
        return "No site has a normal to set its forecast against."
    subject = "The median site's forecast" if len(summary) > 1 else "The forecast"
    counts = ", ".join(f"{trends[word]:,} {word}" for word in ("rising", "steady", "falling"))
    counts += f", {trends['unknown']:,} unknown for lack of data" if trends["unknown"] else ""
    trend = f" Sites' trends: {counts}." if any(trends) else ""
    return f"{subject} is {percent.median():.0f}% of normal.{trend}"


def _status_texts(status: np.ndarray) -> np.ndarray:
    """Put status codes into words."""
    codes, position = np.unique(status, return_inverse=True)
    return np.array([EXPLANATIONS[Status(code)] for code in codes], dtype=object)[position]


def _outage_texts(notes: DataNotes, dates: np.ndarray) -> np.ndarray:
    """Sum up a site's outages on each of some ascending dates."""
    texts = np.full(len(dates), "", dtype=object)
    for outage in notes.outages:
        days = (dates >= outage.first_issue_date) & (dates <= outage.last_issue_date)
        texts[days] = [f"{text}; {outage.summary}".removeprefix("; ") for text in texts[days]]
    return texts


def _by_exceedance(prefix: str, volumes: np.ndarray) -> dict[str, np.ndarray]:
    """Split volumes (row, exceedance) into columns with names such as `exceedance_90`."""
    columns = zip(EXCEEDANCE_PERCENT, volumes.T, strict=True)
    return {f"{prefix}_{percent}": values for percent, values in columns}


def site_tables(result: xr.Dataset) -> Iterator[dict[str, dict[str, np.ndarray]]]:
    """Yield each site's `daily` forecasts, latest `calibration`, and `history`, as columns."""
    values = {name: variable.to_numpy() for name, variable in result.variables.items()}
    record = pd.DataFrame(values["record"].T)
    history = record.quantile(list(HISTORY_LEVELS.values())).to_numpy()  # (level, site)
    latest = result.indexes["issue"].get_indexer(result["latest"].to_index())
    notes = list(notes_by_site(result, result.attrs["year"]).values())
    dates = np.datetime_as_string(values["date"], "D")
    for site, normal in enumerate(values["normal"]):
        official = _by_exceedance("official", values["official"][site])
        daily = {
            "issue": values["issue"],
            **_by_exceedance("exceedance", values["exceedance_volume"][site]),
            "percent_of_normal": values["percent_of_normal"][site],
            "skill": values["skill"][site],
            **official,
            "official_percent": 100 * official["official_50"] / (normal if normal > 0 else np.nan),
            "status": _status_texts(values["status"][site]),
            "outages": _outage_texts(notes[site], dates),
        }
        hindcast, observed = values["hindcast"][site, latest[site]], values["record"][site]
        years = {"year": values["record_year"], "hindcast": hindcast, "observed": observed}
        is_made, has_both = ~np.isnan(daily["exceedance_50"]), ~np.isnan(hindcast + observed)
        yield {
            "daily": {name: column[is_made] for name, column in daily.items()},
            "calibration": {name: column[has_both] for name, column in years.items()},
            "history": dict(zip(HISTORY_LEVELS, history[:, [site]], strict=True))
            | {name: values[name][[site]] for name in ("normal", "normal_period")},
        }
