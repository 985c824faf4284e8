"""Cut the records off at each issue date, and find the issue dates that they reach."""

from typing import Any

import numpy as np
import xarray as xr

from gpuens.backends.base import Booleans, Floats, Integers
from gpuens.data.calendar import days_before, month_position, months_and_days
from gpuens.data.job import JobSpec
from gpuens.data.quality.outcomes import OutcomeCheck, as_read
from gpuens.data.region import region_of
from gpuens.data.surveys import as_daily_record
from gpuens.errors import InputError
from gpuens.predictors.climate import climate_is_known, climate_predictors
from gpuens.predictors.flow import (
    SEASON_PREDICTORS,
    WINTER_PREDICTORS,
    DailyFlow,
    monthly_predictors,
)
from gpuens.predictors.gauges import gauge_links, has_region_flow, nearby_gauges
from gpuens.predictors.inputs import REGION_FLOW, REGION_RECENT_FLOW, Inputs
from gpuens.predictors.issue_values import IssueValues
from gpuens.predictors.readings import station_readings
from gpuens.predictors.series import series_reach, series_values

ELEMENTS = ("swe", "precip")


def inputs_as_of_issues(
    records: xr.Dataset, job: JobSpec, *, searches_days: bool = False, winter_flow: bool = False
) -> Inputs:
    """Derive the predictors that were known on each issue date from a job's records.

    Nothing is learned here, so the result serves every fold. `searches_days` is for a method that
    picks among the stations' daily readings, and `winter_flow` for one that takes gauged flow from
    before the season.
    """
    sites, years = records["site"].to_numpy(), records["year"].to_numpy()
    outcome = as_read(records)
    month, day = months_and_days(job.issues)
    months_over = month_position(month)
    days_over = days_before(years, month[:, None], day[:, None])  # (issue, year)
    month_starts = days_before(years, month[:, None])
    start, end = (month_position(records[name]) for name in ("season_start", "season_end"))

    direct: dict[str, Floats] = {}
    monthly = np.empty((len(sites), 0, len(years)))
    if "predictor_table" in records:
        for column in records["column"].to_numpy().tolist():
            known, values = (
                records[name].sel(column=column) for name in ("known", "predictor_table")
            )
            direct[column] = np.where(known.to_numpy()[:, None], values.to_numpy()[:, None], np.nan)
    if "monthly" in records:
        direct |= monthly_predictors(records["monthly"].to_numpy(), months_over)
        if records.attrs["sums_its_months"]:
            monthly = records["monthly"].to_numpy()
    shape = (len(sites), *days_over.shape)
    blank, flow, gauged = np.broadcast_to(np.nan, shape), None, None
    if "daily_flow" in records:
        flow = DailyFlow(records, days_over, month_starts)
        direct |= dict.fromkeys(SEASON_PREDICTORS + WINTER_PREDICTORS * winter_flow, blank)
        gauged = flow.gauged_volume(records, job.issues)
    if gauges := nearby_gauges(records, days_over, month_starts, months_over):
        direct[REGION_FLOW] = blank  # each fold learns it
        if gauges.recent is not None:
            direct[REGION_RECENT_FLOW] = blank
    elements: tuple[str, ...] = ()
    readings = IssueValues.of(
        np.empty((records.sizes.get("station", 0), len(month), 0, len(years)))
    )
    daily: dict[str, Floats] = {}
    if "site_station" in records and searches_days:
        elements = tuple(name for name in ELEMENTS if name in records)
        daily = {name: _every_day(records, name).swapaxes(0, 1) for name in elements}
    elif "site_station" in records:
        takes_months_off = monthly.size or gauged
        elements, readings = station_readings(
            records, days_over, month_starts if takes_months_off else None
        )
    for name in job.series:
        if name in (*direct, *elements, *(element for element in ELEMENTS if element in records)):
            raise InputError(f"[series.{name}]: another predictor has that name. Choose another.")
        direct[name] = series_values(records, name, job.issues)
    climate, searches = climate_predictors(records, job)
    for name, series in climate.items():
        if name in (*direct, *ELEMENTS):
            raise InputError(f"[climate.{name}]: another predictor has that name.")
        direct[name] = np.broadcast_to(series, (len(sites), *series.shape))

    def optional(name: str, *empty_shape: int) -> Any:
        return records[name].to_numpy() if name in records else np.empty(empty_shape, dtype=int)

    months = np.arange(monthly.shape[1])
    in_season = (months >= start[:, None]) & (months <= end[:, None])
    season_open = months_over <= end[:, None]
    if job.data.table and "season" not in job.hindcast.model_fields_set:
        season_open[:] = True  # the table's target may be any season's
    first, last = job.hindcast.train_years or (years[0], years[-1])
    return Inputs(
        sites=tuple(sites.tolist()),
        issues=job.issues,
        years=years,
        outcome=outcome,
        may_be_code=np.asarray(records.get("may_be_code", np.zeros(outcome.shape))) == 1,
        trainable=(years >= first) & (years <= last),
        before_season=months_over < start[:, None],
        season_open=season_open,
        month_over=months_over > start[:, None],
        months_due=in_season[:, None] & (months < months_over[:, None]),
        monthly=monthly,
        direct_names=tuple(direct),
        direct_values=_direct_values(direct, flow, winter_flow, shape),
        series_names=tuple(job.series),
        climate_names=tuple(climate),
        searches=tuple(searches),
        elements=elements,
        stations=tuple(records["station"].to_numpy().tolist()) if elements else (),
        station_values=readings,
        site_station=optional("site_station", len(sites), 0),
        station_prior=optional("station_prior", len(sites), 0),
        daily=daily,
        is_table="predictor_table" in records,
        table=optional("predictor_table", len(sites), 0, len(years)),
        known=optional("known", len(month), 0),
        known_last=optional("known_last", 0),
        outcome_check=OutcomeCheck.of(records, job.data.skip_checks or ()),
        gauged=gauged,
        nearby_gauges=gauges,
    )


