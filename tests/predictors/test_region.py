"""What a site learns from a [region], and what it must not depend on."""

import pickle

import numpy as np
import pandas as pd
import pytest

import gpuens
from gpuens.data.job import load_job
from gpuens.data.load import read_records
from gpuens.models.blend import Blend
from gpuens.predictors import region
from gpuens.runs.hindcast import inputs_and_config
from tests.basins import (
    VALIDATIONS,
    Basin,
    assert_same_bits,
    water_years,
    with_region,
)
from tests.runs.grids import slow_except


def inputs_of(basin, **settings):
    job = load_job(basin.job(**settings))
    return inputs_and_config(job, read_records(job), Blend())[0]


def test_the_pooled_correlation_is_the_mean_of_the_sites_without_the_held_out_year(basin):
    with_region(basin, ["seasonal", "monthly"])
    pooled = inputs_of(basin, issues=["02-01"], years=[2016, 2016]).region
    volume, january = (
        rows.pivot(index="year", columns="site_id", values="volume_kaf").drop(2016) ** 0.5
        for rows in (basin.region["seasonal"], basin.region["monthly"].query("month == 1"))
    )
    pair = list(zip(*region.PAIRS, strict=True)).index((0, 3))  # the target and flow_last_month
    assert pooled.pairs[:, 0, 0, pair] == pytest.approx(volume.corrwith(january).mean(), abs=1e-6)
    assert pooled.trust == pytest.approx(4 * 24 / (4 * 24 + region.HALF_TRUST_SITE_YEARS))


def test_the_pool_counts_in_full_until_the_season_begins_and_then_fades(basin):
    inputs = inputs_of(with_region(basin), issues=["02-01", "04-01", "04-08", "05-01"])
    trust = inputs.region.trust[0, :, 0]
    assert trust / trust[0] == pytest.approx([1, 1, 1 - 7 / region.FADE_DAYS, 0])


def test_the_regions_recent_flow_is_a_predictor_once_a_month_of_the_season_is_over(basin):
    job = with_region(basin).job(issues=["04-22", "05-08"], years=[2016, 2016])
    weight = gpuens.hindcast(job).predictor_weight.sel(predictor="region_recent_flow")
    assert (weight > 0).any(["site", "year"]).values.tolist() == [False, True]
    flow = basin.region["daily_flow"].query("site_id == 'north'").set_index("date").flow_cfs
    recent = inputs_of(basin, issues=["05-08"]).nearby_gauges.recent[1, 0, 2016 - 1996]
    assert recent**2 == pytest.approx(flow["2016-04-28":"2016-05-07"].mean())


def test_a_sites_gauges_are_the_regions_others_nearby_with_their_flow_to_date(basin):
    with_region(basin).region["sites"].loc[3, "latitude"] = 45.0
    for table in basin.region.values():
        table["site_id"] = table["site_id"].replace({"east": "beta"})
    gauges = inputs_of(basin).nearby_gauges
    assert [sorted(set(links) - {-1}) for links in gauges.site_gauge] == [
        [0, 1, 2],
        [1, 2],
        [0, 1, 2],
    ]
    flow = basin.region["daily_flow"].query("site_id == 'north'").set_index("date").flow_cfs
    expected = flow["2015-10-01":"2016-01-31"].mean(), flow["2016-04-01":"2016-05-07"].mean()
    assert gauges.flow[1, :, 2016 - 1996] ** 2 == pytest.approx(expected)


@pytest.mark.parametrize("validation", slow_except(VALIDATIONS, "loo"))
def test_a_forecast_site_that_is_in_the_region_too_counts_once(basin, validation):
    basin.settings |= {"validation": validation, "years": [2014, 2017], "repeats": 3}
    basin.tables["sites"] = basin.tables["sites"].query("site_id == 'beta'")
    left_out = with_region(basin).run()
    for role, table in basin.region.items():
        basin.region[role] = pd.concat([table, basin.tables[role].query("site_id == 'beta'")])
    assert_same_bits(basin.run().volume, left_out.volume)


def copies(table, count):
    return pd.concat(table.assign(site_id=table.site_id + f" {n}") for n in range(count))


def test_a_task_does_not_grow_with_the_region(basin):
    tables, sizes = with_region(basin, ["monthly"]).region, []
    for count in (12, 60):
        basin.region = {role: copies(table, count) for role, table in tables.items()}
        inputs = inputs_of(basin, years=[2016, 2016], issues=["02-01"])
        sizes.append(len(pickle.dumps(inputs.for_sites(slice(0, 1)))))
    assert sizes[0] == sizes[1]


def one_site(basin):
    basin.region["sites"] = basin.region["sites"][:1]


def no_stations(basin):
    del basin.tables["stations"], basin.tables["station_daily"]


def other_seasons(basin):
    seasons = {"season_start_month": [10, 1, 4, 6], "season_end_month": [9, 3, 9, 9]}
    basin.region["sites"] = basin.region["sites"].assign(**seasons)


