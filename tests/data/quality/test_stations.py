"""Faults of snow stations, in a made-up network whose stations share their storms."""

import json

import numpy as np
import pandas as pd
import pytest

import gpuens
from gpuens.data.quality.flags import RULES, stored_flags
from gpuens.data.quality.station_levels import median_of_neighbours
from gpuens.data.quality.stations import mark_readings
from gpuens.products.text.inputs import checked_as_json, checked_as_text
from tests.backends.builds import COMPILED
from tests.basins import YEARS, Basin, assert_same_bits, water_years
from tests.data.reading import records_of
from tests.models.test_method_kernels import agreed

YEAR, SWE, PRECIP = 2018, "swe_in", "precip_accum_in"


def network():
    random = np.random.default_rng(3)
    dates = pd.Series(pd.date_range("1989-10-01", f"{YEARS[-1]}-09-30"))
    year = water_years(dates)
    day = dates.groupby(year).cumcount()
    outcome = Basin(None).tables["seasonal"].groupby("year").volume_kaf.mean()
    storms = random.gamma(0.5, 0.3, len(dates)) * year.map(outcome / outcome.mean()).fillna(1)
    tables = []
    for number in range(5):
        precip = (storms * random.lognormal(0.1 * number, 0.3, len(dates))).groupby(year).cumsum()
        snowfall = precip.where(day <= 185).groupby(year).ffill()
        swe = (0.8 * snowfall - 0.4 * (day - 185).clip(lower=0)).clip(lower=0)
        columns = {"date": dates, SWE: swe.round(1), PRECIP: precip.round(1)}
        tables.append(pd.DataFrame({"station_id": f"S{number}", **columns}))
    return pd.concat(tables, ignore_index=True)


NETWORK = network()


@pytest.fixture
def basin(tmp_path):
    basin = Basin(tmp_path)
    del basin.tables["daily_flow"], basin.tables["monthly"]
    basin.tables["station_daily"] = NETWORK.copy()
    basin.tables["stations"]["latitude"] = [40.0, 40.1, 40.2, 40.3, 40.4]
    basin.settings |= {"years": [YEAR, YEAR], "issues": ["02-01", "04-01", "05-01"]}
    return basin


def change(basin, columns, how, first=f"{YEAR - 1}-10-01", last=f"{YEAR}-09-30", stations=("S2",)):
    days = basin.tables["station_daily"]
    rows = days.station_id.isin(stations) & days.date.between(first, last)
    for column in columns:
        days.loc[rows, column] = how(days.loc[rows, column])


def flags_of(basin):
    return records_of(basin).attrs["quality_flags"]


def reset(depth):
    return (depth - depth.iloc[0]).clip(lower=0)


EVE, MARCH = f"{YEAR}-03-31", f"{YEAR}-03-01"
# The change, and then the rule that finds it and the latest date that it may give.
FAULTS = {
    "300 inches": (([PRECIP], lambda x: 300, EVE, EVE), "spike", EVE),
    "8 inches more": (([SWE], lambda x: x + 8, EVE, EVE), "spike", EVE),
    "impossible": (([SWE], lambda x: -2805.6, EVE, EVE), "drop", EVE),
    "mm all year": (([PRECIP], lambda x: 25.4 * x), "unit_change", f"{YEAR - 1}-10-31"),
    "mm from March": (([SWE], lambda x: 25.4 * x, MARCH), "unit_change", MARCH),
    "read as mm": (([PRECIP], lambda x: x / 25.4), "unit_change", f"{YEAR - 1}-12-31"),
    "cm all year": (([SWE, PRECIP], lambda x: 2.54 * x), "neighbours", f"{YEAR - 1}-12-31"),
    "stuck at 0": (([SWE, PRECIP], lambda x: 0.0), "flat_line", f"{YEAR - 1}-10-01"),
    "stuck": (([SWE], lambda x: x.iloc[0], f"{YEAR}-01-10"), "flat_line", f"{YEAR}-01-10"),
    "gauge resets": (([PRECIP], reset, MARCH), "drop", MARCH),
    "pillow resets": (([SWE], reset, MARCH), "drop", MARCH),
    "catches half": (([PRECIP], lambda x: x / 2), "neighbours", f"{YEAR}-01-31"),
}


