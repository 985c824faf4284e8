"""What the predictors and the target are, against the same things worked out with pandas."""

import pickle

import numpy as np
import pandas as pd
import pytest

from gpuens.backends.select import choose_backend
from gpuens.data.job import load_job
from gpuens.data.load import read_records
from gpuens.predictors import issue_values
from gpuens.predictors.candidates import fold_predictors
from gpuens.predictors.cases import Cases
from gpuens.predictors.folds import make_folds
from gpuens.predictors.issue_dates import inputs_as_of_issues
from tests.basins import assert_same_bits, water_years, with_region


def inputs_of(basin, **settings):
    job = load_job(basin.job(**settings))
    return inputs_as_of_issues(read_records(job), job), job.hindcast


@pytest.mark.parametrize("year", [2015, 2016])
def test_windows_are_the_same_calendar_days_in_leap_years(basin, year):
    inputs, _ = inputs_of(basin, issues=["03-01", "05-08"], season=[2, 7])
    flow = basin.tables["daily_flow"].query("site_id == 'beta'").set_index("date").flow_cfs
    months = basin.tables["monthly"].query("site_id == 'beta'").set_index(["year", "month"])
    march, may = (
        dict(zip(inputs.direct_names, values**2, strict=True))
        for values in inputs.direct[1, :, :, year - 1996]
    )
    assert march["gauged_this_month"] == pytest.approx(flow[: f"{year}-02"][-3:].mean())
    assert march["gauged_season_so_far"] == pytest.approx(flow[f"{year}-02"].mean())
    assert may == pytest.approx(
        {
            "flow_last_month": months.volume_kaf[year, 4],
            "flow_october": months.volume_kaf[year - 1, 10],
            "flow_oct_feb": months.volume_kaf[(year - 1, 10) : (year, 2)].sum(),
            "gauged_this_month": flow[f"{year}-05-01" : f"{year}-05-07"].mean(),
            "gauged_season_so_far": flow[f"{year}-02-01" : f"{year}-05-07"].mean(),
        }
    )


def test_a_reading_may_be_eight_days_old_and_no_more(basin):
    snow = basin.tables["station_daily"]
    snow.loc[snow.date.between("2010-01-25", "2010-02-20"), "swe_in"] = np.nan
    inputs, _ = inputs_of(basin, issues=["02-01", "02-02"])
    last = snow[(snow.station_id == "S1") & (snow.date == "2010-01-24")].swe_in.item()
    np.testing.assert_array_equal(inputs.readings[1, :, 0, 2010 - 1996], [last, np.nan])


def test_the_station_index_is_a_weighted_mean_of_z_scores(basin):
    basin.data["search_km"] = 50.0
    inputs, settings = inputs_of(basin, issues=["02-01"])
    folds = make_folds(inputs, settings, slice(0, 25), slice(20, 21))
    index = fold_predictors(Cases(inputs, folds, choose_backend("numpy"), 0), "none").series

    snow = basin.tables["station_daily"].query("date.dt.month == 1 and date.dt.day == 31")
    swe = snow.assign(year=water_years(snow.date)).pivot(
        index="year", columns="station_id", values="swe_in"
    )[["S1", "S2", "S3"]]  # the others are over 50 km away
    outcome = basin.tables["seasonal"].query("site_id == 'beta'").set_index("year").volume_kaf
    past = swe.drop(2016)
    r, km = past.corrwith(outcome), [23.81, 13.99, 45.28]
    weight = r**5 * np.exp(-np.array(km) / 60) * swe.notna()
    trained = outcome.drop(2016)
    wetness = past.notna().apply(lambda years: trained[years].mean()) - trained.mean()
    z = (swe - past.mean()) / past.std(ddof=0) + r * wetness / trained.std(ddof=0)
    np.testing.assert_allclose(
        index[1, 0], (z * weight).sum(axis=1) / weight.sum(axis=1), atol=1e-4
    )


def test_months_that_are_over_are_taken_off_and_added_back(basin):
    basin.tables["sites"]["season_end_month"] = [7, 6, None]
    run = basin.run(settings={"issues": ["10-01", "06-08", "07-01", "08-01"]}).sel(year=2016)
    monthly = basin.tables["monthly"].query("year == 2016 and month in (4, 5)")
    assert (
        monthly.groupby("site_id").volume_kaf.sum().values <= run.volume.sel(issue="06-08").T
    ).all()
    assert run.status.values.tolist() == [[2, 0, 0, 5], [2, 0, 5, 5], [2, 0, 0, 5]]
    spread = run.volume.sel(site="gamma")[:3].std("member").values
    assert spread[0] > 2 * spread[1] > 2 * spread[2]


def test_a_month_that_the_forecast_year_lacks_stays_in_the_target(basin):
    basin.tables["monthly"] = basin.tables["monthly"].query("not (year == 2016 and month == 5)")
    run = basin.run(settings={"issues": ["06-08"]}).sel(year=2016, issue="06-08")
    np.testing.assert_allclose(run.point, run.observed, rtol=0.2)
    assert (run.predictor_weight.sel(predictor="flow_last_month") == 0).all()


def test_a_weak_predictor_with_a_short_record_does_not_cost_years(basin):
    flow = basin.tables["daily_flow"]
    basin.tables["daily_flow"] = flow[water_years(flow.date) >= 2008].assign(
        flow_cfs=lambda rows: np.random.default_rng(0).random(len(rows))
    )
    run = basin.run(method="ols").sel(site="09361500", year=2016, issue="05-08")
    assert run.training_size == 24
    assert run.predictor_weight.sel(predictor="gauged_this_month") == 0


def test_named_stations_are_taken_however_far_away(basin):
    basin.tables["site_stations"] = pd.DataFrame({"site_id": ["09361500"], "station_id": ["S4"]})
    run = basin.run().sel(year=2016, issue="02-01", element="swe")
    assert run.station.values.tolist() == [["S4"], [""], [""]]
    assert run.station_weight[0] == 1


def test_predictors_that_are_derived_for_each_task_are_those_of_the_whole(basin, monkeypatch):
    issues = ["10-01", "02-01", "04-09", "05-08"]
    whole, _ = inputs_of(with_region(basin), issues=issues)
    monkeypatch.setattr(issue_values, "MAX_STORED_BYTES", 0)
    monkeypatch.setattr("gpuens.predictors.flow.VALUES_AT_ONCE", 1)
    in_parts, _ = inputs_of(basin, issues=issues)
    assert_same_bits(in_parts.gauged.at_least, whole.gauged.at_least)
    assert_same_bits(in_parts.nearby_gauges.flow, whole.nearby_gauges.flow)
    for choose in (
        lambda inputs: inputs.for_sites(slice(1, 3)).for_sites(slice(1, 2)),
        lambda inputs: inputs.whole_season_on(2).for_sites(slice(0, 2)),
        lambda inputs: pickle.loads(pickle.dumps(inputs.for_sites(slice(2, 3)))),
    ):
        assert_same_bits(choose(in_parts).readings, choose(whole).readings)
        assert_same_bits(choose(in_parts).direct, choose(whole).direct)
    assert len(pickle.dumps(in_parts)) == pytest.approx(len(pickle.dumps(whole)), rel=0.01)
