"""Snow stations' snow and precipitation, whether they are read daily or surveyed."""

import logging
import math
import re
from collections.abc import Iterable, Mapping, Sequence
from concurrent.futures import ThreadPoolExecutor
from dataclasses import replace
from functools import reduce

import numpy as np
import pandas as pd
import xarray as xr

from gpuens.backends.base import Booleans, Floats, Integers
from gpuens.data import calendar, surveys
from gpuens.data.files import how_to_set
from gpuens.data.job import JobSpec, Units
from gpuens.data.precipitation import AMOUNTS, totals_since_october
from gpuens.data.quality.screen import MAX_NUMBER, Screen
from gpuens.data.quality.station_days import Fault, StationDays
from gpuens.data.quality.stations import flag_of, reject, screen_stations, with_their_neighbours
from gpuens.data.station_links import StationChooser
from gpuens.data.tables.cells import names_no_day
from gpuens.data.tables.column_names import ANY_STATION, DATE, DAY, MONTH, YEAR, meaning_of
from gpuens.data.tables.grid import Grid
from gpuens.data.tables.series import (
    Quantity,
    Series,
    StackedSeries,
    Step,
    find_series,
    places_of,
    require_unit,
    require_values,
    stack_series,
)
from gpuens.data.tables.table import Table
from gpuens.data.tables.time_axis import TimeAxis
from gpuens.data.units import DEPTH
from gpuens.errors import InputError, format_count, format_list

STEMS = {
    "revised_swe": ("revised_swe",),  # CDEC's, which stands in for its raw value where it has one
    "swe": ("swe", "wteq", "snow_water_equivalent"),
    "precip": ("precip_accum", "prec", "precipitation_accumulation", "accumulated_precipitation"),
}
# Looked for only in a table that has none of those.
VAGUER_STEMS = {"swe": ("snw",), "precip": ("precip", "precipitation", "prcp")}
SNOW_DEPTH = re.compile(r"(?i)(^|[\W_])(snow.?depths?|snwd|snd)($|[\W_])|^depth$")
NAME_PATTERNS = {"swe": "swe|wteq|snow.?water|^snw ", "precip": "prec|prcp"}  # of a file or a sheet
MAX_LABEL_DAYS = 6  # of the month, among dates that are labels of months or their halves
FIRST_SENSOR_YEAR = 1950  # a date before this is no part of a station's history
# Snow settles between storms, so in midwinter its depth falls on many days, and its water on few.
MIDWINTER_DAYS, MIN_DAYS_JUDGED, MIN_JUDGED_IN = slice(100, 116), 30, 10.0
MIN_SETTLING_IN, MAX_SHARE_SETTLING = 0.5, 0.3

log = logging.getLogger(__name__)


def station_series(tables: Sequence[Table], units: Units) -> dict[str, list[Series]]:
    """Find the daily series of each element among `STEMS` that the tables have.

    A table with a column for each station holds the element that its file is named for.
    """
    quantities = {}
    for element, stems in STEMS.items():
        key = element.removeprefix("revised_")
        quantities[element] = Quantity(key, stems, tuple(DEPTH), getattr(units, key), ANY_STATION)
    by_element: dict[str, list[Series]] = {element: [] for element in STEMS}
    for table in tables:
        in_table = {}
        if "column" not in table.settings:
            for element, quantity in quantities.items():
                in_table[element] = find_series(table, quantity, may_be_wide=False)
            for element, stems in VAGUER_STEMS.items() if not any(in_table.values()) else ():
                quantity = replace(quantities[element], stems=stems)
                in_table[element] = find_series(table, quantity, may_be_wide=False)
        if not any(in_table.values()):
            element = _element_from_name(table)
            in_table[element] = find_series(table, quantities[element])
        for element, all_series in in_table.items():
            if element != "precip":
                _check_not_snow_depth(all_series)
            by_element[element] += [_dated(series, element) for series in all_series]
    return {element: all_series for element, all_series in by_element.items() if all_series}


