import json

import numpy as np
import pandas as pd
import pytest
import xarray as xr

import gpuens
from benchmarks.processes import stored_files
from tests.basins import SITES, assert_same_bits

SEASON = ["Y1-04", "Y1-05", "Y1-06", "Y1-07"]
QUICK = {"states": 1, "family": "normal"}  # to fit


def trace_variables(archive):
    return [name for name in archive.data_vars if "member" in archive[name].dims]


def seasonal(archive, variable="intervening"):
    return archive[variable].sel(month=SEASON).sum("month", skipna=False)


@pytest.mark.parametrize(
    "settings", [{}, {"disaggregation": "rotation", **QUICK}, {"index_gauge": True, **QUICK}]
)
def test_everything_adds_up(river, settings):
    made = gpuens.traces(river(**settings))
    for issue, first, last in (("11-01", "Y1-11", "Y3-06"), ("04-01", "Y1-04", "Y4-11")):
        months = made.volume.sel(issue=issue).dropna("month").month.values
        assert (len(months), months[0], months[-1]) == (32, first, last)
    outlet = made.volume.sel(site="gamma")
    np.testing.assert_allclose(
        made.intervening.sum("site", skipna=False), outlet, rtol=1e-5, atol=1e-3
    )
    np.testing.assert_allclose(outlet.sel(month=SEASON).sum("month"), made.index_volume, rtol=1e-5)
    np.testing.assert_allclose(made.unregulated[0], 0.9 * outlet - 1, rtol=1e-5, atol=1e-3)

    lake = made.sel(issue="01-01").dropna("month", subset=["storage"]).astype(float)
    gain = (lake.inflow - lake.release - lake.spill - lake.evaporation).isel(month=slice(1, None))
    bank_factor = xr.DataArray([1, 1.1], dims="reservoir")
    np.testing.assert_allclose(lake.storage.diff("month") * bank_factor, gain, atol=1e-3)
    passed = (lake.release + lake.spill)[0] - lake.volume.sel(site="beta")
    np.testing.assert_allclose(lake.inflow[1], lake.unregulated[0] + passed, atol=1e-3)


def test_a_trace_has_each_sites_own_member_in_the_months_of_one_donor(river, basin):
    """Under retroactive validation a hindcast has the same folds. Gamma's reach loses water."""
    basin.settings = {"years": [2018, 2019], "issues": ["02-01"], "validation": "retroactive"}
    basin.settings["members"] = 30
    table = basin.tables["monthly"]
    table.loc[table.site_id == "gamma", "volume_kaf"] -= 28
    made, own = gpuens.traces(job := river(**QUICK)), gpuens.hindcast(job)
    assert own.volume.sel(site="gamma").min() < 0 < own.volume.sel(site="gamma").max()
    np.testing.assert_allclose(seasonal(made), own.volume, rtol=1e-5, atol=1e-4)

    upstream = made.sel(site=SITES[:2])
    donor = upstream.intervening_record.sel(record_year=made.donor_year, month_of_year=[4, 5, 6, 7])
    np.testing.assert_allclose(
        upstream.intervening.sel(month="Y1-06") / seasonal(upstream),
        donor.sel(month_of_year=6) / donor.sum("month_of_year"),
        rtol=1e-5,
    )


def test_an_index_gauge_gives_each_site_the_donors_share(river, basin):
    basin.settings |= {"years": [2006, 2006], "issues": ["02-01"]}
    made = gpuens.traces(river(index_gauge=True, **QUICK), months=8)
    donor = made.intervening_record.sel(record_year=made.donor_year, month_of_year=[4, 5, 6, 7])
    donor = donor.sum("month_of_year")
    np.testing.assert_allclose(
        seasonal(made) / made.index_volume, donor / donor.sum("site"), rtol=1e-5
    )


