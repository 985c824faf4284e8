"""Observed flow: seasonal volumes, monthly natural volumes and daily gauged flow."""

import logging
from collections.abc import Sequence
from dataclasses import replace

import numpy as np
import xarray as xr

from gpuens.backends.base import Floats, Integers
from gpuens.data.calendar import month_lengths, month_position, monthly_sums, seasonal_sums
from gpuens.data.files import SETTING_MARK, how_to_set
from gpuens.data.job import Hindcast, JobSpec
from gpuens.data.quality.screen import MAX_CFS, MAX_KAF, MAX_NUMBER, Screen
from gpuens.data.tables.column_names import column_meaning, meaning_of
from gpuens.data.tables.grid import year_axis
from gpuens.data.tables.identifiers import check_leading_zeros
from gpuens.data.tables.quantities import other_quantity
from gpuens.data.tables.series import (
    Quantity,
    Series,
    StackedSeries,
    Step,
    find_series,
    likeliest_columns,
    places_of,
    require_unit,
    stack_series,
    value_columns,
)
from gpuens.data.tables.table import Table
from gpuens.data.tables.years import OCTOBER
from gpuens.data.units import CFS_DAY_IN_KAF, FLOW, VOLUME
from gpuens.errors import InputError, format_count, format_list

# The stems of columns' names, likeliest first.
RATES = ("flow", "discharge", "streamflow", "mean_flow", "natural_flow", "inflow", "q", "value")
VOLUMES = (
    *("volume", "observed", "observed_volume", "obs", "srvo", "flow_volume", "runoff"),
    *RATES,
    "peak_flow",
)
UNNAMED_SITE = ""

log = logging.getLogger(__name__)


def flow_series(tables: Sequence[Table], key: str, job: JobSpec) -> list[Series]:
    """Find the series of flow or volume in some tables.

    `key` names their unit under [data.units]: "target", "monthly" or "daily_flow". A column that
    the job names as its target may have any unit.
    """
    is_daily, target = key == "daily_flow", job.data.target if key == "target" else None
    units = (*FLOW, *VOLUME) if is_daily else (*VOLUME, *FLOW)
    quantity = Quantity(
        key, RATES + VOLUMES if is_daily else VOLUMES, units, getattr(job.data.units, key)
    )
    all_series = [series for table in tables for series in find_series(table, quantity, target)]
    return [replace(series, needs=None) for series in all_series] if target else all_series


def seasonal_outcomes(
    all_series: Sequence[Series], sites: xr.Dataset, settings: Hindcast | None, screen: Screen
) -> xr.Dataset:
    """Return `outcome` (site, year), summing days and months over each site's season.

    A rate becomes a volume in kaf. The years are those that a job with these `settings` needs, or
    else all that have an outcome and those between.
    """
    groups, n_sites = _stack_by_site(_with_season(all_series, sites), sites), sites.sizes["site"]
    first = groups[0].series[0]
    is_summed = groups[0].step is not Step.YEAR
    unit = "kaf" if is_summed and first.unit in FLOW else first.unit
    parts, spans = [], []
    for group in groups:
        row_years = group.water_years()[group.position >= 0]
        if row_years.size:
            spans.append(np.arange(row_years.min(), row_years.max() + 1))
            parts.append(_by_season(group, sites, spans[-1], unit, screen))
    with_outcome = [
        span[~np.isnan(part).all(axis=0)] for span, part in zip(spans, parts, strict=True)
    ]
    years, forecast_years = year_axis(
        groups[0], groups[0].water_years(), np.concatenate(with_outcome), settings
    )
    # The coarsest time step comes first, and finer ones only fill its gaps.
    outcome = np.full((n_sites, len(years)), np.nan)
    for span, part in zip(spans, parts, strict=True):
        into, taken = np.isin(years, span), np.isin(span, years)
        outcome[:, into] = np.where(np.isnan(outcome[:, into]), part[:, taken], outcome[:, into])
    present = np.concatenate([group.position for group in groups])
    if absent := sites.indexes["site"][np.setdiff1d(np.arange(n_sites), present)].tolist():
        log.warning(
            f"{groups[0]}: no rows for {format_count(len(absent), 'site')}: {format_list(absent)}."
        )
    is_season = (
        first.needs is not None or column_meaning(first.column).stem == "volume" or is_summed
    )
    return xr.Dataset(
        {"outcome": (("site", "year"), outcome)},
        coords={"year": years},
        attrs={
            "units": unit,
            "forecast_years": forecast_years,
            "sums_its_months": unit in VOLUME and is_season,
        },
    )


def _with_season(all_series: Sequence[Series], sites: xr.Dataset) -> Sequence[Series]:
    """Tell yearly series of a season that starts in the autumn, since their dates may lie in it."""
    starts, ends = (sites[name].to_numpy() for name in ("season_start", "season_end"))
    if (starts < OCTOBER).any():
        return all_series
    season = int(starts.min()), int(ends.min())
    return [replace(s, season=season) if s.times[0] is Step.YEAR else s for s in all_series]


