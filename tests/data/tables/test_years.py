"""Water years and calendar years, and the slips of a whole year between them."""

import numpy as np
import pandas as pd
import pytest

from gpuens import InputError
from gpuens.data.climate import index_by_month
from gpuens.data.external_forecasts import read_forecasts
from gpuens.data.files import TableSource
from gpuens.data.job import load_job
from gpuens.data.load import read_records
from gpuens.data.observations import read_observations
from gpuens.data.quality.screen import Screen
from gpuens.simulation.reservoir_files import flow_record
from tests.data.reading import table_of

MONTHS = "Jan Feb Mar Apr May Jun Jul Aug Sep Oct Nov Dec"


def source_of(tmp_path, text, settings=""):
    (tmp_path / "t.csv").write_text(text)
    return TableSource.parse(f"{tmp_path}/t.csv{settings}")


@pytest.mark.parametrize(
    ("name", "observed", "count"),
    [
        ("year-end-dates", "volumes.csv", 8),
        ("calendar-year-of-december-issue", "volumes.csv", 8),
        ("months-alphabetical", "monthly.csv::season=10-9", 6),
    ],
)
def test_each_forecast_meets_its_own_year(case, scored, name, observed, count):
    case(name)
    assert scored(observed) == (count, 0)


@pytest.mark.parametrize(
    ("dates", "season", "first", "is_said"),
    [
        ("2001-12-31 2002-12-31 2003-12-31", "4-7", 2001, False),
        ("2001-12-31 2002-12-31 2003-07-31", "4-7", 2001, False),
        ("2001-12-31 2002-12-31 2003-12-31", "10-9", 2001, True),
        ("2001-12-31 2002-12-31 2003-12-31", "10-12", 2002, False),
        ("2001-10-31 2002-10-31 2003-10-31", "4-7", 2001, True),
        ("2001-12-28 2002-12-30 2003-12-29", "4-7", 2001, True),
        ("2001-01-01 2002-01-01 2003-01-01", "4-7", 2001, False),
        ("2001-10-01 2002-10-01 2003-10-01", "4-7", 2002, False),
        ("2001-11-01 2002-11-01 2003-11-01", "11-3", 2002, False),
        ("2001-11-17 2002-12-05 2004-05-20", "4-7", 2002, False),  # the days of peaks
    ],
)
def test_the_year_of_a_total_with_a_date(tmp_path, caplog, dates, season, first, is_said):
    rows = "".join(f"{date},{100 + n}\n" for n, date in enumerate(dates.split()))
    source = source_of(tmp_path, f"date,volume_kaf\n{rows}", f"::season={season}")
    record = read_observations(source, None)[0].to_series()
    assert record.to_dict() == {first: 100, first + 1: 101, first + 2: 102}
    assert ("add a column 'water_year'" in caplog.text) == is_said


def test_a_column_of_water_years_decides_and_one_made_from_1_october_is_doubted(tmp_path, caplog):
    text = "date,year,{},volume_kaf\n2001-10-01,2001,2002,5\n2002-10-01,2002,2003,6\n"
    record = read_observations(source_of(tmp_path, text.format("water_year")), None)
    assert record["record_year"].values.tolist() == [2002, 2003]
    record = read_observations(source_of(tmp_path, text.format("other")), None)
    assert record["record_year"].values.tolist() == [2001, 2002]
    assert "2001-10-01 starts water year 2002" in caplog.text


@pytest.mark.parametrize(("day", "first"), [("12-31", 2001), ("10-01", 2002)])
def test_a_table_of_predictors_may_have_a_date_for_each_year(tmp_path, day, first):
    rows = "".join(f"{2001 + n}-{day},{100 + n},{n}\n" for n in range(3))
    path = source_of(tmp_path, f"date,flow_kaf,snow\n{rows}").path
    records = read_records(load_job({"data": {"table": str(path), "target": "flow_kaf"}}))
    assert records["outcome"].sel(year=first).item() == 100