def test_each_site_splits_what_is_left_of_its_own_season(river, basin):
    """Beta's season is March to June. Gamma's April is not on record, so it is split too."""
    basin.settings = {"years": [2019, 2019], "issues": ["05-01"], "validation": "retroactive"}
    basin.tables["sites"][["season_start_month", "season_end_month"]] = [[4, 7], [3, 6], [4, 7]]
    table = basin.tables["monthly"].query(
        "not (site_id == 'gamma' and year == 2019 and month == 4)"
    )
    basin.tables["monthly"] = table
    job = river(months=3, **QUICK)
    made, own = gpuens.traces(job).squeeze(), gpuens.hindcast(job).volume.squeeze()
    flows, record = made.intervening.values, made.intervening_record
    march, april = record.sel(record_year=2019, month_of_year=[3, 4]).values.T
    donor = record.sel(record_year=made.donor_year, month_of_year=[4, 5, 6, 7])
    donor = donor.transpose("site", "month_of_year", "member").values
    np.testing.assert_allclose(april[0] + flows[0].sum(0), own[0], rtol=1e-5)
    np.testing.assert_allclose(march[1] + april[1] + flows[1, :2].sum(0), own[1], rtol=1e-5)
    np.testing.assert_allclose(flows[1, 2], donor[1, 3], rtol=1e-5)
    np.testing.assert_allclose(flows[2], own[2].values * donor[2, 1:] / donor[2].sum(0), rtol=1e-5)
    np.testing.assert_allclose(made.index_volume, own.sum("site"), rtol=1e-5)
    with pytest.raises(gpuens.InputError, match="index_gauge: every site must have the same"):
        gpuens.traces(river(index_gauge=True))


def test_a_site_with_no_position_takes_the_others_stations(river, basin, caplog):
    basin.settings = {"years": [2019, 2019], "issues": ["04-01"], "validation": "retroactive"}
    sites = basin.tables["sites"]
    sites["latitude"] = 40.0  # so that all have the same stations, with the same weights
    placed = gpuens.traces(river(months=4, **QUICK))
    sites.loc[1, ["latitude", "longitude"]] = np.nan
    assert_same_bits(gpuens.traces(river(months=4, **QUICK)).volume, placed.volume)
    assert "stations stand in for 1 site with none: beta" in caplog.text


def test_climatology_at_one_site_is_reported(river, basin, run, tmp_path):
    """With no stations, and no flows yet this year, beta has no predictor."""
    del basin.tables["stations"], basin.tables["station_daily"]
    basin.settings = {"issues": ["04-01"], "members": 20}
    river()  # writes the reservoirs' records while the flows are whole
    table = basin.tables["monthly"]
    month = pd.to_datetime(table[["year", "month"]].assign(day=1))
    basin.tables["monthly"] = table[month < np.where(table.site_id == "beta", "2019-10", "2020-04")]
    made = gpuens.traces(river(months=6, **QUICK), tmp_path / "out.zarr", year=2020)
    assert made.site_status.values[:, 0, 0, 0].tolist() == [0, 2, 0]
    assert (made.status == 2).all()
    assert json.loads(made.attrs["status_counts"]) == {
        "ok": {"forecasts": 2, "sites": 2},
        "climatology_no_predictor": {"forecasts": 1, "sites": 1},
    }
    assert "Climatology stands in for the forecast at beta." in run("reservoirs", "out.zarr")[1]


@pytest.mark.parametrize("index_gauge", [False, True])
def test_a_series_serves_its_own_sites_or_is_their_mean(river, basin, caplog, index_gauge):
    """The first site has no series, and beta's and gamma's are their outcomes, known in March."""
    del basin.tables["stations"], basin.tables["station_daily"]
    basin.settings = {"issues": ["04-01", "05-01"], "members": 50}
    river()  # writes the reservoirs' records while the flows are whole
    table = basin.tables["monthly"]
    outcomes = table[table.month.between(4, 7)].groupby(["site_id", "year"]).volume_kaf.sum()
    outcomes[SITES[1:]].reset_index().assign(month=3).to_csv(file := basin.folder / "outlook.csv")
    basin.tables["monthly"] = table[12 * table.year + table.month < 12 * 2020 + 4]
    job = river(months=4, index_gauge=index_gauge, **QUICK)
    job["series"] = {"outlook": {"file": file, "column": "volume_kaf"}}
    made = gpuens.traces(job, year=2020).sel(issue="04-01")
    assert "The data for 2020 do not yet reach 05-01." in caplog.text
    without = gpuens.traces(job | {"series": {}}, year=2020).sel(issue="04-01")
    if index_gauge:
        assert made.index_volume.std() < 0.6 * without.index_volume.std()
    else:
        np.testing.assert_allclose(seasonal(made)[0], seasonal(without)[0], rtol=1e-5)
        assert seasonal(made)[1].std() < 0.5 * seasonal(without)[1].std()


