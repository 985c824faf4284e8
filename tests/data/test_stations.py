import pandas as pd
import pytest
import xarray as xr

from gpuens import InputError


def test_agency_files_one_to_a_station(basin, read):
    (folder := basin.folder / "snow").mkdir()
    snow = basin.tables["station_daily"].set_index("date")
    each = {name: rows.drop(columns="station_id") for name, rows in snow.groupby("station_id")}
    each["S0"].set_axis(["WTEQ_DAILY", "PREC_DAILY"], axis=1).to_csv(folder / "S0.csv")
    names = [
        f"{what} (mm) Start of Day Values"
        for what in ("Snow Water Equivalent", "Precipitation Accumulation")
    ]
    report = (
        (each["S1"] * 25.4)
        .set_axis(names, axis=1)
        .assign(**{"Change In Snow Water Equivalent (in)": 9})
    )
    (folder / "report.csv").write_text(
        "#\n" * 300 + "# A Pass (1)\n# Utah SNOTEL Site\n" + report.to_csv()
    )
    pair = [
        (each[f"S{n}"] * 25.4).set_axis([f"A Lake (S{n}) {name}" for name in names], axis=1)
        for n in (2, 3)
    ]
    pd.concat(pair, axis=1).to_csv(folder / "pair.csv")
    raw, revised = (
        each["S4"].swe_in.mask(lambda s: s.index.day == 2, 50),
        each["S4"].swe_in.mask(lambda s: s.index.day > 9, -9999),
    )
    sensors = pd.concat({3: raw, 82: revised, 2: each["S4"].precip_accum_in}, names=["SENSOR_NUM"])
    sensors.rename("value").reset_index().assign(stationId="S4", units="INCHES").to_csv(
        folder / "cdec.csv", index=False
    )
    basin.tables["stations"].replace("S1", "1:UT:SNTL").to_csv(
        basin.folder / "list.csv", index=False
    )
    found = read(station_daily="snow/*.csv", stations="list.csv")
    found = found.assign_coords(station=found.indexes["station"].str.replace("1", "S1")).sortby(
        "station"
    )
    xr.testing.assert_allclose(found[["swe", "precip"]], read()[["swe", "precip"]])


def test_a_column_for_each_station(basin, read):
    across = basin.tables["station_daily"].pivot(
        index="date", columns="station_id", values="swe_in"
    )
    for name in ("swe.csv", "snow.csv"):
        across.to_csv(basin.folder / name)
    xr.testing.assert_equal(read({"swe": "in"}, station_daily="swe.csv").swe, read().swe)
    with pytest.raises(InputError, match="put swe or precip in the file's name"):
        read({"swe": "in"}, station_daily="snow.csv")


def test_snow_depth_is_not_taken_for_its_water(basin, read, caplog):
    snow = basin.tables["station_daily"]
    one = snow[snow.station_id == "S0"].set_index("date").swe_in
    one.rename("Snow Depth (in)").to_csv(basin.folder / "swe.csv")
    with pytest.raises(InputError, match="is the depth of snow"):
        read(station_daily="swe.csv")
    settling = snow.assign(swe_in=snow.swe_in + 20 - snow.date.dt.day % 5 * 0.9)
    settling.to_csv(basin.folder / "swe.csv", index=False)
    read()
    assert "as the depth of snow does" not in caplog.text
    read(station_daily="swe.csv")
    assert "as the depth of snow does" in caplog.text
