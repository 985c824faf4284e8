import numpy as np
import pandas as pd
import pytest
import xarray as xr

import gpuens
from gpuens.data.job import load_job
from gpuens.data.load import read_records
from gpuens.predictors.issue_dates import inputs_as_of_issues
from tests.basins import assert_same_bits, each_method_and_validation
from tests.products.diagnostics.fields import YEARS, noise_field, planted, write_volumes

ISSUES = ["10-01", "12-31", "01-01", "04-01"]


def job_of(folder, file, issues=ISSUES, **climate):
    if not (folder / "flow.csv").exists():
        write_volumes(folder / "flow.csv", {"a": YEARS - 1900.0, "b": YEARS % 7 + 1.0})
    return {
        "data": {"seasonal": folder / "flow.csv"},
        "hindcast": {"issues": issues, "members": 200},
        "climate": {"ocean": {"file": f"{folder}/{file}", **climate}},
    }


def known_in_2000(job):
    job = load_job(job)
    return inputs_as_of_issues(read_records(job), job).direct[0, :, 0, 2000 - YEARS[0]].tolist()


def stamp(year, month):
    return year + month / 100


def test_an_index_is_known_only_once_its_last_month_has_ended(tmp_path):
    years, initials = range(1979, 2021), "DJFMAMJJASONDJ"
    rows = "".join(
        f"{y} " + " ".join(f"{stamp(y, m):.2f}" for m in range(1, 13)) + "\n" for y in years
    )
    (tmp_path / "psl.txt").write_text(f" 1979 2020\n{rows}  -99.9\n An index, from somewhere\n")
    assert known_in_2000(job_of(tmp_path, "psl.txt")) == [1999.09, 1999.11, 1999.12, 2000.03]
    assert known_in_2000(job_of(tmp_path, "psl.txt", lag=2, periods=3))[1] == pytest.approx(1999.08)
    # Each season's value is its middle month, so December's is not known until February.
    rows = "".join(
        f"{initials[m - 1 : m + 2]} {y} 1 {stamp(y, m)}\n" for y in years for m in range(1, 13)
    )
    (tmp_path / "oni.txt").write_text("SEAS YR TOTAL ANOM\n" + rows)
    assert known_in_2000(job_of(tmp_path, "oni.txt")) == [1999.08, 1999.10, 1999.11, 2000.02]


def test_a_winter_mean_is_known_from_its_bounds_or_a_setting(tmp_path):
    years = np.arange(1979, 2021)
    axes = {"time": pd.to_datetime([f"{year}-01-15" for year in years]), "lat": [0.0], "lon": [0.0]}
    field = xr.DataArray(years[:, None, None] * 1.0, axes, name="z").to_dataset()
    field.to_netcdf(tmp_path / "bare.nc")
    field["ends"] = (
        ("time", "side"),
        np.array([(f"{y - 1}-11-01", f"{y}-04-01") for y in years], "M8[ns]"),
    )
    field.time.attrs["bounds"], field.time.encoding["units"] = "ends", "days since 1900-1-1"
    field.to_netcdf(tmp_path / "bounded.nc")
    for name in ("bounded.nc", "bare.nc::last_month=3"):
        job = job_of(tmp_path, name, ["03-31", "04-01"], box=[-1, 1, -1, 1])
        assert known_in_2000(job) == [1999, 2000]
    with pytest.raises(
        gpuens.InputError, match="does not say when each is known. Add ::last_month"
    ):
        known_in_2000(job_of(tmp_path, "bare.nc", box=[-1, 1, -1, 1]))


@pytest.mark.parametrize("box", [[170, 195, 30, 45], [170, -165, 30, 45], [-190, -165, 30, 45]])
@pytest.mark.parametrize("is_signed", [False, True])
def test_a_box_across_the_date_line_in_either_convention(tmp_path, box, is_signed):
    field = noise_field()
    cells = field.sel(time="2000-03-01", lat=slice(45, 30), lon=slice(170, 195))
    expected = cells.weighted(np.cos(np.radians(cells.lat))).mean()
    if is_signed:
        field = field.assign_coords(lon=(field.lon + 180) % 360 - 180).sortby("lon")
    field.transpose("lon", "time", "lat").to_netcdf(tmp_path / "sst.nc")
    assert known_in_2000(job_of(tmp_path, "sst.nc", box=box))[-1] == pytest.approx(expected)