def test_autumn_is_the_donors_and_the_users_early_flows_replace_it(river, basin):
    basin.folder.mkdir()
    (basin.folder / "early.csv").write_text(
        "site,year,month,volume_af\nbeta,2005,12,7000\nbeta,2006,4,1\n"
    )
    made = gpuens.traces(river(early={"11-01": basin.folder / "early.csv"})).sel(
        year=2006, site="beta"
    )
    assert (made.intervening.sel(issue="11-01", month="Y1-12") == 7).all()
    assert (made.intervening.sel(month="Y1-04") > 1).all()
    one = made.sel(issue="04-01")
    october = one.intervening_record.sel(record_year=one.donor_year + 1, month_of_year=10)
    np.testing.assert_allclose(one.intervening.sel(month="Y2-10"), october, rtol=1e-6)


@pytest.mark.slow
def test_out_years_have_the_records_mean_and_spread(river, basin):
    """Its last years are dry, so the fitted model has a state that is never left."""
    basin.settings = {"years": [1998, 2019], "members": 300, "issues": ["01-01"]}
    made = gpuens.traces(river(months=36)).sel(site="gamma")
    calendar_year = [f"Y{3 + (month > 9)}-{month:02}" for month in range(1, 13)]
    drawn = made.volume.sel(month=calendar_year).sum("month", skipna=False)
    record = made.record.values.ravel()[3:-9].reshape(-1, 12).sum(axis=1)
    np.testing.assert_allclose(
        [drawn.mean(), drawn.std()], [record.mean(), record.std()], rtol=0.07
    )


@pytest.mark.parametrize(
    ("validation", "index_gauge"),
    [
        ("loo", False),
        ("retroactive", False),
        pytest.param("loo", True, marks=pytest.mark.slow),
    ],
)
def test_no_month_that_a_trace_covers_can_change_it(river, basin, validation, index_gauge):
    """The region is the river's own sites, so its months change too."""

    def make_traces():
        job = river(index_gauge=index_gauge)
        return gpuens.traces(job | {"region": {k: job["data"][k] for k in ("sites", "monthly")}})

    basin.settings |= {
        "years": [2014, 2014],
        "issues": ["01-01", "04-01"],
        "validation": validation,
    }
    before, table = make_traces(), basin.tables["monthly"]
    end = "2017-10" if validation == "loo" else "2030"
    future = pd.to_datetime(table[["year", "month"]].assign(day=1)).between("2014-04", end, "left")
    table.loc[future, "volume_kaf"] *= np.random.default_rng(0).uniform(2, 9, future.sum())
    for name in ("dam.csv", "lower.csv"):
        other = pd.read_csv(basin.folder / name)
        other.iloc[future[: len(other)].values, -1] += 50
        other.to_csv(basin.folder / name, index=False)
    after = make_traces()
    assert (after.observed != before.observed).any()
    for name in trace_variables(before):
        assert_same_bits(before[name], after[name])