def station_records(
    by_element: Mapping[str, list[Series]],
    tables: Mapping[str, Table],
    job: JobSpec,
    records: xr.Dataset,
    region: xr.Dataset | None,
    screen: Screen,
) -> None:
    """Choose the stations of the job's sites and the region's, and add their daily records.

    `records` gains `swe` and `precip` (day, station, year) in inches. It and `region` each gain
    `site_station` (site, slot), which holds indices of stations padded with -1, and the stations'
    weights `station_prior`. The readings of a station while it is faulty are `REJECTED`.

    If some stations are surveyed, `held swe` flags the days that are filled from a survey, and
    `off season swe` (day, station) those that usually have none. The same goes for `precip`.
    """
    reporting = places_of([series for all_series in by_element.values() for series in all_series])
    chooser = StationChooser(job, tables, reporting)
    linked = [(records, chooser.for_job(records))]
    if region is not None:
        linked.append((region, chooser.for_region(region)))
    used = np.unique(np.concatenate([links.station[links.station >= 0] for _, links in linked]))
    for sites, links in linked:
        renumbered = np.where(links.station >= 0, np.searchsorted(used, links.station), -1)
        sites["site_station"] = (("site", "slot"), renumbered)
        sites["station_prior"] = (("site", "slot"), links.prior)

    years, neighbours = records["year"].to_numpy(), chooser.neighbours()
    daily = _checked_values(by_element, reporting, used, neighbours, years, screen)
    records.coords["station"] = [reporting[index] for index in used]
    axes = "day", "station", "year"
    records.update({name: (axes[: values.ndim], values) for name, values in daily.items()})
    if "held swe" in daily:
        _warn_of_late_surveys(records, job.issues)


def _check_not_snow_depth(all_series: Sequence[Series]) -> None:
    for series in all_series:
        if SNOW_DEPTH.search(meaning_of(series.table, series.column).stem):
            raise InputError(
                f"{series.table}: column '{series.column}' is the depth of snow, and not its water "
                "equivalent. To forecast from it, make it a [series]."
            )


def _months_only(series: Series) -> Integers | None:
    """Return each row's month since 1970, if the table gives no day."""
    table = series.table
    if series.across or not (date := table.find(*DATE)):
        if (series.across or table.find(*MONTH)) and not table.find(*DAY):
            if not (series.across or table.find(*YEAR)):  # the months are such as 2005-04
                return calendar.months_from_dates(table.dates(table.require(*MONTH)))
            step, months = replace(series, is_daily=False, days=None).times
            return months if step is Step.MONTH else None
    elif table.separator and table.all_cells(date, names_no_day):
        return calendar.months_from_dates(table.dates(date))
    return None


def _may_be_labels(days: calendar.Dates) -> bool:
    """Tell whether some dates fall on so few days of the month that they may label months."""
    return len(np.unique(days - days.astype("datetime64[M]"))) <= MAX_LABEL_DAYS


def _dated(series: Series, element: str) -> Series:
    """Date each reading by the day at whose end it stands, as its layout or `::readings` says.

    Where neither does, a bare month is dated by its end, so that no forecast can see it too soon.
    """
    table, series = series.table, replace(series, is_daily=True)
    if (days := table.reading_days.get(series.column)) is not None:
        meaning = table.dating
    elif (months := _months_only(series)) is None and "readings" not in table.settings:
        return series
    else:
        days = series.times[1].view("M8[D]") if months is None else calendar.first_days(months)
        if not _may_be_labels(days):
            return series  # they are the readings' own days, and the setting is left unused
        edge = table.settings.get("readings", "end")
        meaning = f"Each value stands for the {edge} of its month, or half month."
        if edge == "end":
            # By station, lest one that has half months cut short the months of another.
            by_station = pd.Series(days).groupby(series.coded_places[1])
            ends = by_station.transform(lambda own: calendar.period_ends(own.to_numpy("M8[D]")))
            days = ends.to_numpy("M8[D]")
        elif element != "precip":  # which may prove to be the month's amount
            days = calendar.eves(days)
    axis = TimeAxis.of("day", days.view(np.int64), meaning=meaning)
    table.time_axis = axis.widened(table.time_axis)
    return replace(series, days=days)


def _warn_of_bare_months(all_series: Sequence[Series], stations: set[str]) -> None:
    """Name the files in which some stations' readings have only a month to date them."""
    files = dict.fromkeys(
        str(series.table)
        for series in all_series
        if series.days is not None
        and not ("readings" in series.table.settings or series.column in series.table.reading_days)
        and stations.intersection(series.places)
    )
    if files:
        log.warning(
            f"{format_list(files, 3)}: nothing says when in its month each value was read, so it "
            "is taken as the month's last, and April's is first used on 1 May. "
            f"{how_to_set('readings', 'start')} if it is of the 1st, as a snow course's is, or "
            "::readings=end to confirm."
        )


