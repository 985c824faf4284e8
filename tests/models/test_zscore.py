import numpy as np
import pandas as pd
import pytest

from tests.basins import water_years

STATIONS = ["S0", "S1", "S2", "S3"]  # those near the first site
MISSING_STATIONS = 7


@pytest.fixture
def run(basin):
    del basin.tables["monthly"], basin.tables["daily_flow"]
    basin.tables["sites"] = basin.tables["sites"][:1]
    basin.settings |= {"method": "zscore", "years": [2018, 2018], "issues": ["05-08"]}
    return lambda **settings: basin.run(settings=settings).squeeze(["site", "year"])


def blank(basin, stations, first, last):
    snow = basin.tables["station_daily"]
    snow.loc[snow.station_id.isin(stations) & snow.date.between(first, last), "swe_in"] = np.nan


def test_the_whole_method_worked_out_with_pandas(basin, run):
    snow = basin.tables["station_daily"].query("not (date.dt.month == 2 and date.dt.day == 29)")
    snow = snow.assign(year=water_years(snow.date))
    snow["day"] = snow.groupby(["station_id", "year"]).cumcount()
    y = (
        basin.tables["seasonal"]
        .query("site_id == '09361500'")
        .set_index("year")
        .volume_kaf.drop(2018)
    )

    def index(columns):
        past, weight = columns.drop(2018), columns.corrwith(y) ** 2
        z = (columns - past.mean()) / past.std(ddof=0)
        return (z * weight).sum(axis=1) / (z.notna() * weight).sum(axis=1)

    def uncensored(days):
        normal = days.drop(2018).mean()
        return days.loc[:, normal >= 0.1 * normal.max()]

    def best(station, column):
        days = snow[snow.station_id == station].pivot(index="year", columns="day", values=column)
        options = uncensored(days).loc[:, :218]  # day 218 is 7 May
        if column == "swe_in":
            options["peak"] = days.cummax(axis=1)[218]
        return options[options.corrwith(y).idxmax()]

    elements = {
        column: index(pd.DataFrame({station: best(station, column) for station in STATIONS}))
        for column in ("swe_in", "precip_accum_in")
    }
    combined = index(pd.DataFrame(elements))
    expected = np.polyval(np.polyfit(combined.drop(2018), y, 1), combined[2018])
    assert run().point.item() == pytest.approx(expected, rel=1e-6)


def test_there_is_an_equation_for_every_day_once_normals_pass_a_tenth(run):
    daily = run(issues="daily", season=[4, 9])
    status = daily.status.to_series()
    assert (len(status), status.index[0], status.index[-1]) == (365, "10-01", "09-30")
    assert (status["10-01":"10-12"] == 2).all()
    assert (status["11-15":] == 0).all()
    np.testing.assert_array_equal(daily.volume.sel(issue=["05-08"]), run(season=[4, 9]).volume)


@pytest.mark.parametrize(("last", "is_used"), [("2017-10-08", True), ("2017-10-09", False)])
def test_eight_missing_days_are_filled_and_nine_are_not(basin, run, last, is_used):
    blank(basin, ["S1"], "2017-10-01", last)
    forecast = run().sel(element="swe").squeeze()
    assert forecast.status == 0
    assert (forecast.station_weight[forecast.station == "S1"] > 0) == is_used


def test_a_gappy_training_year_is_dropped_on_every_day(basin, run):
    basin.tables["station_daily"].pop("precip_accum_in")
    before = run(issues=["02-01"]).training_size
    blank(basin, STATIONS, "2005-06-01", "2005-06-20")
    assert run(issues=["02-01"]).training_size == before - 1


def test_half_of_the_stations_missing_gives_no_forecast_by_this_method(basin, run):
    blank(basin, ["S0", "S1"], "2017-10-01", "2018-09-30")
    forecast = run()
    assert forecast.status == MISSING_STATIONS
    assert forecast.volume.notnull().all()


def test_stations_that_open_later_do_not_count_as_missing(run):
    assert run(years=[1996, 1996]).status == 0  # only one of the four had opened