@pytest.mark.slow
def test_blocks_workers_other_years_and_a_repair_change_no_bit(river, basin, tmp_path, monkeypatch):
    whole = gpuens.traces(job := river())
    monkeypatch.setattr("gpuens.archive.tiling.TASK_BYTES", 200_000)
    monkeypatch.setattr("gpuens.simulation.traces.MAX_MEMBERS_AT_ONCE", 1)
    split = gpuens.traces(job, archive := tmp_path / "out.zarr", workers=1, year_block=1)
    assert gpuens.status(archive).task.values[:4].tolist() == ["0-0-0", "0-0-20", "0-0-40", "0-1-0"]
    basin.settings["years"] = [2006, 2006]
    alone = gpuens.traces(river())
    for name in trace_variables(whole):
        assert_same_bits(whole[name], split[name])
        assert_same_bits(whole[name].sel(year=[2006]), alone[name])
    assert split.attrs["status_counts"] == whole.attrs["status_counts"]
    files = stored_files(archive)
    (archive / "elevation/c.0.0.1.0.2").unlink()
    gpuens.traces(job, archive)
    assert stored_files(archive) == files


def test_a_shard_of_other_traces_is_refused_even_when_read_in_part(river, tmp_path):
    job, key = river(**QUICK), "volume/c.0.0.0.0.0"
    own, _ = (gpuens.traces(job, tmp_path / str(seed), year=2018, seed=seed) for seed in (1, 2))
    assert_same_bits(
        own.volume.sel(month="Y1-06"), xr.open_zarr(tmp_path / "1").volume.sel(month="Y1-06")
    )
    (tmp_path / "1" / key).write_bytes((tmp_path / "2" / key).read_bytes())
    for months in ("Y1-06", slice(None)):
        with pytest.raises(gpuens.InputError, match=f"{key} is (corrupted|truncated)"):
            own.volume.sel(month=months).load()


@pytest.mark.parametrize("index_gauge", [False, True])
@pytest.mark.slow
def test_a_method_that_raises_loses_only_that_forecasts_traces(river, tmp_path, index_gauge):
    def fails_when_wettest(x, y, at, random):
        if at[0, 0] > 1.2:
            raise ValueError("too wet")
        return y

    job = river(index_gauge=index_gauge, **QUICK)
    whole = gpuens.traces(job, method=lambda x, y, *_: y)
    first, second = (gpuens.traces(job, method=fails_when_wettest, year_block=n) for n in (1, 9))
    failed = first.status == 8
    assert 0 < failed.mean() < 1
    assert ((first.site_status == 8) == failed).all()
    for made in (first, second):
        for name in ("volume", "storage", "index_volume"):
            assert_same_bits(made[name], whole[name].where(~failed))
    assert first.attrs["failed_sites"] == second.attrs["failed_sites"]
    assert "failed: ValueError('too wet')" in first.attrs["failed_sites"]
    lost = first.isel(failed.any("member").argmax(...))
    start = {"years": lost.year.item(), "issues": lost.issue.item()}
    with pytest.raises(gpuens.InputError, match=f"no traces from {start['issues']} of water year"):
        gpuens.export(first, tmp_path / "riverware", format="riverware", **start)
    with pytest.raises(gpuens.RunError, match="ZeroDivisionError"):
        gpuens.traces(job, method=lambda *_: 1 / 0)


def test_verify_scores_each_month_against_its_own_climatology(river):
    made = gpuens.traces(river())
    scores = gpuens.verify(made, by=["month", "site", "issue"]).sel(
        month="Y2-06", site="beta", issue="01-01"
    )
    members = made.volume.sel(site="beta", issue="01-01", month="Y2-06")
    june = made.record.sel(site="beta", month_of_year=6)
    observed = june.sel(record_year=[2006, 2007, 2008]).values
    np.testing.assert_array_equal(made.observed.sel(site="beta", month="Y2-06"), observed)
    assert scores.mae == pytest.approx(
        abs(members.median("member").values - observed).mean(), rel=1e-4
    )
    rps = np.zeros(2)
    for year, outcome in zip(made.year.values, observed, strict=True):
        edges = june.drop_sel(record_year=range(year, year + 4)).quantile([1 / 3, 2 / 3]).values
        forecast = (members.sel(year=year).values[:, None] <= edges).mean(axis=0)
        rps += [
            ((probabilities - (outcome <= edges)) ** 2).sum()
            for probabilities in (forecast, np.array([1, 2]) / 3)
        ]
    assert scores.rpss == pytest.approx(1 - rps[0] / rps[1])
    assert gpuens.verify(made, variable="elevation").forecasts[-1] == 3 * 3 * 32