def months_of(tmp_path, label, order, settings="", year="2001"):
    """Read one row whose values are their months' numbers, and return the year of each."""
    numbers = [str(1 + MONTHS.split().index(name)) for name in order.split()]
    text = f"{label},{order.replace(' ', ',')}\n{year},{','.join(numbers)}\n"
    table = table_of(tmp_path, text, settings, key=(label,))
    index = index_by_month(table, Screen())
    assert (index.index % 12 + 1 == index).all()
    return sorted(index[index.index // 12 + 1970 == 2000].astype(int)), table.time_axis


def starting(month):
    return " ".join(np.roll(MONTHS.split(), 1 - month))


@pytest.mark.parametrize(
    ("label", "order", "settings", "of_the_year_before", "is_said"),
    [
        ("year", MONTHS, "", [], False),
        ("year", MONTHS, "::last_month=3", [], False),
        ("year", starting(10), "", [10, 11, 12], False),
        ("year", "Oct Dec Feb", "", [10, 12], False),
        ("year", "Nov Dec Jan Feb", "", [11, 12], True),
        ("year", "Nov Dec Jan Feb", "::last_month=12", [], False),
        ("year", " ".join(sorted(MONTHS.split())), "", [], True),
        ("year", " ".join(sorted(MONTHS.split())), "::last_month=9", [10, 11, 12], False),
        ("year", "Apr Dec Jan", "", [], True),
        ("year", " ".join(MONTHS.split()[::-1]), "", [], False),
        ("year", " ".join(starting(10).split()[::-1]), "", [10, 11, 12], True),
        ("year", "Oct Apr Jan Jun", "", [10], True),
        ("year", starting(11), "", [], True),
        ("year", starting(11), "::last_month=10", [11, 12], False),
        ("year", starting(11), "::last_month=12", [], False),
        ("wy", " ".join(sorted(MONTHS.split())), "", [10, 11, 12], False),
        ("wy", starting(11), "", [10, 11, 12], True),
        ("calendar_year", starting(10), "", [], False),
    ],
)
def test_months_across(tmp_path, label, order, settings, of_the_year_before, is_said):
    earlier, axis = months_of(tmp_path, label, order, settings)
    assert (earlier, bool(axis.doubt)) == (of_the_year_before, is_said)


def test_a_year_that_is_written_as_a_span_ends_with_its_last_column(tmp_path):
    assert months_of(tmp_path, "year", starting(7), year="2000-2001")[0] == [7, 8, 9, 10, 11, 12]
    assert months_of(tmp_path, "year", MONTHS, year="WY2001")[0] == [10, 11, 12]


def test_a_title_that_speaks_of_the_other_kind_of_year_is_not_passed_over(tmp_path):
    table = table_of(tmp_path, "Flow by water year\nyear,Jan,Jun,Oct\n2001,1,2,3\n")
    index_by_month(table, Screen())
    assert "its title speaks of water years" in table.time_axis.doubt


@pytest.mark.parametrize(("kind", "months_ahead"), [("water", 3), ("calendar", 0)])
def test_a_long_table_that_runs_from_october_to_september(tmp_path, kind, months_ahead):
    months = pd.period_range("2000-10", "2003-09", freq="M")
    rows = sorted(((m + months_ahead).year, (m + 3).month, m.month) for m in months)
    table = table_of(tmp_path, "year,month,index\n" + "".join(f"{y},{m},1\n" for y, _, m in rows))
    assert index_by_month(table, Screen()).index.tolist() == months.asi8.tolist()
    assert f"taken to be {kind} years" in table.time_axis.doubt


@pytest.mark.parametrize(
    ("label", "first", "last_month", "end"),
    [
        ("year", "2001", 12, "2001-12"),
        ("water_year", "2001", 12, "2000-12"),
        ("date", "2001-01-01", 12, "2001-12"),
        ("date", "2001-12-31", 12, "2001-12"),
        ("date", "2001-12-31", 3, "2001-03"),
        ("date", "2001-12-01", 2, "2002-02"),
        ("date", "2001-10-01", 9, "2002-09"),
    ],
)
def test_the_month_with_which_a_yearly_index_ends(tmp_path, label, first, last_month, end):
    text = f"{label},index\n{first},1\n{first.replace('2001', '2002')},2\n"
    table = table_of(tmp_path, text, f"::last_month={last_month}", key=(label,))
    assert index_by_month(table, Screen()).index[0] == pd.Period(end).ordinal


def forecast_years(tmp_path, header, *rows):
    text = f"{header},forecast_kaf\n" + "".join(f"{row},5\n" for row in rows)
    return read_forecasts(source_of(tmp_path, text), None)["year"].values.tolist()


@pytest.mark.parametrize(
    ("header", "rows", "years"),
    [
        ("year,issue_date", "2000,2000-12-01 2001,2001-04-01 2001,2001-10-01", [2001, 2002]),
        ("year,issue_date", "2001,2000-12-01 2002,2001-12-01", [2001, 2002]),
        ("year,issue_date", "2001,2000-08-01 2002,2001-08-01", [2001, 2002]),
        ("year,issue_date", "2001,2024-12-01 2002,2024-12-01", [2001, 2002]),
        ("year,issue", "2001,12-01", [2001]),
        ("calendar_year,issue", "2000,12-01 2001,04-01", [2001]),
        ("year,water_year,issue", "2000,2001,12-01", [2001]),
        ("issue_date", "2000-12-31", [2001]),
        ("year,month,day", "2000,12,1 2001,4,1", [2001]),
    ],
)
def test_the_year_that_a_forecast_is_for(tmp_path, header, rows, years):
    assert forecast_years(tmp_path, header, *rows.split()) == years


@pytest.mark.parametrize(
    ("header", "rows", "fault"),
    [
        ("water_year,issue_date", "2000,2000-12-01", "line 2.*2000 had ended by the issue date"),
        ("year,issue_date", "2001,2000-12-01 2001,2001-12-01", "line 3.*2001 had ended"),
    ],
)
def test_a_forecast_whose_year_is_in_doubt_is_refused(tmp_path, header, rows, fault):
    with pytest.raises(InputError, match=fault):
        forecast_years(tmp_path, header, *rows.split())


def test_forecasts_that_are_all_dated_31_december(tmp_path, caplog):
    assert forecast_years(tmp_path, "date", "2001-12-31") == [2002]
    assert "taken as the issue date" in caplog.text
    assert forecast_years(tmp_path, "year,date", "2001,2001-12-31") == [2001]
    assert "taken only to mark that year" in caplog.text


def test_an_unregulated_inflow_may_have_a_column_for_each_month(tmp_path):
    source = source_of(tmp_path, "wy,Oct (kaf),Nov (kaf),Jan (kaf)\n2001,1,2,4\n")
    np.testing.assert_array_equal(
        flow_record(source, np.array([2001]))[0][0, :4], [1, 2, np.nan, 4]
    )


def test_forecasts_of_late_summer_alone_may_be_for_the_next_year(tmp_path, caplog):
    assert forecast_years(tmp_path, "issue_date", "2000-07-01", "2000-08-01") == [2000]
    assert not caplog.text
    assert forecast_years(tmp_path, "issue_date", "2000-09-01") == [2000]
    assert "If it is for the next" in caplog.text


def test_year_end_dates_among_those_of_another_source(tmp_path):
    dates = "2001-12-31", "2002-12-31", "2005-09-30", "2006-09-30", "2007-09-30"
    source = source_of(tmp_path, "date,volume_kaf\n" + "".join(f"{date},5\n" for date in dates))
    assert read_observations(source, None)["record_year"][:2].values.tolist() == [2001, 2002]