def monthly_volumes(
    all_series: Sequence[Series], records: xr.Dataset, screen: Screen
) -> xr.Variable:
    """Return volumes as (site, month from October, year).

    They are in the outcome's unit if that is a volume, and otherwise in kaf.
    """
    n_sites, years, unit = records.sizes["site"], records["year"].to_numpy(), records.attrs["units"]
    monthly, *finer = (
        _by_month(group, n_sites, years, unit, screen)
        for group in _stack_by_site(all_series, records)
    )
    for part in finer:
        monthly = np.where(np.isnan(monthly), part, monthly)
    return xr.Variable(("site", "month", "year"), np.ascontiguousarray(monthly.swapaxes(0, 1)))


def daily_flows(all_series: Sequence[Series], records: xr.Dataset, screen: Screen) -> xr.Variable:
    """Return flows as (day, site, year), in cubic feet a second."""
    (group,) = _stack_by_site([replace(series, is_daily=True) for series in all_series], records)

    def limits(column_unit: str) -> tuple[float, float, float]:
        return FLOW.get(column_unit) or VOLUME[column_unit] / CFS_DAY_IN_KAF, -MAX_CFS, MAX_CFS

    grid = group.grid(records.sizes["site"], records["year"].to_numpy())
    return xr.Variable(("day", "site", "year"), group.filled(grid, screen, limits))


def _stack_by_site(all_series: Sequence[Series], sites: xr.Dataset) -> list[StackedSeries]:
    """Match series to the job's sites, check their units, and stack them by time step."""
    known, name = sites.indexes["site"].tolist(), str(all_series[0].table)
    places = places_of(all_series)
    check_leading_zeros(places, name, known, "the table of sites")
    groups = stack_series(all_series, known, sites.attrs.get("usgs_id"))
    if not groups or max(groups[0].place_index.values()) < 0:
        raise InputError(
            f"{name}: it has none of the job's sites, such as '{known[0]}', but "
            f"{format_list(places, 4)}.{_how_to_name_the_site(all_series, known[0])}"
        )
    for group in groups:
        for series in group.series:
            if group.step is not Step.YEAR:
                _check_is_flow(series)
            require_unit(series)
    return groups


def _check_is_flow(series: Series) -> None:
    """Refuse to sum levels, storage or the like, whatever unit is declared for them."""
    table = series.table
    if not (quantity := other_quantity(table, series.column)):
        return
    if meaning_of(table, series.column).is_guess:
        log.warning(
            f"{table}: column '{series.column}' is summed as flow. If the file's layout is "
            f"{table.layout}, it holds {quantity} instead, and the sums are wrong."
        )
        return
    advice = "If it is flow, name it so, as in 'flow_cfs'."
    if flows := likeliest_columns(table, value_columns(table), (*VOLUME, *FLOW)):
        advice = f"{how_to_set('column', flows[0])}, if that is the flow."
    raise InputError(
        f"{table}: column '{series.column}' holds {quantity}, which cannot be summed as flow. "
        + advice
    )


def _how_to_name_the_site(all_series: Sequence[Series], site: str) -> str:
    """Word the settings that would make the first table about a site, if it has no IDs."""
    first = all_series[0]
    if first.id_column:
        return ""
    if len({series.place for series in all_series if series.table is first.table}) == 1:
        return f" {how_to_set('id', site)}, if it is about that site."
    both = f"{site}{SETTING_MARK}column={first.column}"
    return f" {how_to_set('id', both)}, if that column is the site's."


def _by_season(
    group: StackedSeries, sites: xr.Dataset, years: Integers, unit: str, screen: Screen
) -> Floats:
    """Return a group's values as (site, year), in `unit`."""
    if group.step is not Step.YEAR:
        first, last = (month_position(sites[name]) for name in ("season_start", "season_end"))
        return seasonal_sums(
            _by_month(group, sites.sizes["site"], years, unit, screen), first, last
        )

    def limits(column_unit: str) -> tuple[float, float, float]:
        if column_unit != unit and not (column_unit in VOLUME and unit in VOLUME):
            raise InputError(f"{group}: outcomes in {column_unit} and in {unit} do not convert.")
        maximum = MAX_KAF / VOLUME[unit] if unit in VOLUME else MAX_NUMBER
        return VOLUME.get(column_unit, 1.0) / VOLUME.get(unit, 1.0), -maximum, maximum

    return group.filled(group.grid(sites.sizes["site"], years), screen, limits)[0, :, :]


def _by_month(
    group: StackedSeries, n_sites: int, years: Integers, unit: str, screen: Screen
) -> Floats:
    """Return a group's volumes as (month from October, site, year), in `unit`."""
    if group.step is Step.YEAR:
        raise InputError(f"{group}: it needs a column 'month' or 'date'.")
    kaf = VOLUME.get(unit, 1.0)

    def limits(column_unit: str) -> tuple[float, float, float]:
        if column_unit not in VOLUME | FLOW:
            raise InputError(
                f"{group}: only volumes and flows can be summed, and its unit is {column_unit}."
            )
        factor = (
            VOLUME[column_unit] if column_unit in VOLUME else FLOW[column_unit] * CFS_DAY_IN_KAF
        )
        return factor / kaf, -MAX_KAF / kaf, MAX_KAF / kaf

    grid = group.grid(n_sites, years)
    if group.step is Step.DAY:
        return monthly_sums(group.filled(grid, screen, limits), years)
    # A month's mean rate flows on each of its days.
    is_rate = np.repeat(
        [s.unit in FLOW for s in group.series], [len(s.table) for s in group.series]
    )
    days = np.where(is_rate, month_lengths(group.time), 1)
    return group.filled(grid, screen, limits, days)