def _every_day(records: xr.Dataset, element: str) -> Floats:
    depths = records[element].to_numpy()
    if (is_off_season := records.get(f"off season {element}")) is None:
        return depths
    return as_daily_record(depths, is_off_season.to_numpy())


def _direct_values(
    direct: dict[str, Floats], flow: DailyFlow | None, winter_flow: bool, shape: tuple[int, ...]
) -> IssueValues:
    """Stack the predictors, each of that `shape`. Those of `flow` replace the blanks so named."""

    def derive(sites: Integers, issues: Integers) -> Floats:
        of_flow = {}
        if flow and len(sites):
            part = flow.part(slice(sites[0], sites[-1] + 1), issues)  # sites are chosen in runs
            of_flow = part.season_predictors() | (part.winter_predictors() if winter_flow else {})
        stacked = np.empty((len(sites), len(issues), len(direct), shape[2]))
        for n, (name, values) in enumerate(direct.items()):
            stacked[:, :, n] = of_flow[name] if name in of_flow else values[sites[:, None], issues]
        return stacked

    return IssueValues.derived(derive, (shape[0], shape[1], len(direct), shape[2]))


def issues_reached(records: xr.Dataset, job: JobSpec, year: int) -> tuple[str, ...]:
    """List the issue dates of `year` that the records are recent enough to forecast from.

    Those are the dates whose eve, or a later day, has a record at any of the job's sites or their
    stations. A job with no such records goes by its climate and its series, or else by the flow of
    the region's sites nearby.
    """
    now, issues = records.sel(year=year), job.issues
    has_series = series_reach(records, job, year)
    has_other = climate_is_known(records, job, year) | has_series
    month, day = months_and_days(issues)
    if "predictor_table" in now:
        filled = now["predictor_table"].notnull().any("site").to_numpy()
        known = now["known"].to_numpy()
        reached = _reached_by_table(known, filled)
        if job.series:  # they alone show that a date with no columns, or no list, has come
            is_listed = np.isin(issues, list(job.data.predictors or issues))
            reached = np.where(known.any(axis=1), reached & (is_listed | has_series), has_series)
    elif daily := _own_daily_records(now):
        days = max(map(_length_reported, daily))
        reached = (days_before(year, month, day) <= days) & ((days > 0) | has_other)
    elif (job.climate or job.series) and "monthly" not in now:
        reached = has_other
    elif "monthly" not in now and has_region_flow(now) and (gauge_links(now)[0] >= 0).any():
        reached = _reached_by_region(now, year, month, day)
    else:
        months = _length_reported(now["monthly"].T) if "monthly" in now else 12
        reached = (month_position(month) <= months) & ((months > 0) | has_other)
    return tuple(issue for issue, is_reached in zip(issues, reached, strict=True) if is_reached)


def _own_daily_records(now: xr.Dataset) -> list[xr.DataArray]:
    """List a year's daily records (day, place), less the stations that only the region uses.

    A survey reaches through its month, unless some record that is read daily says how far it is.
    """
    daily, surveyed = [now["daily_flow"]] if "daily_flow" in now else [], []
    if (stations := np.setdiff1d(now.get("site_station", []), [-1])).size:
        for name in (name for name in ELEMENTS if name in now):
            depths = now[name].isel(station=stations)
            if f"held {name}" in now:
                is_held = now[f"held {name}"].isel(station=stations)
                surveyed.append(depths.where(~is_held | np.isfinite(depths)))
                depths = depths.where(~is_held.any("day"))
            daily.append(depths)
    if not any(map(_length_reported, daily)):
        return daily + surveyed
    return daily


def _reached_by_region(now: xr.Dataset, year: int, month: Integers, day: Integers) -> Booleans:
    """Flag the issue dates that the flow of the region's sites nearby has reached."""
    nearby = region_of(now).isel(site=np.setdiff1d(gauge_links(now)[0], [-1]))
    reached = np.zeros(len(month), dtype=bool)
    if "daily_flow" in nearby and (days := _length_reported(nearby["daily_flow"])):
        reached |= days_before(year, month, day) <= days
    if "monthly" in nearby and (months := _length_reported(nearby["monthly"].T)):
        reached |= month_position(month) <= months
    return reached


def _reached_by_table(known: Booleans, filled: Booleans) -> Booleans:
    """Flag the issue dates that a table's row is filled in for.

    `known` is (issue, column), and `filled` (column,). A value in a column that is first known on
    some date shows that this date has come, and so have all earlier ones. A date that adds no
    column follows the date before it.
    """
    is_new = known & (known.cumsum(axis=0) == 1)
    has_new_value = (is_new & filled).any(axis=1)
    reached = np.logical_or.accumulate(has_new_value[::-1])[::-1]
    for issue in range(1, len(reached)):
        reached[issue] |= reached[issue - 1] and not is_new[issue].any()
    return reached


def _length_reported(values: xr.DataArray) -> int:
    """Count the time steps of (time, place) up to the last one in which any place reports."""
    return int(np.flatnonzero(values.notnull().to_numpy().any(axis=1)).max(initial=-1)) + 1
