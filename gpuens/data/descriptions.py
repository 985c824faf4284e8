"""What `check` says of a file: the layout that was recognized, and how its values were dated."""

from itertools import chain
from typing import Any

from gpuens.backends.base import Integers
from gpuens.data.climate import has_running_seasons, months_of_seasons
from gpuens.data.climate_fields import stated_last_month
from gpuens.data.forecast_dates import ISSUE, issues_and_years
from gpuens.data.job import Units
from gpuens.data.station_series import STEMS, station_series
from gpuens.data.tables import column_names
from gpuens.data.tables.column_names import is_among, meaning_of
from gpuens.data.tables.series import Series, Step, times_across
from gpuens.data.tables.table import Table
from gpuens.data.tables.time_axis import MEANINGS, TimeAxis
from gpuens.data.tables.years import last_months_of_years
from gpuens.data.units import UNKNOWN

FIELD = "gridded NetCDF field"
OF_A_MAP = "Each map is dated by the last month that it covers."


def describe_layout(table: Table) -> dict[str, Any]:
    """Give a table's `layout`, and its `dating`, which is None if no reader dated its rows."""
    layout = table.layout or "ordinary table"
    if not table.layout and (across := times_across(table)):
        layout += f", with a column for each {next(iter(across.values()))[0].name.lower()}"
    return {"layout": layout, "dating": table.time_axis and _dating(table.time_axis, table.dating)}


def describe_field_layout(months: Integers) -> dict[str, Any]:
    """Give the same for a gridded field, from the last month of each of its maps."""
    return {"layout": FIELD, "dating": _dating(TimeAxis.of("month", months, meaning=OF_A_MAP))}


def _dating(axis: TimeAxis, by_layout: str = "") -> dict[str, str]:
    is_implied = bool(by_layout) and axis.meaning in (by_layout, *MEANINGS.values())
    return {
        "step": axis.step,
        "years": axis.years,
        "first": axis.label(axis.first),
        "last": axis.label(axis.last),
        "meaning": by_layout if is_implied else f"{by_layout} {axis.meaning}".strip(),
    }


def date_rows(table: Table) -> None:
    """Date a table that has no role in a job, as its likeliest reader would, if it has times."""
    issue, across = table.find(*ISSUE), times_across(table)
    if issue and not is_among(issue, column_names.DATE) and not table.find(*column_names.DATE):
        issues_and_years(table)
    elif has_running_seasons(table):
        months_of_seasons(table)
    elif across or table.find(*column_names.YEAR, *column_names.DATE, *column_names.MONTH):
        for time in across.values() or [None]:
            step, times = Series(table, "", UNKNOWN, None, across=time).times
            if step is Step.YEAR and "last_month" in table.settings:
                last_months_of_years(table, times, stated_last_month(table.source))
        if _has_monthly_readings(table, step):
            table.time_axis = None
            for series in chain.from_iterable(station_series([table], Units()).values()):
                table.time_axis = table.time_axis or TimeAxis.of("day", series.times[1])


def _has_monthly_readings(table: Table, step: Step) -> bool:
    """Tell whether a table has snow or accumulated precipitation, which a month does not date."""
    if table.reading_days or "readings" in table.settings:
        return True
    stems = {meaning_of(table, header).stem for header in table.headers}
    return step is Step.MONTH and not stems.isdisjoint(chain.from_iterable(STEMS.values()))