def _warn_of_late_surveys(records: xr.Dataset, issues: Sequence[str]) -> None:
    """Name the issue dates that many snow surveys miss by a few days."""
    depths, years = records["swe"].to_numpy(), records["year"].to_numpy()
    is_survey = np.asarray(records["held swe"].to_numpy().any(axis=0))
    late = {
        issue: surveys.made_too_late(
            depths, is_survey, calendar.days_before(years, *map(int, issue.split("-")))
        )
        for issue in issues
    }
    if missed := [issue for issue in issues if late[issue].any()]:
        names = records["station"].to_numpy()[np.any(list(late.values()), axis=0)].tolist()
        log.warning(
            f"At {format_count(len(names), 'station')} ({format_list(names, 3)}), many snow "
            f"surveys were made a few days after {format_list(missed, 4)}. A forecast uses neither "
            "those nor the month before's. To use them, set later 'issues' under [hindcast]."
        )


def _as_kept_daily(
    element: str, depths: Floats, years: Integers, all_series: Sequence[Series], ids: list[str]
) -> Booleans:
    """Put readings (day, station, year) as a daily SNOTEL's are, and say what that assumes.

    Returns the flags of the years (station, year) in which a station is surveyed.
    """

    def warn(stations: Iterable[int], text: str) -> None:
        if names := dict.fromkeys(ids[station] for station in stations):
            files = (
                str(one.table) for one in all_series if not names.keys().isdisjoint(one.places)
            )
            log.warning(
                f"{format_list(dict.fromkeys(files), 3)}: the values of {element} at "
                f"{format_count(len(names), 'station')} ({format_list(names, 3)}) {text}."
            )

    is_survey = surveys.survey_years(depths)
    kinds = totals_since_october(depths, is_survey, years) if element == "precip" else {}
    is_survey = surveys.with_years_of_change(depths, is_survey)
    _warn_of_bare_months(all_series, set(ids) - {ids[one] for one in kinds.get(AMOUNTS, ())})
    for kind, stations in kinds.items():
        warn(stations, f"{kind}. They are turned into totals accumulated since 1 October")
    moved = surveys.move_firsts_to_eves(depths, is_survey, years)
    stated = set(places_of([one for one in all_series if "readings" in one.table.settings]))
    if assumed := [station for station in moved if ids[station] not in stated]:
        text = (
            "include monthly readings dated the 1st. Each is taken as that morning's, and is used "
            "on that date"
        )
        names = {ids[station] for station in assumed}
        theirs = (one for one in all_series if names.intersection(one.places))
        if any(_may_be_labels(one.times[1].view("M8[D]")) for one in theirs):
            text += (
                f". {how_to_set('readings', 'start')} to confirm that, or ::readings=end if each "
                "is of its month's end"
            )
        warn(assumed, text)
    if element == "swe":
        warn(
            np.flatnonzero(_settles(depths)),
            "fall on many midwinter days, as the depth of snow does. Check that they are its water "
            "equivalent",
        )
    return is_survey


def _settles(depths: Floats) -> Booleans:
    """Flag the stations whose deep snow falls on many midwinter days."""
    before, after = depths[MIDWINTER_DAYS][:-1], depths[MIDWINTER_DAYS][1:]
    is_deep = after >= MIN_JUDGED_IN
    days = is_deep.sum(axis=(0, 2))
    falls = (is_deep & (after <= before - MIN_SETTLING_IN)).sum(axis=(0, 2))
    return np.asarray((days >= MIN_DAYS_JUDGED) & (falls > MAX_SHARE_SETTLING * days))


def _element_from_name(table: Table) -> str:
    name = table.path.stem
    if "column" in table.settings:
        column = require_values(table, table.settings["column"])
        name = f"{column} {meaning_of(table, column).stem}"
    name = f"{name} {table.sheet or ''}".lower()
    named = [element for element, pattern in NAME_PATTERNS.items() if re.search(pattern, name)]
    if len(named) != 1:
        raise InputError(
            f"{table}: no column 'swe_in' or 'precip_accum_in' (or the same in mm). It has: "
            f"{format_list(table.headers)}. With a column for each station, put swe or precip in "
            "the file's name."
        )
    return named[0]


