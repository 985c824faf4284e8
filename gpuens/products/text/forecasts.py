"""A real-time forecast and the summary of daily guidance, as text and JSON."""

import math
from typing import Any

import numpy as np
import xarray as xr

from gpuens.data.calendar import issue_dates
from gpuens.errors import format_list
from gpuens.models.variables import EXPLANATIONS, Status
from gpuens.products.data_notes import DataNotes, as_of_note, notes_by_site
from gpuens.products.guidance_tables import findings, latest_notes, site_remarks, summary_table
from gpuens.products.text.formats import as_json, format_number, text_table

MIN_SHOWN_WEIGHT = 0.005


def _rows(forecast: xr.Dataset, notes: dict[str, DataNotes]) -> list[dict[str, Any]]:
    """Make a record of plain values for each site and issue date, with None for a gap."""
    one = forecast.isel(year=0).drop_vars(["volume", "in_training"])
    values: dict[str, Any] = {
        str(name): variable.to_numpy() for name, variable in one.variables.items()
    }

    def heaviest_first(names: np.ndarray, weights: np.ndarray, minimum: float) -> list[str]:
        return [str(names[i]) for i in np.argsort(-weights, kind="stable") if weights[i] > minimum]

    def number(value: float) -> float | None:
        return None if math.isnan(value) else float(f"{value:.7g}")

    rows, dates = [], issue_dates(forecast)[:, 0].astype(str).tolist()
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
            "normal_period": values["normal_period"][site] or None,
            "percent_of_normal": number(values["percent_of_normal"][site, issue]),
            "predictors": [],
            "stations": [],
            **notes[values["site"][site]].on(dates[issue]).as_dict(),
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
    """Write a forecast's exceedance volumes, with the inputs that they have and lack."""
    heading = {"year": forecast["year"].item(), "units": forecast["volume"].attrs["units"]}
    heading["data_end"] = forecast.attrs.get("data_end") or None
    rows = _rows(forecast, notes_by_site(forecast, heading["year"]))
    return as_json({**heading, "forecasts": rows})


def outlook_as_text(forecast: xr.Dataset) -> str:
    """Show a table for each site: its exceedance volumes on each issue date."""
    lines = [
        f"Water year {forecast['year'].item()}, method {forecast.attrs['method']}, unit: "
        f"{forecast['volume'].attrs['units']}.",
        "Volumes by their chance of being exceeded: 90% is the dry end (the 0.1 quantile).",
        *as_of_note(forecast),
    ]
    notes = notes_by_site(forecast, forecast["year"].item())
    rows, issues = _rows(forecast, notes), forecast.sizes["issue"]
    dates = issue_dates(forecast)[:, 0].astype(str).tolist()
    for site in (rows[first : first + issues] for first in range(0, len(rows), issues)):
        decimals = 1 if abs(site[0]["normal"] or 0) >= 10 else 3
        percents = (f"{percent}%" for percent in site[0]["exceedance"])
        header, table = ["issue", *percents, "% of normal", "predictors"], []
        for row in site:
            volumes = (format_number(volume, decimals) for volume in row["exceedance"].values())
            note = format_list(row["predictors"], 8) or EXPLANATIONS[Status[row["status"].upper()]]
            note = f"OUTAGE; {note}" if row["outages"] else note
            table.append([row["issue"], *volumes, format_number(row["percent_of_normal"], 0), note])
        normal, period = format_number(site[0]["normal"], decimals), site[0]["normal_period"]
        about = f"normal {normal}, the {period} median" if period else "no normal"
        lines += ["", f"{site[0]['site']} ({about})"]
        lines.append(text_table(header, table, notes=1, indent=2))
        if latest := next((row for row in reversed(site) if row["stations"]), None):
            stations = format_list(latest["stations"], 6)
            lines.append(f"  stations on {latest['issue']}, heaviest first: {stations}")
        own = notes[site[0]["site"]]
        remarks = DataNotes(own.outages, own.on(dates[-1]).flags).lines()
        medians = np.array([row["exceedance"]["50"] for row in site], dtype=float)
        lines += [f"  {line}" for line in (*remarks, *own.before_snow_was_lost(dates, medians))]
    return "\n".join(lines)


def guidance_as_text(result: xr.Dataset) -> str:
    """Show each site's latest daily forecast, with its trend, its skill and its data's faults."""
    summary = summary_table(result)
    numbers = {"percent_of_normal": 0, "change": 0, "skill": 2}
    numbers |= {f"exceedance_{percent}": 1 for percent in (90, 50, 10)}
    header = ["site", "issued", "trend", "normal of", "% of normal", "change", "skill"]
    header += ["90%", "50%", "10%", ""]
    rows = [
        [
            *(row[name] for name in ("site_id", "issue_date", "trend", "normal_period")),
            *(format_number(row[name], places) for name, places in numbers.items()),
            "; ".join(
                filter(None, [row["status"].replace("made by the method", ""), row["outages"]])
            ),
        ]
        for row in summary.to_dict("records")
    ]
    unit = (
        f"Volumes are in {summary['units'].iloc[0]}, by chance of exceedance: 90% is the dry end."
    )
    remarks = [
        f"{site}: {line}"
        for site, lines in zip(summary["site_id"], site_remarks(result), strict=True)
        for line in lines
    ]
    table = text_table(header, rows, labels=4, notes=1)
    return "\n".join([*findings(result, summary), table, unit, *remarks])


def guidance_as_json(result: xr.Dataset) -> str:
    """Write the guidance's summary, with a record for each site."""
    heading = {name: result.attrs[name] for name in ("notice", "title", "year", "method")}
    rows = zip(summary_table(result).to_dict("records"), latest_notes(result), strict=True)
    sites = [{**row, **notes.as_dict()} for row, notes in rows]
    return as_json({**heading, "data_end": result.attrs["data_end"] or None, "sites": sites})
