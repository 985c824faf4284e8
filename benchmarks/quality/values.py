"""Faults put into real flows, series and tables: the share caught, and the false alarms.

Each trial gives every site one fault, in a year drawn from all of its record. The figures are the
share of the sites whose fault is flagged in that year, and the share of the changed values that
are left out.
"""

from collections.abc import Callable, Iterator
from dataclasses import dataclass
from pathlib import Path

import numpy as np
import pandas as pd
import xarray as xr

from benchmarks.common.figures import Figure
from benchmarks.common.jobs import real_data
from benchmarks.models.skill import westwide_table
from gpuens.backends.base import Booleans, Floats
from gpuens.data import calendar
from gpuens.data.job import JobSpec
from gpuens.data.load import read_records
from gpuens.data.quality.columns import check_columns
from gpuens.data.quality.dated import Naming, check_readings
from gpuens.data.quality.dated_rules import SERIES
from gpuens.data.quality.flags import RULES
from gpuens.data.quality.flows import check_daily_flows, check_monthly_volumes
from gpuens.data.quality.outcomes import check_outcomes
from gpuens.data.quality.screen import Screen

CFS_IN_CMS, MM_IN_INCH = 35.3147, 25.4
SERIES_FILES = {"basin_swe": "swe_mm", "basin_soil": "deep_soil_mm"}

# A fault: how far it runs ("one", "year", "rest" or "stuck"), and the factor.
Fault = tuple[str, float]
YEARLY_FAULTS: list[Fault] = [("one", 1000), ("one", 10), ("one", 0.1), ("one", 0.001)]


@dataclass(frozen=True)
class Record:
    """Real values (site, year, step), and a function that checks such values in place."""

    name: str
    sites: list[str]
    years: list[int]
    values: Floats
    check: Callable[[Floats, Screen], None]
    faults: list[Fault]
    steps: slice  # in which a fault may start
    has_columns: bool = False  # the steps are a table's columns, and a fault keeps to one


def _unchecked(**data: object) -> xr.Dataset:
    job = {"data": {**data, "skip_checks": RULES}, "hindcast": {"issues": ["04-01"]}}
    return read_records(JobSpec.model_validate(job))


def _of_variable(
    name: str,
    records: xr.Dataset,
    variable: str,
    check: Callable[[xr.Dataset, Screen], None],
    faults: list[Fault],
    steps: slice = slice(None),
) -> Record:
    array = records[variable].transpose("site", "year", ...)

    def run(values: Floats, screen: Screen) -> None:
        changed = array.copy(data=values.reshape(array.shape)).transpose(*records[variable].dims)
        copy = records.assign({variable: changed.copy(data=changed.to_numpy().copy())})
        check(copy, screen)
        values[:] = copy[variable].transpose(*array.dims).to_numpy().reshape(values.shape)

    labels = [records.indexes[axis].tolist() for axis in ("site", "year")]
    values = array.to_numpy().reshape(*array.shape[:2], -1)
    return Record(name, labels[0], labels[1], values, run, faults, steps, "column" in array.dims)


def _flows() -> Iterator[Record]:
    folder = real_data() / "westwide"
    files = {role: folder / f"{role}_volume.csv" for role in ("seasonal", "monthly")}
    records = _unchecked(**files, daily_flow=folder / "daily_gauged_flow.parquet")
    with_months = records.sel(year=slice(2004, None))

    def outcomes(sites: xr.Dataset, screen: Screen) -> None:
        check_outcomes(sites, "seasonal", screen)

    def days(sites: xr.Dataset, screen: Screen) -> None:
        check_daily_flows(sites["daily_flow"].to_numpy(), sites, screen)

    faults = [*YEARLY_FAULTS, ("rest", 1000), ("rest", 0.001)]
    yield _of_variable("seasonal", records[["outcome"]], "outcome", outcomes, faults)
    yield _of_variable("seasonal, with months", with_months, "outcome", outcomes, YEARLY_FAULTS)
    faults, spring = [*YEARLY_FAULTS, ("year", 1000), ("rest", 1000)], slice(6, 9)
    alone = with_months.drop_vars("daily_flow")
    yield _of_variable("monthly", alone, "monthly", check_monthly_volumes, faults, spring)
    yield _of_variable(
        "monthly, with a gauge", with_months, "monthly", check_monthly_volumes, faults[:4], spring
    )
    faults = [("one", 1000), ("one", 100), ("stuck", 1), ("rest", 0), ("year", 1 / CFS_IN_CMS)]
    faults += [("rest", 1 / CFS_IN_CMS), ("rest", CFS_IN_CMS)]
    yield _of_variable("daily flow", records, "daily_flow", days, faults, slice(92, 243))