def _checked_values(
    by_element: Mapping[str, list[Series]],
    reporting: list[str],
    used: Integers,
    neighbours: Integers,
    years: Integers,
    screen: Screen,
) -> dict[str, Floats | Booleans]:
    """Read `swe` and `precip` at the `used` stations, less their faults, as (day, station, year).

    The checks also read those stations' neighbours and earlier years. So they do not depend on
    which other sites and years the job forecasts.
    """
    read = with_their_neighbours(used, neighbours)
    position = np.full(len(reporting) + 1, -1)  # the last is that of neighbour -1
    position[read] = np.arange(len(read))
    stacks = _stacks(by_element, reporting, read, years)

    ids, of_surveys = [reporting[station] for station in read], dict[str, Booleans]()

    def checked(element: str, own_screen: Screen) -> tuple[Floats, list[Fault], Booleans]:
        sources = [stacks[name] for name in (element, f"revised_{element}") if name in stacks]
        depths = reduce(
            _revised, [stack.filled(grid, own_screen, _in_inches) for stack, grid in sources]
        )
        earlier = depths.shape[2] - len(years)
        all_years = np.arange(years[0] - earlier, years[-1] + 1)
        all_series = [series for stack, _ in sources for series in stack.series]
        is_survey = _as_kept_daily(element, depths, all_years, all_series, ids)
        if is_survey[position[used], earlier:].any():
            is_off_season = surveys.off_season(depths, is_survey, all_years)
            of_surveys[f"off season {element}"] = is_off_season[:, position[used]]
        record = StationDays(element, depths, all_years, position[neighbours[read]])
        is_used = np.isin(read, used)[:, None] & (all_years >= years[0])
        first = sources[0][0].series[0]
        column = f"{first.table.path.name}: {first.column}"
        faults = [
            fault._replace(
                station=int(used.searchsorted(read[fault.station])), year=fault.year - earlier
            )
            for fault in (screen_stations(record, column, is_used, own_screen) if used.size else ())
        ]
        narrowed = _narrowed(depths, position[used], len(years))
        return narrowed, faults, is_survey[position[used], earlier:]

    screens = {name.removeprefix("revised_"): Screen(screen.skipped) for name in stacks}
    with ThreadPoolExecutor() as threads:  # Arrow and NumPy release the GIL
        results = dict(zip(screens, threads.map(checked, screens, screens.values()), strict=True))
    daily = {element: depths for element, (depths, *_) in results.items()}
    for element, (_, faults, _) in results.items():
        screen.add(screens[element])
        for fault in faults:
            reject(daily, element, fault)
            station, year = reporting[used[fault.station]], int(years[fault.year])
            screen.flags.append(flag_of(fault, element, station, year))
    for element, (depths, _, is_survey) in results.items():
        if is_survey.any():
            of_surveys[f"held {element}"] = surveys.hold(depths, is_survey, years)
    return {**daily, **dict(sorted(of_surveys.items()))}


def _stacks(
    by_element: Mapping[str, list[Series]], reporting: list[str], read: Integers, years: Integers
) -> dict[str, tuple[StackedSeries, Grid]]:
    """Stack each element's series, and lay out their rows from the first year that they have."""
    renumbered = {station: number for number, station in enumerate(read.tolist())}
    stacks, grid_rows = {}, None
    for element, all_series in by_element.items():
        # The elements of a long table share their rows, and so their grid, which is slow to make.
        rows = [(series.table, series.place) for series in all_series]
        if rows != grid_rows or any(series.days is not None for series in all_series):
            (group,) = stack_series(all_series, reporting)
            index = {name: renumbered.get(n, -1) for name, n in group.place_index.items()}
            group = replace(group, place_index=index)
            grid, grid_rows = group.grid(len(read), years, since=FIRST_SENSOR_YEAR), rows
            if any(series.days is not None for series in all_series):
                grid_rows = None
        for series in all_series:
            require_unit(series)
        stacks[element] = replace(group, series=all_series), grid
    return stacks


def _in_inches(unit: str) -> tuple[float, float, float]:
    return DEPTH[unit], -MAX_NUMBER, MAX_NUMBER


def _revised(raw: Floats, revised: Floats) -> Floats:
    """Take the revised values where there are any. The two may begin in different years."""
    years = max(raw.shape[2], revised.shape[2])
    raw, revised = (
        np.pad(values, ((0, 0), (0, 0), (years - values.shape[2], 0)), constant_values=np.nan)
        for values in (raw, revised)
    )
    return np.where(np.isnan(revised), raw, revised)


def _narrowed(depths: Floats, stations: Integers, last_years: int) -> Floats:
    """Keep some stations' last years. They overwrite `depths`, which is faster than new memory."""
    shape = len(depths), len(stations), last_years
    narrowed = depths.reshape(-1)[: math.prod(shape)].reshape(shape)
    for day in range(len(depths) if shape != depths.shape else 0):
        narrowed[day] = depths[day, stations, -last_years:]
    return narrowed
