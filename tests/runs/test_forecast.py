import numpy as np
import pandas as pd
import pytest
import xarray as xr

import gpuens
from gpuens.data.job import load_job
from gpuens.data.load import read_records
from gpuens.data.normals import EXCEEDANCE_PERCENT
from gpuens.predictors.issue_dates import issues_reached
from gpuens.products.text.forecasts import outlook_as_json, outlook_as_text
from gpuens.runs.forecast import exceedance_volumes, with_exceedance
from tests.basins import AMERICAN_FORK, AMERICAN_FORK_JOB, METHODS, assert_same_bits, with_region
from tests.runs.grids import slow_except


def as_of(basin, day):
    """Keep only what there would have been on the morning of a day in early 2018."""
    tables = basin.tables
    for role in ("station_daily", "daily_flow"):
        tables[role] = tables[role][tables[role].date < day]
    tables["seasonal"] = tables["seasonal"].query("year < 2018")
    tables["monthly"] = tables["monthly"].query(f"year * 100 + month < {day[:4]}{day[5:7]}")


@pytest.mark.parametrize("method", slow_except(METHODS, "blend", "zscore"))
def test_it_equals_the_retroactive_hindcast_made_years_later(basin, method):
    basin.settings["issues"] = ["02-01", "05-08", "05-09"]
    hindcast = basin.run(method=method, validation="retroactive")
    as_of(basin, "2018-05-08")
    forecast = gpuens.forecast(basin.job(), 2018, method=method)
    assert forecast.issue.values.tolist() == ["02-01", "05-08"]
    assert forecast.observed.isnull().all()
    assert_same_bits(forecast.volume, hindcast.volume.sel(year=[2018], issue=forecast.issue))


def test_a_predictor_that_this_year_lacks_is_dropped_and_not_filled_in(basin):
    for role in ("monthly", "daily_flow"):
        table = basin.tables[role]
        basin.tables[role] = table[(table.year if role == "monthly" else table.date.dt.year) < 2017]
    lacking = gpuens.forecast(basin.job(), 2018)
    del basin.tables["monthly"], basin.tables["daily_flow"]
    assert_same_bits(lacking.volume, gpuens.forecast(basin.job(), 2018).volume)
    assert (lacking.predictor_weight.sel(predictor="flow_last_month") == 0).all()


def test_a_stale_region_is_left_out_with_a_warning(basin, caplog):
    flow = with_region(basin).region["daily_flow"]
    basin.region["daily_flow"] = flow[flow.date < "2018-04-29"]  # 28 of the season's 37 days
    stale = gpuens.forecast(basin.job(), 2018)
    lost = "region's gauged flow lost (last value 2018-04-28), in the forecast of 2018-05-08"
    assert lost in caplog.text
    weight = stale.predictor_weight.sel(predictor="region_flow").max(["site", "year"])
    assert (weight > 0).values.tolist() == [True, False]
    assert (stale.status == 0).all()


def test_stations_that_only_the_region_uses_reach_no_date(basin):
    snow = basin.tables["station_daily"]
    as_of(with_region(basin), "2018-02-01")
    far = snow.query("station_id == 'S0'").assign(station_id="far")
    basin.tables["station_daily"] = pd.concat([basin.tables["station_daily"], far])
    basin.tables["stations"].loc[5] = "far", 40.0, -90.0
    basin.region["sites"]["longitude"] = -90.0
    job = load_job(basin.job())
    records = read_records(job)
    assert "far" in records.station
    assert issues_reached(records, job, 2018) == ("02-01",)


@pytest.mark.parametrize("role", ["daily_flow", "monthly"])
def test_a_job_with_no_dated_records_goes_by_its_regions_flow(basin, role):
    basin.tables = {name: basin.tables[name] for name in ("sites", "seasonal")}
    flow = with_region(basin, ["seasonal", role]).region[role]
    is_past = flow.date < "2018-03-01" if "date" in flow else flow.year * 100 + flow.month < 201803
    basin.region[role] = flow[is_past]
    assert gpuens.forecast(basin.job(), 2018).issue.values.tolist() == ["02-01"]
    with pytest.raises(gpuens.InputError, match=f"region_{role}.* 2019 do not reach"):
        gpuens.forecast(basin.job(), 2019)


