"""Where the outcome is a gauge's own flow, what has been gauged is taken off to the day."""

import numpy as np
import pandas as pd
import pytest

from gpuens.backends.numpy import NumpyBackend
from gpuens.data.job import load_job
from gpuens.data.load import read_records
from gpuens.data.units import CFS_DAY_IN_KAF
from gpuens.predictors.cases import Cases
from gpuens.predictors.folds import make_folds
from gpuens.predictors.issue_dates import inputs_as_of_issues
from tests.basins import METHODS, YEARS, with_own_gauge
from tests.runs.grids import slow_except

YEAR = 2016  # a leap year


@pytest.fixture
def gauge(basin):
    """One site with nothing but its daily flow."""
    basin.tables = {"daily_flow": basin.tables["daily_flow"].query("site_id == 'beta'").copy()}
    return basin


def gauged(gauge, first, last, years=YEARS):
    """Sum each year's flow in kaf, from one day of the calendar to another."""
    flow = gauge.tables["daily_flow"].set_index("date").flow_cfs * CFS_DAY_IN_KAF
    return np.array([flow[f"{year}-{first}" : f"{year}-{last}"].sum() for year in years])


def add_seasonal(gauge, factor=1.0):
    volume = factor * gauged(gauge, "04", "07")
    gauge.tables["seasonal"] = pd.DataFrame(
        {"site_id": "beta", "year": YEARS, "volume_kaf": volume}
    )


def blank(gauge, first, last):
    flow = gauge.tables["daily_flow"]
    flow.loc[flow.date.between(first, last), "flow_cfs"] = np.nan


def case_of(gauge, issue, year=YEAR, **settings):
    job = load_job(gauge.job(issues=[issue], years=[year, year], **settings))
    inputs = inputs_as_of_issues(read_records(job), job)
    position = inputs.years.tolist().index(year)
    only = slice(position, position + 1)
    return Cases(inputs, make_folds(inputs, job.hindcast, only, only), NumpyBackend(), seed=0)


def assert_taken_off(case, so_far, to_come, passed=None):
    assert case.so_far.item() == pytest.approx(so_far[YEAR - YEARS[0]])
    assert case.passed.item() == pytest.approx(case.so_far.item() if passed is None else passed)
    assert case.train.sum() == len(YEARS) - 1
    assert case.target[case.train] == pytest.approx(to_come[case.train[0]])


@pytest.mark.parametrize(
    ("eve", "issue"), [("02-01", "02-02"), ("02", "03-01"), ("03-01", "03-02"), ("07-30", "07-31")]
)
def test_the_days_before_the_issue_date_are_taken_off_in_leap_and_common_years(gauge, eve, issue):
    case = case_of(gauge, issue, season=[2, 7])
    assert_taken_off(case, gauged(gauge, "02", eve), gauged(gauge, issue, "07"))
    assert case.has_months_off == (issue >= "03-01")


@pytest.mark.parametrize("issue", ["03-15", "04-01"])
def test_nothing_is_taken_off_until_a_day_of_the_season_is_over(gauge, issue):
    assert_taken_off(case_of(gauge, issue), np.zeros(len(YEARS)), gauged(gauge, "04", "07"))


@pytest.mark.parametrize(
    ("factor", "is_own_flow"), [(1, True), (1.019, True), (1.021, False), (0.7, False)]
)
def test_a_gauge_must_agree_with_the_outcomes_to_two_percent(gauge, factor, is_own_flow):
    add_seasonal(gauge, factor)
    so_far = is_own_flow * gauged(gauge, "04", "06-14")
    assert_taken_off(case_of(gauge, "06-15"), so_far, factor * gauged(gauge, "04", "07") - so_far)


@pytest.mark.parametrize(("regulated_years", "is_own_flow"), [(4, True), (5, False)])
def test_it_must_agree_in_80_percent_of_the_training_years(gauge, regulated_years, is_own_flow):
    add_seasonal(gauge, np.where(np.arange(len(YEARS)) < regulated_years, 1.5, 1))
    assert (case_of(gauge, "06-15").so_far > 0) == is_own_flow