def test_sound_records_raise_no_flag(basin):
    assert flags_of(basin) == []


@pytest.mark.parametrize("name", FAULTS)
def test_a_faulty_station_is_named_and_the_forecast_is_made_without_it(basin, name):
    fault, rule, date = FAULTS[name]
    basin.settings["issues"] = ["04-01"]
    change(basin, *fault)
    faulty = basin.run()
    flag = min(stored_flags(faulty.attrs), key=lambda flag: flag.date)
    assert (flag.station, flag.year, flag.rule) == ("S2", YEAR, rule)
    assert flag.date <= date
    assert {flag.station for flag in stored_flags(faulty.attrs)} == {"S2"}
    change(basin, [SWE, PRECIP], lambda x: np.nan)
    assert_same_bits(faulty.volume, basin.run().volume)


@pytest.mark.parametrize("backend", ["cpu", "numpy"])
@pytest.mark.parametrize("method", ["blend", "zscore"])
def test_no_reading_from_before_a_slow_fault_was_found_stands_in(basin, method, backend):
    basin.settings["issues"] = ["04-16", "05-01"]
    change(basin, [PRECIP], lambda x: x.iloc[0], f"{YEAR}-03-02")
    faulty = basin.run(method=method, backend=backend)
    assert [flag.found for flag in stored_flags(faulty.attrs)] == [f"{YEAR}-04-14"]
    basin.data["exclude_stations"] = ["S2"]
    without = basin.run(method=method, backend=backend)
    np.testing.assert_allclose(faulty.point, without.point, rtol=1e-6)


def test_a_station_is_used_again_once_a_spike_is_over(basin):
    sound = basin.run()
    change(basin, [SWE], lambda x: 150, MARCH, f"{YEAR}-03-03")
    faulty = basin.run()
    (flag,) = stored_flags(faulty.attrs)
    assert (flag.date, flag.last_date) == (MARCH, f"{YEAR}-03-03")
    assert_same_bits(faulty.volume, sound.volume)


def test_a_fault_changes_no_forecast_before_it(basin):
    sound = basin.run()
    change(basin, [PRECIP], reset, f"{YEAR}-04-01")
    faulty = basin.run()
    assert_same_bits(*(run.volume.sel(issue=["02-01", "04-01"]) for run in (sound, faulty)))
    assert (faulty.point != sound.point).sel(issue="05-01").all()


@pytest.mark.parametrize("factor", [0.15, 3])
def test_an_extreme_year_that_all_stations_share_is_kept(basin, factor):
    change(basin, [SWE, PRECIP], lambda x: factor * x, stations=NETWORK.station_id.unique())
    assert flags_of(basin) == []


@pytest.mark.parametrize(
    ("fault", "rule"),
    [
        ((lambda x: x.iloc[0], f"{YEAR}-01-10"), "flat_line"),
        ((lambda x: 0.0,), "history"),
        ((lambda x: 10 * x,), "history"),
    ],
)
def test_a_station_with_no_neighbours_is_judged_by_its_past(basin, fault, rule):
    basin.tables["station_daily"] = NETWORK[NETWORK.station_id == "S2"].copy()
    change(basin, [PRECIP], *fault)
    assert [(flag.year, flag.rule) for flag in flags_of(basin)] == [(YEAR, rule)]


@pytest.mark.parametrize("column", [SWE, PRECIP])
def test_a_start_above_zero_is_a_fault_unless_it_is_usual(basin, column):
    change(basin, [column], lambda x: x + 20)
    assert (flags_of(basin)[-1].date, flags_of(basin)[-1].rule) == (f"{YEAR - 1}-10-01", "spike")
    change(basin, [column], lambda x: x + 20, first="1989-10-01", last=f"{YEAR - 1}-09-30")
    assert not [flag for flag in flags_of(basin) if flag.year <= YEAR and flag.rule == "spike"]


