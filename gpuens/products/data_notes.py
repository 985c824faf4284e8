"""What a site's forecast is shown with: its outages, and its records' faults of that year."""

import logging
from collections import defaultdict
from dataclasses import dataclass, field
from datetime import date
from typing import Any, Self

import numpy as np
import xarray as xr

from gpuens.backends.base import Floats
from gpuens.data.calendar import issue_dates, water_year
from gpuens.data.quality.flags import Flag, stored_flags
from gpuens.data.quality.outages import Outage, joined, log_outages, stored_outages
from gpuens.errors import format_count

MAX_NOTES_SHOWN = 5  # beside a site, or on a chart

log = logging.getLogger(__name__)


def _first_few(lines: list[str], noun: str) -> list[str]:
    """Keep the first few lines, and count the rest."""
    if (rest := len(lines) - MAX_NOTES_SHOWN) <= 0:
        return lines
    return [*lines[:MAX_NOTES_SHOWN], f"and {format_count(rest, noun)}"]


@dataclass(frozen=True)
class DataNotes:
    """One site's outages and quality flags."""

    outages: list[Outage] = field(default_factory=list)
    flags: list[Flag] = field(default_factory=list)

    def on(self, issue_date: str) -> Self:
        """Keep those that bear on the forecast of a date, such as 2023-04-01."""
        outages = [outage for outage in self.outages if outage.affects(issue_date)]
        return type(self)(outages, [f for f in self.flags if (f.found or f.date) < issue_date])

    def as_dict(self) -> dict[str, list[dict[str, Any]]]:
        """Return both lists, as JSON has them."""
        return {
            "outages": [outage.as_dict() for outage in self.outages],
            "quality_flags": [flag.as_dict() for flag in self.flags],
        }

    def outage_text(self) -> str:
        """Sum up the outages on one line."""
        return "; ".join(outage.summary for outage in self.outages)

    def flag_texts(self) -> list[str]:
        """Describe the first few flags, and count the rest."""
        return _first_few(list(map(str, self.flags)), "more fault")

    def lines(self) -> list[str]:
        """Describe each on a line."""
        outages = [f"outage: {outage}" for outage in joined(self.outages)]
        return outages + [f"quality control: {text}" for text in self.flag_texts()]

    def before_snow_was_lost(self, dates: list[str], medians: Floats) -> list[str]:
        """Recall, in a line or none, the last forecast with snow, if the latest one lacks it."""
        snow = [outage for outage in self.outages if outage.input == "swe"]
        made = [(dates[n], medians[n]) for n in np.flatnonzero(~np.isnan(medians))] if snow else []
        if not (made and any(o.state == "lost" and o.affects(made[-1][0]) for o in snow)):
            return []
        last_value = max(outage.last_date for outage in snow)
        whole = [(day, median) for day, median in made if not any(o.affects(day) for o in snow)]
        if not whole or water_year(date.fromisoformat(last_value)) < snow[0].year:
            return []
        day, median = whole[-1]
        return [
            f"the last forecast with up-to-date snow, of {day[-5:]}, had a median of {median:,.1f}"
        ]


def notes_by_site(result: xr.Dataset, year: int) -> dict[str, DataNotes]:
    """Gather a year's notes for each site of an archive, a forecast or guidance.

    A site's flags are those of its own records, of records that all sites share, and then of its
    stations, in the order of its list.
    """
    notes = {site: DataNotes() for site in result["site"].to_numpy().tolist()}
    for outage in stored_outages(result.attrs):
        if outage.site in notes and outage.year == year:
            notes[outage.site].outages.append(outage)
    of_place: dict[tuple[str | None, str | None], list[Flag]] = defaultdict(list)
    for flag in stored_flags(result.attrs):
        if flag.year == year:
            of_place[flag.site, flag.station].append(flag)
    if of_place:
        stations = (
            result["station"].to_numpy() if "station" in result else np.empty((len(notes), 0), str)
        )
        for (site, own), names in zip(notes.items(), stations.tolist(), strict=True):
            for place in ((site, None), (None, None), *((None, name) for name in names)):
                own.flags.extend(of_place.get(place, ()))
    return notes


def as_of_note(result: xr.Dataset) -> list[str]:
    """Say, in a line or none, that the records ended before the last issue date."""
    if not (end := result.attrs.get("data_end")):
        return []
    return [f"The records end on {end}: this outlook is as of that date, and knows nothing later."]


def outages_of(forecasts: xr.Dataset) -> list[Outage]:
    """List the outages that touch the chosen sites, years and issue dates of an archive."""
    if not (outages := stored_outages(forecasts.attrs)):
        return []
    dates = issue_dates(forecasts).astype(str).ravel().tolist()
    sites = set(forecasts["site"].to_numpy().tolist())
    return [o for o in outages if o.site in sites and any(map(o.affects, dates))]


def outage_captions(forecasts: xr.Dataset) -> list[str]:
    """Sum up `outages_of` in a few short lines, for a chart."""
    lines = list(dict.fromkeys(f"{o.year}: {o.summary}" for o in joined(outages_of(forecasts))))
    return _first_few(lines, "more outage")


def outage_count(sites: int, year: int) -> list[str]:
    """Say, in a line or none, at how many sites there is an outage."""
    if not sites:
        return []
    return [f"In {year}, usual inputs are lost or stale at {format_count(sites, 'site')}."]


def warn_of_outages(forecasts: xr.Dataset) -> None:
    """Warn of `outages_of` an archive, and say if its records ended early."""
    log_outages(outages_of(forecasts))
    for line in as_of_note(forecasts):
        log.info(line)