def test_the_volume_is_in_the_outcomes_unit(gauge):
    add_seasonal(gauge, 1233.48184 / 1000)
    gauge.tables["seasonal"] = gauge.tables["seasonal"].rename(columns={"volume_kaf": "volume_hm3"})
    so_far = gauged(gauge, "04", "06-14", [YEAR]) * 1.23348184
    flow = gauge.tables["daily_flow"]
    flow["flow_cms"] = flow.pop("flow_cfs") * 0.3048**3
    assert case_of(gauge, "06-15").so_far == pytest.approx(so_far)


def test_a_month_that_is_over_takes_its_natural_volume(gauge):
    april, may = (1.01 * gauged(gauge, month, month) for month in ("04", "05"))
    add_seasonal(gauge)
    gauge.tables["monthly"] = pd.concat(
        pd.DataFrame({"site_id": "beta", "year": YEARS, "month": month, "volume_kaf": volume})
        for month, volume in ((4, april), (5, may))
    )
    so_far = april + may + gauged(gauge, "06", "06-14")
    blank(gauge, f"{YEAR}-05-10", f"{YEAR}-05-31")
    assert_taken_off(case_of(gauge, "06-15"), so_far, gauged(gauge, "04", "07") - so_far)


@pytest.mark.parametrize(
    ("eve", "first_missing"), [("06-13", "06-14"), ("05-30", "05-31"), ("04-19", "04-20")]
)
def test_with_a_late_feed_every_year_is_cut_off_at_its_last_day(gauge, eve, first_missing):
    so_far, to_come = gauged(gauge, "04", eve), gauged(gauge, first_missing, "07")
    blank(gauge, f"{YEAR}-{first_missing}", f"{YEAR}-09-30")
    assert_taken_off(case_of(gauge, "06-15"), so_far, to_come)


def test_three_missing_days_take_the_mean_of_the_months_others(gauge):
    blank(gauge, f"{YEAR}-06-05", f"{YEAR}-06-07")
    so_far = gauged(gauge, "04", "05") + gauged(gauge, "06", "06-14") * 14 / 11
    assert case_of(gauge, "06-15").so_far == pytest.approx(so_far[YEAR - YEARS[0]])


def test_after_a_longer_gap_the_days_count_as_passed_but_stay_in_the_target(gauge):
    blank(gauge, f"{YEAR}-05-05", f"{YEAR}-05-08")
    so_far, to_come = gauged(gauge, "04", "05-04"), gauged(gauge, "05-05", "07")
    passed = gauged(gauge, "04", "06-14", [YEAR]).item()
    assert_taken_off(case_of(gauge, "06-15"), so_far, to_come, passed)


@pytest.mark.parametrize(("years", "is_taken_off"), [(15, True), (14, False)])
def test_a_long_record_needs_the_days_in_15_training_years(gauge, years, is_taken_off):
    add_seasonal(gauge)
    blank(gauge, "1900", f"{YEARS[-1] - years - 1}-12-31")
    case, passed = case_of(gauge, "06-15"), gauged(gauge, "04", "06-14", [YEAR])
    assert case.so_far == pytest.approx(is_taken_off * passed)
    assert case.passed == pytest.approx(passed)
    assert case.train.sum() == (years if is_taken_off else len(YEARS) - 1)


def test_a_record_of_four_years_is_enough_if_all_of_them_have_the_days(gauge):
    case = case_of(gauge, "06-15", train_years=[2013, YEAR])
    assert case.so_far == pytest.approx(gauged(gauge, "04", "06-14", [YEAR]))


@pytest.mark.parametrize("method", slow_except(METHODS, "blend"))
def test_members_stay_above_what_has_passed_and_narrow_to_the_last_day(basin, method):
    flow = basin.tables["daily_flow"]
    flow.loc[flow.date.between(f"{YEAR}-05-01", f"{YEAR}-05-31"), "flow_cfs"] *= 3
    with_own_gauge(basin).tables["daily_flow"] = flow.query("site_id == 'beta'")
    eves = {"04-10": "04-09", "06-28": "06-27", "07-20": "07-19", "07-31": "07-30"}
    run = basin.run(method=method, settings={"issues": list(eves), "years": [YEAR, YEAR]})
    run = run.sel(site="beta", year=YEAR)
    passed = [gauged(basin, "04", eve, [YEAR]).item() for eve in eves.values()]
    assert (run.status == 0).all()
    assert (run.volume.values.astype(float).min(axis=1) > passed).all()
    assert (np.diff(run.volume.std("member")) < 0).all()
    np.testing.assert_allclose(run.volume[-1], run.observed, rtol=0.005)
