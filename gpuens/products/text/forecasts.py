"""A real-time forecast and the summary of daily guidance, as text and JSON."""

import json
import math
from typing import Any

import numpy as np
import xarray as xr

from gpuens.errors import format_list
from gpuens.models.variables import EXPLANATIONS, Status
from gpuens.products.guidance_tables import CAUTION, headline, summary_table
from gpuens.products.text.formats import aligned, as_json, cell

MIN_SHOWN_WEIGHT = 0.005


def _rows(forecast: xr.Dataset) -> list[dict[str, Any]]:
    one = forecast.isel(year=0).drop_vars(["volume", "in_training"])
    values: dict[str, Any] = {
        str(name): variable.to_numpy() for name, variable in one.variables.items()
    }

    def heaviest_first(names: np.ndarray, weights: np.ndarray, least: float) -> list[str]:
        return [str(names[i]) for i in np.argsort(-weights, kind="stable") if weights[i] > least]

    def number(value: float) -> float | None:
        return None if math.isnan(value) else float(f"{value:.7g}")

    rows = []
    for site, issue in np.ndindex(values["status"].shape):
        row: dict[str, Any] = {
            "site": str(values["site"][site]),
            "issue": str(values["issue"][issue]),
            "status": Status(values["status"][site, issue]).name.lower(),
            "exceedance": {
                str(percent): number(volume)
                for percent, volume in zip(
                    values["exceedance"], values["exceedance_volume"][site, issue], strict=True
                )
            },
            "normal": number(values["normal"][site]),
            "percent_of_normal": number(values["percent_of_normal"][site, issue]),
            "predictors": [],
            "stations": [],
        }
        if "predictor_weight" in values:
            weights = values["predictor_weight"][site, issue]
            row["predictors"] = heaviest_first(values["predictor"], weights, MIN_SHOWN_WEIGHT)
        if "station_weight" in values:
            weights = values["station_weight"][site, issue].sum(axis=0)
            row["stations"] = heaviest_first(values["station"][site], weights, 0)
        rows.append(row)
    return rows


def outlook_as_json(forecast: xr.Dataset) -> str:
    heading = {"year": forecast["year"].item(), "units": forecast["volume"].attrs["units"]}
    return json.dumps({**heading, "forecasts": _rows(forecast)}, indent=2)


def outlook_as_text(forecast: xr.Dataset) -> str:
    def figure(value: float | None, decimals: int) -> str:
        return "-" if value is None else f"{value:,.{decimals}f}"

    lines = [
        f"Water year {forecast['year'].item()}, method {forecast.attrs['method']}, unit: "
        f"{forecast['volume'].attrs['units']}.",
        "Volumes by their chance of being exceeded: 90% is the dry end (the 0.1 quantile).",
        f"Normal is the {forecast['normal'].attrs['period']} median, or that of all past years "
        "where the record is short.",
    ]
    rows, issues = _rows(forecast), forecast.sizes["issue"]
    for site in (rows[first : first + issues] for first in range(0, len(rows), issues)):
        decimals = 1 if abs(site[0]["normal"] or 0) >= 10 else 3
        table = [["  issue", *(f"{percent}%" for percent in site[0]["exceedance"]), "% of normal"]]
        notes = ["predictors"]
        for row in site:
            volumes = (figure(volume, decimals) for volume in row["exceedance"].values())
            table.append([f"  {row['issue']}", *volumes, figure(row["percent_of_normal"], 0)])
            notes.append(
                format_list(row["predictors"], 8) or EXPLANATIONS[Status[row["status"].upper()]]
            )
        lines += ["", f"{site[0]['site']} (normal {figure(site[0]['normal'], decimals)})"]
        lines += map("  ".join, zip(aligned(table).splitlines(), notes, strict=True))
        if latest := next((row for row in reversed(site) if row["stations"]), None):
            stations = format_list(latest["stations"], 6)
            lines.append(f"  stations on {latest['issue']}, heaviest first: {stations}")
    return "\n".join(lines)


def guidance_as_text(result: xr.Dataset) -> str:
    summary = summary_table(result)
    numbers = {"percent_of_normal": 0, "change": 0, "skill": 2}
    numbers |= {f"exceedance_{percent}": 1 for percent in (90, 50, 10)}
    rows = [["site", "issued", "trend", "% of normal", "change", "skill", "90%", "50%", "10%", ""]]
    rows += [
        [
            *(row[name] for name in ("site_id", "issue_date", "trend")),
            *(cell(row[name], places) for name, places in numbers.items()),
            row["status"].replace("made by the method", ""),
        ]
        for row in summary.to_dict("records")
    ]
    unit = (
        f"Volumes are in {summary['units'].iloc[0]}, by chance of exceedance: 90% is the dry end."
    )
    return "\n".join([CAUTION, headline(summary), aligned(rows, labels=3), unit])


def guidance_as_json(result: xr.Dataset) -> str:
    heading = {name: result.attrs[name] for name in ("notice", "title", "year", "method")}
    return as_json({**heading, "sites": summary_table(result).to_dict("records")})