def test_riverware_files_have_underscores_for_a_slots_spaces(river, basin, tmp_path, caplog):
    basin.settings |= {"years": [2006, 2006], "issues": ["02-01"], "members": 2}
    basin.tables["sites"]["riverware_slot"] = ["Upper Reach:Gains.Local Inflow", "", "Dam.Inflow"]
    made = gpuens.traces(river(**QUICK), months=8)
    gpuens.export(made, tmp_path / "rw", "riverware", shuffle=True)
    names = {path.name for path in (tmp_path / "rw/trace1").iterdir()}
    assert names >= {"Upper_Reach_Gains.Local_Inflow", "beta.Inflow", "Dam.Inflow"}
    assert caplog.text.count("--shuffle has no effect") == 1
    twins = made.assign_coords(riverware_slot=("site", ["A.b c", "A.b_c", ""]))
    with pytest.raises(gpuens.InputError, match="would have one name"):
        gpuens.export(twins, tmp_path / "twins", "riverware")


@pytest.mark.slow
def test_the_commands_from_a_job_to_a_fan_chart_and_riverware(river, basin, run, tmp_path):
    files = "".join(f'{role} = "{path.name}"\n' for role, path in river()["data"].items())
    (basin.folder / "job.toml").write_text(
        f'[data]\n{files}[traces]\nreservoirs = "network.toml"\n'
        'unregulated.dam = { site = "gamma", file = "dam.csv" }\n'
    )
    assert (
        run("traces", "basin/job.toml", "-o", "out.zarr", "--year", 2019, "--members", 30)[0] == 0
    )
    made = xr.open_zarr(tmp_path / "out.zarr").sel(issue="01-01", year=2019)
    out = run(
        "reservoirs", "out.zarr", "--issue", "01-01", "--above", "lower=55", "--json", "--png", "."
    )[1]
    highest = made.elevation.sel(reservoir="lower").isel(month=slice(2, 14)).max("month")
    assert (
        0 < json.loads(out)["month"]["2019-12"]["lower above 55"] == (highest > 55).mean().compute()
    )
    assert len(list(tmp_path.glob("*.png"))) == 4

    export = "export", "out.zarr", "-o", "rw", "--format", "riverware"
    assert "one start" in run(*export)[2]
    assert run(*export, "--issues", "01-01")[0] == 0
    lines = (tmp_path / "rw/trace30/09361500.Inflow").read_text().splitlines()
    assert lines[:2] == ["start_date: 2019-1-31 24:00", "units: acre-ft/month"]
    expected = 1000 * made.intervening.sel(site="09361500", member=29).dropna("month")
    np.testing.assert_allclose(np.array(lines[2:], float), expected, atol=0.06)
    assert "already holds files" in run(*export, "--issues", "01-01")[2]
    assert "holds traces" in run("report", "out.zarr", "-o", "a.html")[2]


@pytest.mark.parametrize(
    ("settings", "downstream", "message"),
    [
        ({"issues": ["04-15"]}, None, "cannot start on 04-15"),
        ({"issues": ["08-01"]}, None, "08-01: the season of 09361500 is over"),
        ({"season": [12, 7]}, None, "season of 09361500 must lie within January to September"),
        ({"validation": "retroactive"}, None, "The traces of 2005 can learn from only 8 years"),
        ({}, "beta", "drain in a circle"),
        ({}, "gama", "Did you mean 'gamma'"),
    ],
)
def test_bad_jobs(river, basin, settings, downstream, message):
    basin.settings |= settings
    basin.tables["sites"].loc[2, "downstream"] = downstream
    with pytest.raises(gpuens.InputError, match=message):
        gpuens.traces(river())
