"""Check daily gauged flows and monthly volumes, and carry their faults into the outcomes."""

import numpy as np
import xarray as xr

from gpuens.backends.base import Booleans, Floats, Integers
from gpuens.data import calendar
from gpuens.data.quality.dated import MonthlyExtremes, Naming, check_readings, check_years
from gpuens.data.quality.dated_rules import Limits, Readings
from gpuens.data.quality.flags import Flag, figure
from gpuens.data.quality.history import history_of
from gpuens.data.quality.outcomes import as_read
from gpuens.data.quality.screen import Screen
from gpuens.data.quality.yearly import FIRST_YEARS, disagreement
from gpuens.data.units import CFS_DAY_IN_KAF, VOLUME

# A flood can be a hundred times the highest flow of its month, but not of the whole year.
DAILY = Limits(
    first_years=5,
    above_record=50,
    above_both=(8, 8),
    below=100,
    suspect=15,
    step=15,
    step_up=(22, 50),
    flat_range=1.5,
    is_river=True,
)
# Months differ too much for a step between them to mean anything.
MONTHLY = Limits(
    first_years=5, above_record=4, above_both=(5, 1.5), below=100, suspect=5, flat_days=80
)
# A month that disagrees with its gauge by less than this is only suspect. If both are under that
# share of the month's median, they differ by rounding.
MAX_OFF_GAUGE, MIN_SHARE_OF_USUAL = 7.0, 0.1
FLAT_SAMPLE_DAYS = 5  # a flat line long enough to count has three days that are this far apart
# Each day's month, in a year of 365. February's last day in a leap year counts as March.
MONTH_STARTS = calendar.days_before(2001, calendar.calendar_month(np.arange(12)))
MONTH_OF_DAY = np.searchsorted(MONTH_STARTS, np.arange(calendar.DAYS), side="right") - 1


def check_daily_flows(flow: Floats, sites: xr.Dataset, screen: Screen) -> None:
    """Flag the faults in the sites' flows (day, site, year), and blank those that are wrong."""
    first_days = calendar.first_of_month(sites["year"].to_numpy(), 0).astype(np.int64)

    def readings_of(year: int, places: Integers) -> Readings:
        values = flow[:, places, year].T
        row, day = np.nonzero(~np.isnan(values))
        cell = np.ravel_multi_index((day, places[row], year), flow.shape)
        return Readings(
            places[row], MONTH_OF_DAY[day], first_days[year] + day, values[row, day], cell
        )

    naming = Naming("daily_flow", sites.indexes["site"].tolist(), "cfs")
    for cells in check_years(_extremes(flow), _counted(sites), readings_of, DAILY, naming, screen):
        flow.flat[cells] = np.nan


def _extremes(flow: Floats) -> MonthlyExtremes:
    months = np.split(flow, MONTH_STARTS[1:])
    high, low = (np.stack([most.reduce(days) for days in months]) for most in (np.fmax, np.fmin))
    sampled = flow[::FLAT_SAMPLE_DAYS]
    repeats = sampled[1:] == sampled[:-1]
    is_flat = np.zeros(high.shape, dtype=bool)
    sample, site, year = np.unravel_index(np.flatnonzero(repeats[1:] & repeats[:-1]), sampled.shape)
    is_flowing = sampled[sample, site, year] != 0
    month = MONTH_OF_DAY[(sample + 2) * FLAT_SAMPLE_DAYS]
    is_flat[month[is_flowing], site[is_flowing], year[is_flowing]] = True
    return MonthlyExtremes(np.fmax(high, -low), low, is_flat)


def check_monthly_volumes(sites: xr.Dataset, screen: Screen) -> None:
    """Flag the faults in the sites' `monthly`, and blank the volumes that are wrong."""
    monthly, years = sites["monthly"].to_numpy(), sites["year"].to_numpy()
    unit = sites.attrs["units"] if sites.attrs["units"] in VOLUME else "kaf"
    naming = Naming("monthly", sites.indexes["site"].tolist(), unit, is_monthly=True)
    days = calendar.first_of_month(years, np.arange(12)[:, None]).astype(np.int64)
    if "daily_flow" in sites and screen.applies("neighbours"):
        _check_against_gauge(sites, days, naming, screen)
    site, month, year = np.nonzero(~np.isnan(monthly))
    day, counted = days[month, year], _counted(sites)[site, year]
    values = monthly[site, month, year]
    is_wrong = check_readings(site, day, day, values, MONTHLY, naming, screen, counted)
    monthly[site[is_wrong], month[is_wrong], year[is_wrong]] = np.nan


@np.errstate(all="ignore")
def _check_against_gauge(sites: xr.Dataset, days: Integers, naming: Naming, screen: Screen) -> None:
    """Compare each month with the site's gauge, where it has followed that.

    Either may be at fault, so a volume is left out only if the gauge's figure is the nearer to
    the month's median in the years before.
    """
    monthly, counted = sites["monthly"].to_numpy(), _counted(sites)[:, None]
    by_month = np.split(sites["daily_flow"].to_numpy()[:-1], MONTH_STARTS[1:])
    gauged = np.stack([flows.mean(axis=0) for flows in by_month], axis=1)
    sign, expected = disagreement(monthly, gauged, counted)
    for site, month, year in np.argwhere(np.abs(sign) == 1):
        volume, likely = monthly[site, month, year], expected[site, month, year]
        is_sound = history_of(year, (sign[site, month] == 0) & counted[site, 0], FIRST_YEARS)
        usual = np.median(monthly[site, month, is_sound]) if is_sound.any() else np.nan
        if not max(volume, likely) > MIN_SHARE_OF_USUAL * usual:
            continue
        error, own, gauges = np.abs(np.log([volume / likely, volume / usual, likely / usual]))
        is_wrong = bool(error > np.log(MAX_OFF_GAUGE) and own > gauges)
        screen.flags.append(
            Flag(
                site=naming.sites[site],
                input=naming.input,
                year=int(sites.indexes["year"][year]),
                date=naming.date(days[month, year]),
                rule="neighbours",
                cause=f"{figure(volume)} {naming.unit}, where the gauge points to {figure(likely)}",
                left_out=is_wrong,
            )
        )
        if is_wrong:
            monthly[site, month, year] = np.nan


def resum_outcomes(sites: xr.Dataset, role: str, screen: Screen) -> None:
    """Sum the outcomes again from the `role` that gave them, where it has had values left out."""
    faulty = {flag.site for flag in screen.flags if flag.input == role and flag.left_out}
    if not (chosen := np.flatnonzero(sites.indexes["site"].isin(faulty))).size:
        return
    part = sites.isel(site=chosen)
    if role == "monthly":
        months = part["monthly"].to_numpy().swapaxes(0, 1)
    else:
        months = calendar.monthly_sums(part["daily_flow"].to_numpy(), part["year"].to_numpy())
        months *= CFS_DAY_IN_KAF / VOLUME[sites.attrs["units"]]
    season = (calendar.month_position(part[name]) for name in ("season_start", "season_end"))
    sums, outcome = calendar.seasonal_sums(months, *season), sites["outcome"].to_numpy().copy()
    is_same = np.isclose(sums, outcome[chosen], rtol=1e-9, atol=0) | np.isnan(outcome[chosen])
    outcome[chosen] = np.where(is_same, outcome[chosen], sums)
    sites["outcome"] = ("site", "year"), outcome


def _counted(sites: xr.Dataset) -> Booleans:
    """Mark the years that are a site's history. A job has others only for its other sites."""
    return ~np.isnan(as_read(sites))