def _series(name: str, column: str) -> Record:
    table = pd.read_csv(real_data() / "rodeo" / f"{name}.csv")
    dates = pd.to_datetime(table["known_on" if "known_on" in table else "date"]).to_numpy("M8[D]")
    year, _ = calendar.year_and_day(dates)
    site, sites = pd.factorize(table["site_id"])
    step = table.groupby([site, year]).cumcount().to_numpy()
    cell, day = (site, year - year.min(), step), dates.astype(np.int64)
    values = np.full([index.max() + 1 for index in cell], np.nan)
    values[cell] = table[column]

    def run(values: Floats, screen: Screen) -> None:
        naming = Naming(name, sites.tolist())
        is_wrong = check_readings(site, day, day, values[cell], SERIES, naming, screen)
        values[tuple(index[is_wrong] for index in cell)] = np.nan

    faults = [("one", 1000), ("one", 10), ("one", 0.1), ("stuck", 1), ("rest", 0)]
    faults += [("rest", MM_IN_INCH), ("rest", 1 / MM_IN_INCH)]
    years = list(range(year.min(), year.max() + 1))
    return Record(name, sites.tolist(), years, values, run, faults, slice(2, 9))


def _with_fault(record: Record, fault: Fault) -> tuple[Floats, Booleans, dict[str, int]]:
    """Return the faulty values, flags of those that changed, and each site's year of the fault."""
    random, (extent, factor) = np.random.default_rng(0), fault
    values, fault_years = record.values.copy(), {}
    for site, own in zip(record.sites, values, strict=True):
        starts = np.argwhere(own[:, record.steps] > 0)
        if extent == "rest":  # a record that is mostly wrong from the start has no way to tell
            starts = starts[starts[:, 0] >= starts[:1, 0].sum() + 10]
        if not len(starts):
            continue
        year, step = random.choice(starts) + np.array([0, record.steps.start or 0])
        fault_years[site] = record.years[year]
        if extent == "one":
            own[year, step] *= factor
        elif extent == "year":
            own[year] *= factor
        elif extent == "stuck":
            own[year, step:] = own[year, step] + 0 * own[year, step:]
        elif record.has_columns:
            own[year:, step] *= factor
        else:
            own[year, step:] *= factor
            own[year + 1 :] *= factor
    return values, (values != record.values) & ~np.isnan(values), fault_years


def _trials(record: Record) -> Iterator[Figure]:
    values, screen = record.values.copy(), Screen()
    record.check(values, screen)
    has_value = ~np.isnan(record.values)
    yield Figure(f"{record.name}: real values", has_value.sum())
    yield Figure(f"{record.name}: real values left out", (has_value & np.isnan(values)).sum())
    flagged = {(flag.site, flag.year) for flag in screen.flags}
    share = 100 * len(flagged) / has_value.any(axis=2).sum()
    yield Figure(f"{record.name}: real site-years flagged", share, "%", at_most=2)
    for fault in record.faults:
        (values, is_changed, fault_years), screen = _with_fault(record, fault), Screen()
        record.check(values, screen)
        flagged = {(flag.site, flag.year) for flag in screen.flags}
        name = f"{record.name}: {fault[0]} x {fault[1]:.3g}"
        yield Figure(
            f"{name}, flagged", 100 * len(flagged & fault_years.items()) / len(fault_years), "%"
        )
        yield Figure(f"{name}, left out", 100 * np.isnan(values[is_changed]).mean(), "%")


def measure(scratch: Path) -> Iterator[Figure]:
    for record in _flows():
        yield from _trials(record)
    for name, column in SERIES_FILES.items():
        yield from _trials(_series(name, column))
    table = _unchecked(table=westwide_table(scratch / "westwide_table.csv"), target="volume_kaf")
    faults = [*YEARLY_FAULTS, ("rest", MM_IN_INCH), ("rest", 1 / MM_IN_INCH)]
    yield from _trials(_of_variable("table", table, "predictor_table", check_columns, faults))