def moved(years):
    def other_years(basin):
        basin.region["monthly"]["year"] += years

    return other_years


def far_away(basin):
    basin.region["sites"]["latitude"] += 20


@pytest.mark.slow
@pytest.mark.parametrize(
    ("roles", "change", "has_flow"),
    [
        (["seasonal"], None, False),
        (["monthly"], None, True),
        (["daily_flow"], None, True),
        (["monthly"], one_site, True),
        (["monthly"], no_stations, True),
        (["monthly"], other_seasons, True),
        (["monthly"], moved(-40), False),
        (["monthly"], moved(40), False),
        (["monthly"], far_away, False),
    ],
)
def test_a_region_of_any_kind_is_learned_from(basin, roles, change, has_flow):
    basin.settings |= {"years": [2014, 2016], "issues": ["10-01", "02-01", "04-08", "06-01"]}
    with_region(basin, roles)
    if change:
        change(basin)
    run = basin.run()
    basin.region = {}
    alone = basin.run()
    np.testing.assert_array_equal(run.status, alone.status)
    assert (run.point != alone.point).sel(issue="02-01").all()
    assert abs(run.point / alone.point - 1).mean() < 0.06
    weight = run.predictor_weight.reindex(predictor=["region_flow"], fill_value=0)
    assert (weight > 0).any() == has_flow


def test_a_region_whose_years_are_all_outside_train_years_is_refused(basin):
    moved(-40)(with_region(basin, ["monthly"]))
    with pytest.raises(gpuens.InputError, match=r"region_monthly.csv.*'train_years' are 2000 to"):
        basin.run(settings={"train_years": [2000, 2020]})


def test_a_gauge_with_a_few_years_of_days_keeps_its_long_record_of_months(basin):
    with_region(basin, ["monthly", "daily_flow"])
    flow = basin.region["daily_flow"]
    basin.region["daily_flow"] = flow[water_years(flow.date) >= 2018]
    run = basin.run(settings={"years": [2016, 2016], "issues": ["05-08"]})
    assert (run.predictor_weight.sel(predictor="region_flow") > 0).all()


SHORT, LONG = 40, 30


def errors_of_short_records(folder, slopes, stations=SHORT + LONG):
    """Hindcast 40 sites with 14 years each, beside a region whose volumes have these slopes.

    The first `stations` sites have a station each. March's flow says a little about the snow.
    Returns the mean squared error, in units of the noise.
    """
    random, count, years = np.random.default_rng(5), SHORT + LONG, np.arange(1991, 2021)
    snow, rain, luck, runoff = random.normal(size=(4, count, len(years)))
    slope = np.array([(1.5, 1.0)] * SHORT + [slopes or (0, 0)] * LONG)
    root = 12 + slope[:, :1] * snow + slope[:, 1:] * rain + luck
    place, year = np.divmod(np.arange(root.size), len(years))
    place, year = 100 + place, years[year]
    sites = pd.DataFrame({"site_id": 100 + np.arange(count), "latitude": np.arange(count) - 10.0})
    sites["longitude"] = -110.0
    seasonal = pd.DataFrame({"site_id": place, "year": year, "volume_kaf": root.ravel() ** 2})
    monthly = seasonal.assign(month=3, volume_kaf=(6 + 0.4 * snow + runoff).ravel() ** 2)
    readings = {"swe_in": (5 + 0.6 * snow.ravel()) ** 2, "precip_accum_in": (8 + rain.ravel()) ** 2}
    basin = Basin(folder)
    basin.tables = {
        "sites": sites[:SHORT],
        "seasonal": seasonal[(place < 100 + SHORT) & (year > 2006)],
        "monthly": monthly[place < 100 + SHORT],
        "stations": sites[:stations].rename(columns={"site_id": "station_id"}),
        "station_daily": pd.DataFrame(
            {"station_id": place, "date": [f"{y}-03-31" for y in year], **readings}
        ),
    }
    basin.data["search_km"] = 50.0
    if slopes:
        basin.region = {"sites": sites[SHORT:], "seasonal": seasonal, "monthly": monthly}
    run = basin.run(settings={"issues": ["04-01"], "members": 1})
    return ((run.point**0.5 - run.observed**0.5) ** 2).mean().item()


@pytest.mark.slow
def test_a_like_region_helps_short_records_and_an_unlike_one_does_little_harm(tmp_path):
    alone = errors_of_short_records(tmp_path, None)
    assert errors_of_short_records(tmp_path, (1.5, 1)) < 0.93 * alone
    assert errors_of_short_records(tmp_path, (0, 0)) < 1.05 * alone
    assert errors_of_short_records(tmp_path, (0, 3)) < 1.05 * alone
    assert errors_of_short_records(tmp_path, (1.5, 1), stations=SHORT) < 1.12 * alone
