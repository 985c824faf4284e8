"""Observed flow: seasonal volumes, monthly natural volumes and daily gauged flow."""

import logging
from collections.abc import Sequence
from dataclasses import replace

import numpy as np
import xarray as xr

from gpuens.backends.base import Floats, Integers
from gpuens.data.calendar import month_position, monthly_sums, seasonal_sums
from gpuens.data.files import TableSource, how_to_set
from gpuens.data.job import Hindcast, JobSpec
from gpuens.data.quality import MAX_CFS, MAX_KAF, MAX_NUMBER, Screen
from gpuens.data.sites import unlisted_sites
from gpuens.data.tables.column_names import ANY_LABEL, column_meaning
from gpuens.data.tables.grid import year_axis
from gpuens.data.tables.identifiers import check_leading_zeros
from gpuens.data.tables.read import read_table
from gpuens.data.tables.series import (
    Quantity,
    Series,
    StackedSeries,
    Step,
    find_series,
    places_of,
    require_unit,
    stack_series,
)
from gpuens.data.tables.table import Table
from gpuens.data.units import CFS_DAY_IN_KAF, FLOW, VOLUME
from gpuens.errors import InputError, format_count, format_list

RATES = ("flow", "discharge", "streamflow", "mean_flow", "natural_flow", "inflow", "q", "value")
VOLUMES = ("volume", "observed", "observed_volume", "obs", "srvo", "flow_volume", "runoff", *RATES)


UNNAMED_SITE = ""


log = logging.getLogger(__name__)


def flow_series(tables: Sequence[Table], key: str, job: JobSpec) -> list[Series]:
    """`key` is that of their unit, under [data.units]."""
    is_daily, target = key == "daily_flow", job.data.target if key == "target" else None
    units = (*FLOW, *VOLUME) if is_daily else (*VOLUME, *FLOW)
    quantity = Quantity(
        key, RATES + VOLUMES if is_daily else VOLUMES, units, getattr(job.data.units, key)
    )
    found = [series for table in tables for series in find_series(table, quantity, target)]
    return [replace(series, needs=None) for series in found] if target else found


def site_readings(found: Sequence[Series], sites: xr.Dataset) -> list[StackedSeries]:
    known, name = sites.indexes["site"].tolist(), str(found[0].table)
    check_leading_zeros(places := places_of(found), name, known, "the table of sites")
    groups = stack_series(found, known, sites.attrs.get("usgs_id"))
    if not any((group.position >= 0).any() for group in groups):
        hint = "" if found[0].id_column else f" {how_to_set('id', 'SITE')}, or ::column=NAME."
        raise InputError(
            f"{name}: it has none of the job's sites, such as '{known[0]}', but "
            f"{format_list(places, 4)}.{hint}"
        )
    for series in (series for group in groups for series in group.series):
        require_unit(series)
    return groups


def seasonal_outcomes(
    found: Sequence[Series], sites: xr.Dataset, settings: Hindcast | None, screen: Screen
) -> xr.Dataset:
    """Days and months are summed over each site's season. A rate becomes a volume in kaf.

    The years are those that a job with those `settings` needs, or else all.
    """
    groups, count = site_readings(found, sites), sites.sizes["site"]
    first = groups[0].series[0]
    is_summed = groups[0].step is not Step.YEAR
    unit = "kaf" if is_summed and first.unit in FLOW else first.unit
    parts, spans = [], []
    for group in groups:
        years = group.water_years()
        if not (ours := years[group.position >= 0]).size:
            continue
        spans.append(span := np.arange(ours.min(), ours.max() + 1))
        parts.append(_by_season(group, sites, span, unit, screen))
    held = np.unique(
        np.concatenate([s[~np.isnan(p).all(axis=0)] for s, p in zip(spans, parts, strict=True)])
    )
    years, forecast_years = year_axis(groups[0], groups[0].water_years(), held, settings)
    outcome = np.full((count, len(years)), np.nan)
    for span, part in zip(spans, parts, strict=True):
        into, taken = np.isin(years, span), np.isin(span, years)
        outcome[:, into] = np.where(np.isnan(outcome[:, into]), part[:, taken], outcome[:, into])
    present = np.concatenate([group.position for group in groups])
    if absent := sites.indexes["site"][np.setdiff1d(np.arange(count), present)].tolist():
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


