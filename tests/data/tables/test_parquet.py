"""Long Parquet tables, whose columns are decoded a block at a time."""

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.parquet as pq
import pytest
import xarray as xr

from gpuens import InputError
from gpuens.data.files import TableSource
from gpuens.data.job import load_job
from gpuens.data.load import read_records
from gpuens.data.quality.screen import Screen
from gpuens.data.tables import table
from gpuens.data.tables.read import read_table

DAYS = pd.date_range("2001-01-01", periods=10)


@pytest.fixture(autouse=True)
def small_blocks(monkeypatch):
    monkeypatch.setattr(table, "BLOCK_ROWS", 4)


@pytest.fixture
def snow():
    swe = np.arange(30.0)
    swe[[3, 14, 25]] = np.nan, -99.9, 500
    stations = np.repeat(["c", "a", "b"], 10)
    return pd.DataFrame({"station_id": stations, "date": np.tile(DAYS.date, 3), "swe_in": swe})


def records_with(folder, snow, name="snow.parquet"):
    (folder / "flow.csv").write_text("site_id,year,volume_kaf\nriver,2001,5\n")
    if name.endswith("csv"):
        snow.to_csv(folder / name, index=False)
    elif snow is not None:
        snow.to_parquet(folder / name, row_group_size=7)
    data = {"seasonal": folder / "flow.csv", "station_daily": folder / name}
    return read_records(load_job({"data": data}))


@pytest.mark.parametrize(
    "saved",
    [
        lambda snow: snow,
        lambda snow: snow.sample(frac=1, random_state=0),
        lambda snow: pd.concat([snow, snow[5:9]]),
        lambda snow: snow.assign(date=pd.to_datetime(snow["date"]) + pd.Timedelta("23h")),
        lambda snow: snow.assign(date=pd.to_datetime(snow["date"]).dt.tz_localize("Asia/Tokyo")),
        lambda snow: snow.set_index(pd.DatetimeIndex(snow["date"].to_numpy())).drop(columns="date"),
        lambda snow: snow.astype({"station_id": "category", "swe_in": np.float32}),
        lambda snow: snow.astype("string"),
        lambda snow: snow.assign(box=[{"x": 1.0, "y": 2.0}] * 30, flags=[["a"]] * 30),
    ],
)
def test_parquet_gives_the_records_that_text_does(tmp_path, snow, saved):
    records = records_with(tmp_path, saved(snow))
    xr.testing.assert_equal(records, records_with(tmp_path, snow, "snow.csv"))
    counts = records.attrs["screened"]["snow.parquet: swe_in"]
    assert (counts["missing-value codes"], records["swe"].sel(station="c").max()) == (1, 9)


@pytest.mark.parametrize(
    ("column", "value", "message"),
    [
        ("date", None, "row 18, column 'date': the date is missing"),
        ("station_id", None, "row 18, column 'station_id': the ID is missing"),
        ("station_id", "c", "rows 8 and 18: the same record twice, with 'swe_in' as 7 and 17"),
    ],
)
def test_a_fault_in_a_later_block_names_its_row(tmp_path, snow, column, value, message):
    snow.loc[17, column] = value
    with pytest.raises(InputError, match=message):
        records_with(tmp_path, snow)


@pytest.mark.parametrize("position", range(4))
def test_damage_is_found_in_any_column_even_one_that_is_not_used(tmp_path, snow, position):
    snow.assign(unused=1.5).to_parquet(path := tmp_path / "snow.parquet")
    start = pq.read_metadata(path).row_group(0).column(position).data_page_offset
    content = path.read_bytes()
    path.write_bytes(content[:start] + b"\xff" * 8 + content[start + 8 :])
    with pytest.raises(InputError, match="damaged Parquet"):
        records_with(tmp_path, None)


@pytest.mark.parametrize(("last", "first"), [(60.0, np.nan), (70.0, 99.9)])
def test_a_positive_code_is_judged_by_the_whole_column(tmp_path, last, first):
    pq.write_table(pa.table({"a": [99.9, *range(9), last]}), path := tmp_path / "t.parquet")
    values = Screen().values(read_table(TableSource(path), (), is_long=True), "a")
    np.testing.assert_equal(values[0], first)


def test_more_places_than_fit_in_16_bits_keep_their_ids(tmp_path):
    names = [f"s{number}" for number in range(33_000)]
    pq.write_table(pa.table({"id": names}), path := tmp_path / "t.parquet", row_group_size=20_000)
    long = read_table(TableSource(path), (), is_long=True)
    np.testing.assert_array_equal(long.positions("id", names), range(len(names)))


def test_a_table_with_a_column_for_each_station_is_decoded_at_once(tmp_path):
    pq.write_table(pa.table({f"s{n}": [1.0] for n in range(40)}), path := tmp_path / "t.parquet")
    assert isinstance(read_table(TableSource(path), (), is_long=True).cells, pd.DataFrame)
