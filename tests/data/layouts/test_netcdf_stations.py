import numpy as np
import pandas as pd
import pytest
import xarray as xr
from numpy.testing import assert_allclose

import gpuens
from tests.data.reading import readings_of, stations_of


@pytest.fixture
def snow():
    """Two courses, whose surveys are among empty days."""
    time = pd.date_range("2000-10-01", "2003-09-30")
    snw = np.full((2, len(time)), np.nan, np.float32)
    snw[:, (time.month == 3) & (time.day == 29)] = [[254, 127, 508], [50, 60, 70]]
    axes = "station_id", "time"
    return xr.Dataset(
        {
            "snw": (axes, snw, {"units": "kg m**-2"}),
            "snd": (axes, snw / 300, {"units": "m"}),
            "qc_flag_snw": (axes, np.full(snw.shape, b"", "S1")),
            "lat": ("station_id", [51.0, 60.0]),
            "lon": ("station_id", [-116.0, -130.0]),
        },
        {"station_id": ["ALE-1", "YT-2"], "time": time},
    )


def test_flow_in_a_job_and_as_observations(case, scored):
    folder = case("station-netcdf-message")
    observed = gpuens.check(folder / "job.toml")["observed"].sel(site="08ZZ901", year=2001)
    assert observed == pytest.approx(85.46, abs=0.005)
    assert gpuens.check(folder / "gauges.nc").sel(column="Flow")["unit"] == "m3/s"
    (folder / "forecasts.csv").write_text("site_id,issue_date,volume_kaf\n08ZZ901,2001-04-01,80\n")
    assert scored("gauges.nc") == (1, pytest.approx(5.46, abs=0.005))


@pytest.mark.parametrize("form", ["as it is", "time first", "in metres", "classic", "one station"])
def test_snow(tmp_path, snow, form):
    if form == "in metres":
        snow["snw"] = (snow["snw"] / 1000).assign_attrs(units="m")
    snow = {"time first": snow.transpose(), "one station": snow.isel(station_id=0)}.get(form, snow)
    snow.to_netcdf(tmp_path / "s.nc", format="NETCDF3_CLASSIC" if form == "classic" else "NETCDF4")
    assert_allclose(readings_of(tmp_path, "s.nc", ["04-01"]), [[10, 5, 20]], rtol=1e-6)


def test_positions_come_from_the_same_file(tmp_path, snow):
    snow.to_netcdf(tmp_path / "s.nc")
    (tmp_path / "sites.csv").write_text("site_id,latitude,longitude\nBow,51.2,-115.6\n")
    data = {"sites": f"{tmp_path}/sites.csv", "stations": f"{tmp_path}/s.nc"}
    assert stations_of(tmp_path, "s.nc", data)[0]["station"].item() == "ALE-1"


def test_daily_precipitation_is_accumulated(tmp_path, snow):
    days = np.arange(snow.sizes["time"]) % 365
    snow["prcp"] = ("time", "station_id"), 2.54 * np.c_[days % 2, days % 2], {"units": "mm d-1"}
    snow.to_netcdf(tmp_path / "s.nc")
    assert_allclose(readings_of(tmp_path, "s.nc", ["04-01"], "precip"), [[9.1] * 3])


def test_a_grid_is_not_a_table(tmp_path, snow):
    grid = snow["snw"][0].drop_vars("station_id").expand_dims(lat=[50.0], lon=[240.0])
    grid.to_netcdf(tmp_path / "s.nc")
    with pytest.raises(gpuens.InputError, match=r"gridded field, which only a job's \[climate\]"):
        stations_of(tmp_path, "s.nc")


def test_volumes_on_an_axis_of_years(tmp_path):
    volume = ("year", "Station_ID"), [[5.0], [7.0]], {"units": "m3"}
    xr.Dataset({"Volume": volume}, {"year": [2001, 2002], "Station_ID": [b"05BB001"]}).to_netcdf(
        tmp_path / "v.nc"
    )
    observed = gpuens.check({"data": {"seasonal": f"{tmp_path}/v.nc"}})["observed"]
    assert observed.to_series().to_dict() == {("05BB001", 2001): 5, ("05BB001", 2002): 7}
