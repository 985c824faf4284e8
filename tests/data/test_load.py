import numpy as np
import pandas as pd
import pytest
import xarray as xr

from gpuens import InputError
from gpuens.data.job import load_job
from gpuens.data.load import read_records


def records_of(basin):
    return read_records(load_job(basin.job()))


def test_csv_and_parquet_give_the_same_records(basin):
    job = basin.job()
    expected = read_records(load_job(job))
    for role, table in basin.tables.items():
        job["data"][role] = path = basin.folder / f"other_{role}"
        table.to_csv(path, index=False) if len(table) > 5000 else table.to_parquet(path)
    xr.testing.assert_equal(read_records(load_job(job)), expected)


def test_units_come_from_the_suffix_or_the_job(basin):
    expected = records_of(basin)
    snow, monthly = basin.tables["station_daily"], basin.tables["monthly"]
    snow["SWE (mm)"], snow["precip_accum"] = (
        snow.pop("swe_in") * 25.4,
        snow.pop("precip_accum_in") * 2.54,
    )
    monthly["volume_af"] = monthly.pop("volume_kaf") * 1000
    with pytest.raises(InputError, match=r"'precip_accum' needs one of .* set 'precip' under"):
        records_of(basin)
    basin.data["units"] = {"precip": "cm"}
    xr.testing.assert_allclose(records_of(basin), expected)
    basin.data["units"] = {"precip": "cm", "swe": "in"}
    with pytest.raises(InputError, match="is in mm, but in is declared"):
        records_of(basin)


def test_impossible_values_are_screened_and_counted(basin, caplog):
    snow, seasonal = basin.tables["station_daily"], basin.tables["seasonal"]
    snow.loc[100:104, "swe_in"] = [96192, -2805.6, -9999, -0.4, 90]
    seasonal.loc[:1, "volume_kaf"] = [-999999, -3.5]
    records = records_of(basin)
    np.testing.assert_array_equal(records.swe[100:105, 0, 0], [np.nan] * 3 + [0, np.nan])
    np.testing.assert_array_equal(records.outcome[0].sel(year=[1996, 1997]), [np.nan, -3.5])
    assert records.attrs["screened"]["station_daily.parquet: swe_in"] == {
        "missing-value codes": 1,
        "impossible values": 3,
        "small negatives set to zero": 1,
    }
    assert "impossible values: 3" in caplog.text


def test_repeated_rows_merge_only_if_they_agree(basin):
    expected, seasonal = records_of(basin), basin.tables["seasonal"]
    basin.tables["seasonal"] = pd.concat([seasonal, seasonal[3:4]])
    xr.testing.assert_equal(records_of(basin), expected)
    basin.tables["seasonal"] = pd.concat([seasonal, seasonal[3:4].assign(volume_kaf=1.5)])
    with pytest.raises(InputError, match=r"seasonal\.csv, lines 5 and 77: .* twice.* and 1\.5"):
        records_of(basin)


def test_sites_take_the_stations_within_100_km_nearest_first(basin):
    records = records_of(basin)
    taken = [records.station.values[row[row >= 0]].tolist() for row in records.site_station.values]
    assert taken == [["S1", "S2", "S3", "S0"], ["S2", "S1", "S3"], ["S3", "S2", "S1", "S4"]]


@pytest.mark.parametrize(
    ("role", "column", "value", "message"),
    [
        ("sites", "site_id", "9361500", "'09361500' is '9361500'.*leading zeros"),
        ("sites", "latitude", -110.0, "line 2, column 'latitude': -110 is not a latitude"),
        ("monthly", "month", 13, "line 2, column 'month': '13' is not a whole number"),
        ("seasonal", "year", 996, "lines 2 and 26: the years 996 to 2020"),
    ],
)
def test_bad_records_are_explained(basin, role, column, value, message):
    basin.tables[role].loc[0, column] = value
    with pytest.raises(InputError, match=message):
        records_of(basin)