def _by_season(
    group: StackedSeries, sites: xr.Dataset, years: Integers, unit: str, screen: Screen
) -> Floats:
    if group.step is not Step.YEAR:
        first, last = (month_position(sites[name]) for name in ("season_start", "season_end"))
        return seasonal_sums(
            _by_month(group, sites.sizes["site"], years, unit, screen), first, last
        )

    def limits(own: str) -> tuple[float, float, float]:
        if own != unit and not (own in VOLUME and unit in VOLUME):
            raise InputError(f"{group}: outcomes in {own} and in {unit} do not convert.")
        most = MAX_KAF / VOLUME[unit] if unit in VOLUME else MAX_NUMBER
        return VOLUME.get(own, 1.0) / VOLUME.get(unit, 1.0), -most, most

    grid = group.grid(sites.sizes["site"], years)
    return grid.fill(group.series[0].column, group.values(screen, limits, grid.inside))[0, :, :]


def _by_month(
    group: StackedSeries, sites: int, years: Integers, unit: str, screen: Screen
) -> Floats:
    """(month, site, year), as volumes in `unit`."""
    if group.step is Step.YEAR:
        raise InputError(f"{group}: it needs a column 'month' or 'date'.")
    kaf = VOLUME.get(unit, 1.0)

    def limits(own: str) -> tuple[float, float, float]:
        if own not in VOLUME | FLOW:
            raise InputError(
                f"{group}: only volumes and flows can be summed, and its unit is {own}."
            )
        factor = VOLUME[own] if own in VOLUME else FLOW[own] * CFS_DAY_IN_KAF
        return factor / kaf, -MAX_KAF / kaf, MAX_KAF / kaf

    grid = group.grid(sites, years)
    values = group.values(screen, limits, grid.inside)
    if group.step is Step.MONTH:  # a month's mean rate flows on each of its days
        is_rate = np.repeat(
            [s.unit in FLOW for s in group.series], [len(s.table) for s in group.series]
        )
        starts = (group.time + np.arange(2)[:, None]).view("datetime64[M]").astype("datetime64[D]")
        values = values * np.where(is_rate, np.diff(starts, axis=0)[0].astype(int), 1)
    filled = grid.fill(group.series[0].column, values)
    return monthly_sums(filled, years) if group.step is Step.DAY else filled


def monthly_volumes(found: Sequence[Series], records: xr.Dataset, screen: Screen) -> xr.Variable:
    """(site, month from October, water year), in the outcome's unit if that is a volume."""
    shape = records.sizes["site"], records["year"].to_numpy(), records.attrs["units"]
    monthly, *finer = (_by_month(group, *shape, screen) for group in site_readings(found, records))
    for part in finer:
        monthly = np.where(np.isnan(monthly), part, monthly)
    return xr.Variable(("site", "month", "year"), np.ascontiguousarray(monthly.swapaxes(0, 1)))


def daily_flows(found: Sequence[Series], records: xr.Dataset, screen: Screen) -> xr.Variable:
    """(day, site, year) in cubic feet a second."""
    (group,) = site_readings([replace(series, is_daily=True) for series in found], records)

    def limits(own: str) -> tuple[float, float, float]:
        return FLOW.get(own) or VOLUME[own] / CFS_DAY_IN_KAF, -MAX_CFS, MAX_CFS

    grid = group.grid(records.sizes["site"], records["year"].to_numpy())
    values = grid.fill(group.series[0].column, group.values(screen, limits, grid.inside))
    return xr.Variable(("day", "site", "year"), values)


def read_observations(source: TableSource, target: str | None) -> xr.DataArray:
    """On (site, record_year). A table that names no site is one site, `UNNAMED_SITE`.

    Months and days are summed over April to July, or the file's `season` setting.
    """
    table, quantity = read_table(source, ANY_LABEL), Quantity("target", VOLUMES, tuple(VOLUME))
    found = [
        replace(series, needs=None, place=series.place if series.is_named else UNNAMED_SITE)
        for series in find_series(table, quantity, target)
    ]
    sites = unlisted_sites(places_of(found), _season(source))
    outcomes = seasonal_outcomes(found, sites, None, Screen())
    record = outcomes["outcome"].assign_coords(site=sites["site"]).rename(year="record_year")
    return record.dropna("record_year", how="all").assign_attrs(units=outcomes.attrs["units"])


def _season(source: TableSource) -> tuple[int, int]:
    if not (stated := source.settings.get("season")):
        return Hindcast().season
    try:
        return Hindcast.model_validate({"season": list(map(int, stated.split("-")))}).season
    except ValueError:
        raise InputError(f"{source}: ::season= needs months of one water year, as 10-9.") from None
