import json

import numpy as np
import pandas as pd
import pytest
import xarray as xr

import gpuens
from benchmarks.processes import stored_files
from tests.backends.gpu_shim.stand_in import StandIn
from tests.basins import assert_same_bits

SEASON = ["Y1-04", "Y1-05", "Y1-06", "Y1-07"]


def trace_variables(archive):
    return [name for name in archive.data_vars if "member" in archive[name].dims]


@pytest.mark.parametrize("method", ["proportion", "rotation"])
def test_everything_adds_up(river, method):
    made = gpuens.traces(river(disaggregation=method))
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


@pytest.mark.parametrize("validation", ["loo", "retroactive"])
def test_no_month_that_a_trace_covers_can_change_it(river, basin, validation):
    basin.settings |= {
        "years": [2014, 2014],
        "issues": ["01-01", "04-01"],
        "validation": validation,
    }
    before, table = gpuens.traces(river()), basin.tables["monthly"]
    end = "2017-10" if validation == "loo" else "2030"
    future = pd.to_datetime(table[["year", "month"]].assign(day=1)).between("2014-04", end, "left")
    table.loc[future, "volume_kaf"] *= np.random.default_rng(0).uniform(2, 9, future.sum())
    for name in ("dam.csv", "lower.csv"):
        other = pd.read_csv(basin.folder / name)
        other.iloc[future[: len(other)].values, -1] += 50
        other.to_csv(basin.folder / name, index=False)
    after = gpuens.traces(river())
    assert (after.observed != before.observed).any()
    for name in trace_variables(before):
        assert_same_bits(before[name], after[name])


@pytest.mark.slow
def test_blocks_workers_other_years_and_a_repair_change_no_bit(river, basin, tmp_path, monkeypatch):
    whole = gpuens.traces(job := river())
    monkeypatch.setattr("gpuens.archive.tiling.TASK_BYTES", 200_000)
    split = gpuens.traces(job, archive := tmp_path / "out.zarr", workers=1, year_block=1)
    assert gpuens.status(archive).task.values[:4].tolist() == ["0-0-0", "0-0-20", "0-0-40", "0-1-0"]
    basin.settings["years"] = [2006, 2006]
    alone = gpuens.traces(river())
    for name in trace_variables(whole):
        assert_same_bits(whole[name], split[name])
        assert_same_bits(whole[name].sel(year=[2006]), alone[name])
    assert split.attrs["status_counts"] == whole.attrs["status_counts"]
    files = stored_files(archive)
    (archive / "elevation/c/0/0/1/0/2").unlink()
    gpuens.traces(job, archive)
    assert stored_files(archive) == files


@pytest.mark.slow
def test_all_of_it_runs_on_a_device_that_refuses_host_arrays(river, basin):
    """The shim compiles the kernels, and array-api-strict stands in for CuPy."""
    basin.settings = {"years": [2006, 2006], "members": 20, "issues": ["01-01"], "method": "ols"}
    job, series = river(), np.random.default_rng(0).gamma(9, size=30)
    calls = [
        lambda backend: gpuens.traces(job, backend=backend).elevation,
        lambda backend: gpuens.disaggregate([3, 9], series.reshape(-1, 3), backend=backend),
        lambda backend: gpuens.fit_hmm(series, states=1, starts=1, backend=backend).simulate(
            3, 5, backend=backend
        ),
        lambda backend: gpuens.schaake_shuffle(basin.run(), backend=backend).volume,
    ]
    with StandIn().installed():
        on_device = [call("cuda") for call in calls]
    for call, found in zip(calls, on_device, strict=True):
        np.testing.assert_allclose(found, call("numpy"), rtol=1e-5)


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
        ({"issues": ["05-01"]}, None, "cannot start on 05-01"),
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