def test_a_daily_field_with_levels_is_averaged_by_month(tmp_path):
    days = pd.date_range("1999-01-01", "2000-03-10")
    axes = {"time": days, "level": [850, 500], "latitude": [40.0], "longitude": [-5.0, 5.0]}
    values = np.ones((1, 2, 1, 2)) * days.day.to_numpy()[:, None, None, None]
    xr.DataArray(values, axes, name="z").to_netcdf(tmp_path / "z.nc")
    found = known_in_2000(job_of(tmp_path, "z.nc::level=500", box=[350, 10, 30, 50]))
    np.testing.assert_equal(found, [15.5, 15.5, 16, np.nan])
    with pytest.raises(gpuens.InputError, match="has the levels 850, 500. Add ::level=850"):
        known_in_2000(job_of(tmp_path, "z.nc", box=[350, 10, 30, 50]))
    with pytest.raises(gpuens.InputError, match="no cell with data.* from 355 to 5°E"):
        known_in_2000(job_of(tmp_path, "z.nc::level=500", box=[10, 350, 30, 50]))


def skill(job, **options):
    """Against the same folds' climatology."""
    ours, plain = (
        gpuens.hindcast(job, **options, method=name) for name in ("blend", "climatology")
    )
    return 1 - gpuens.verify(ours).crps[-1].item() / gpuens.verify(plain).crps[-1].item(), ours


@pytest.mark.slow
def test_on_pure_noise_skill_is_about_zero(tmp_path):
    noise_field().to_netcdf(tmp_path / "sst.nc")
    random = np.random.default_rng(2)
    write_volumes(tmp_path / "flow.csv", {f"s{n}": random.gamma(9, 10, 40) for n in range(100)})
    gain, archive = skill(job_of(tmp_path, "sst.nc", ["01-01"], search=True))
    assert -0.03 < gain < 0.005
    assert 0 < archive.box.notnull().mean() < 0.15


def test_a_real_signal_is_found_but_not_before_it_happens(tmp_path):
    planted(tmp_path)
    job = job_of(tmp_path, "sst.nc", ["12-31", "01-01"], search=[150, -140, 10, 60])
    archive = gpuens.hindcast(job).sel(site="follower")
    error = abs(archive.point - archive.observed).mean("year")
    assert error[1] < 0.45 * error[0]
    assert (archive.box.sel(issue="01-01", searched="ocean") == [172.5, 192.5, 32.5, 42.5]).all()


@each_method_and_validation(["blend", "knn", "pcr"])
def test_the_box_is_picked_without_the_held_out_year(tmp_path, method, validation):
    _, flow = planted(tmp_path)
    job = job_of(tmp_path, "sst.nc", ["01-01"], search=True)
    job["hindcast"] |= {"years": [2012, 2012], "validation": validation, "repeats": 2}
    before = gpuens.hindcast(job, method=method)
    volumes = pd.read_csv(flow, index_col=0)
    volumes.loc[2012] = 1e4
    volumes.iloc[:, :1].assign(**{"a (kaf)": volumes.index % 5}).to_csv(flow)
    after = gpuens.hindcast(job, method=method)
    for name in ("volume", "box"):
        assert_same_bits(before[name].sel(site="follower"), after[name].sel(site="follower"))


def test_an_autumn_forecast_needs_only_climate(tmp_path):
    noise_field().sel(time=slice("2019-10-01")).to_netcdf(tmp_path / "sst.nc")
    job = job_of(tmp_path, "sst.nc", ["10-01", "11-01", "12-01"], box=[170, 195, 30, 45])
    assert gpuens.forecast(job, 2020).issue.values.tolist() == ["10-01", "11-01"]


@pytest.mark.parametrize(
    ("file", "row", "position"),
    [
        ("oni.txt", "  JFM 2000", 3),
        ("pdo.txt", "2000", 3),
        ("pna.txt", "2000", 3),
        ("soi.txt", "2000", 3),
        ("nino_regions_sst.txt", "2000   3", 9),
        ("nino_regions_sst.txt::column=NINO4 ANOM", "2000   3", 7),
    ],
)
def test_noaas_files_as_published(tmp_path, real_data, file, row, position):
    (tmp_path / "climate").symlink_to(real_data / "climate")
    lines = (real_data / "climate" / file.partition("::")[0]).read_text().splitlines()
    expected = float([line for line in lines if line.startswith(row)][-1].split()[position])
    assert known_in_2000(job_of(tmp_path, f"climate/{file}"))[-1] == expected