def test_a_site_far_from_its_region_and_all_stations_gets_climatology_and_says_so(basin):
    del with_region(basin).tables["monthly"], basin.tables["daily_flow"]
    basin.tables["sites"]["longitude"] = -90.0
    forecast = gpuens.forecast(basin.job(), 2018)
    assert outlook_as_text(forecast).count("climatology: no usable predictor") == 3 * 2


def test_exceedance_runs_from_dry_to_wet_against_the_normal(basin):
    forecast = gpuens.forecast(basin.job(), 2020)
    one = forecast.sel(site="beta", issue="02-01").squeeze()
    np.testing.assert_allclose(
        (one.volume > one.exceedance_volume).mean("member"), [0.9, 0.7, 0.5, 0.3, 0.1]
    )
    normal = basin.tables["seasonal"].query("site_id == 'beta' and year < 2020").volume_kaf.median()
    assert one.percent_of_normal == pytest.approx(100 * one.volume.median() / normal)
    text = outlook_as_text(forecast)
    assert f"{one.exceedance_volume[0]:.1f}" in text.partition("beta")[2].splitlines()[2]
    assert "stations on 05-08, heaviest first: S" in text
    assert '"swe"' in outlook_as_json(forecast)


def test_a_table_reaches_the_dates_whose_columns_it_has(tmp_path):
    new_year = {"year": 1987, "swe_jan1": 5, "swe_feb1": 9, "precip_fall": 10}
    table = pd.concat([pd.read_csv(AMERICAN_FORK), pd.DataFrame([new_year])])
    table.to_csv(tmp_path / AMERICAN_FORK.name, index=False)
    (job := tmp_path / "job.toml").write_text(AMERICAN_FORK_JOB.read_text())
    assert gpuens.forecast(job, 1987).issue.values.tolist() == ["01-01", "02-01"]
    with pytest.raises(gpuens.InputError, match=r"american_fork\.csv: .* 1988 do not reach"):
        gpuens.forecast(job, 1988)


def test_peak_flow_can_be_the_target(basin):
    flow = basin.tables["daily_flow"].query("date.dt.year > 1995")
    peaks = flow.groupby(["site_id", flow.date.dt.year.rename("year")]).flow_cfs.max()
    basin.tables["seasonal"] = peaks.rename("peak_cfs").reset_index()
    basin.data["target"] = "peak_cfs"
    run = basin.run()
    assert run.volume.units == "cfs"
    assert gpuens.verify(run).nse.sel(issue="05-08") > 0.6


def test_exceedance_volumes_and_percent_of_normal_by_hand():
    members = np.arange(0.5, 100).reshape(1, 1, 1, -1)
    archive = xr.Dataset(
        {"record": (("site", "record_year"), [[10.0, 40, 90, 1000]], {"units": "kaf"})},
        {"site": ["a"], "year": [2020], "record_year": [2017, 2018, 2019, 2020]},
    )
    outlook = with_exceedance(archive, exceedance_volumes(members)).squeeze()
    np.testing.assert_allclose(outlook.exceedance_volume, [10, 30, 50, 70, 90])
    assert outlook.normal == 40  # the year's own outcome is left out
    assert outlook.percent_of_normal == 125


@pytest.mark.parametrize("size", [1, 2, 3, 7, 40, 999, 1000])
def test_exceedance_volumes_are_numpys_hazen_quantiles(size):
    members = np.random.default_rng(size).lognormal(size=(20, size)).astype(np.float32)
    members[0] = np.nan
    expected = np.quantile(members, 1 - EXCEEDANCE_PERCENT / 100, axis=1, method="hazen")
    np.testing.assert_array_equal(exceedance_volumes(members), expected.T)