def test_snow_that_vanishes_in_spring_is_a_fault_unless_it_is_usual(basin):
    change(basin, [SWE], lambda x: 0, first=f"{YEAR}-04-10")
    assert [(flag.date, flag.rule) for flag in flags_of(basin)] == [(f"{YEAR}-04-10", "drop")]
    for year in range(1990, YEAR):
        change(basin, [SWE], lambda x: 0, first=f"{year}-04-10", last=f"{year}-09-30")
    assert flags_of(basin) == []


def test_a_fall_within_a_gauges_noise_is_kept(basin):
    change(basin, [PRECIP], lambda x: x - 2, EVE, EVE)
    assert [flag.rule for flag in flags_of(basin)] == ["drop"]
    change(basin, [PRECIP], lambda x: x + np.resize([0.3, -0.3], len(x)), MARCH, EVE)
    assert flags_of(basin) == []


def test_a_unit_that_changed_for_good_is_found_in_every_later_year(basin):
    change(basin, [PRECIP], lambda x: 2.54 * x, "2014-10-01", "2100-01-01")
    assert {flag.year for flag in flags_of(basin)} == set(range(2015, 2021))


def test_flags_do_not_depend_on_the_sites_and_years_that_are_forecast(basin):
    change(basin, [PRECIP], lambda x: x / 2)
    flags = flags_of(basin)
    basin.tables["site_stations"] = pd.DataFrame({"site_id": ["beta"], "station_id": ["S2"]})
    basin.settings["train_years"] = [YEAR - 1, YEAR]
    assert flags_of(basin) == flags != []


def test_stations_with_no_position_are_checked_against_those_of_the_same_site(basin):
    change(basin, [PRECIP], lambda x: x / 2)
    stations = basin.tables.pop("stations").station_id
    basin.tables["site_stations"] = pd.DataFrame({"site_id": "beta", "station_id": stations})
    assert [(flag.station, flag.rule) for flag in flags_of(basin)] == [("S2", "neighbours")]


def test_a_fault_is_named_in_the_log_and_by_check(basin, caplog):
    days = NETWORK.set_index(["station_id", "date"])[PRECIP]
    change(basin, [PRECIP], lambda x: 300, EVE, EVE)
    checked = gpuens.check(basin.job())
    cause = f"rose from {days['S2', f'{YEAR}-03-30']} to 300.0 in"
    said = f"station S2, precip, {EVE}: {cause} (spike; left out)"
    assert said in caplog.text
    assert said in checked_as_text(checked)
    place = {"station": "S2", "input": "precip", "year": YEAR, "date": EVE}
    assert json.loads(checked_as_json(checked))["quality_flags"] == [
        place | {"rule": "spike", "cause": cause, "left_out": True}
    ]


@pytest.mark.parametrize("backend", COMPILED)
def test_the_kernels_agree_with_numpy(backend):
    random = np.random.default_rng(0)
    depths = np.where(random.random((30, 23)) < 0.4, np.nan, random.normal(3, 3, (30, 23)))
    depths[:, 5] = np.nan
    assert agreed(backend, mark_readings, depths, 3.0, 1.5, 8.0, 4).is_odd.any()
    medians = agreed(backend, median_of_neighbours, depths, random.integers(-9, 30, (30, 10)))
    assert 0 < np.isnan(medians).mean() < 0.5


def test_a_job_can_turn_a_rule_off(basin):
    change(basin, [PRECIP], lambda x: 300, f"{YEAR}-03-20", f"{YEAR}-03-20")
    basin.data["skip_checks"] = ["spike"]
    records = records_of(basin)
    assert records.attrs["quality_flags"] == []  # nor is the step back a drop
    assert records.precip.max() == 300
    basin.data["skip_checks"] = list(RULES)
    change(basin, [SWE], lambda x: 500, EVE, EVE)
    assert records_of(basin).swe.max() < 200
    basin.data["skip_checks"] = ["flatline"]
    with pytest.raises(gpuens.InputError, match=r"no rule 'flatline'\. Did you mean 'flat_line'"):
        records_of(basin)
