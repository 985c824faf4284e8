import numpy as np
import pytest

from gpuens.data.quality.screen import Screen
from tests.data.reading import records_of, table_of


def test_codes_are_found_before_the_unit_is_converted_and_limits_apply_after(tmp_path):
    table, screen = table_of(tmp_path, "year,a\n2001,-999\n2002,40\n2003,60\n"), Screen()
    values = screen.values(table, "a", factor=0.5, minimum=-1000, maximum=25)
    np.testing.assert_array_equal(values, [np.nan, 20, np.nan])
    assert screen.counts == {"t.csv: a": {"missing-value codes": 1, "impossible values": 1}}


def test_impossible_values_are_screened_and_counted(basin, caplog):
    snow, seasonal = basin.tables["station_daily"], basin.tables["seasonal"]
    snow.loc[100:104, "swe_in"] = [96192, -2805.6, -9999, 90, 90]
    snow.loc[2, "swe_in"] = -0.4
    seasonal.loc[:1, "volume_kaf"] = [-999999, -3.5]
    records = records_of(basin)
    assert not np.isfinite(records.swe[100:105, 0, 0]).any()
    assert records.swe[2, 0, 0] == 0
    assert records.swe[105, 0, 0] == snow.swe_in[105]
    np.testing.assert_array_equal(records.outcome[0].sel(year=[1996, 1997]), [np.nan, -3.5])
    assert records.attrs["screened"]["station_daily.parquet: swe_in"] == {
        "missing-value codes": 1,
        "impossible values": 2,
        "small negatives set to zero": 1,
    }
    assert "impossible values: 2" in caplog.text


@pytest.mark.parametrize(("others", "expected"), [(2.5, np.nan), (130.0, 99.99)])
def test_99_99_is_a_code_only_where_it_cannot_be_true(basin, read, others, expected):
    rows = f"beta,2001,{others}\nbeta,2002,99.99\nbeta,2003,-3\n"
    (basin.folder / "other.csv").write_text("site,year,volume_kaf\n" + rows)
    for name, wanted in {"other.csv": expected, "other.csv::missing=x|99.990": np.nan}.items():
        np.testing.assert_equal(
            read(seasonal=name).outcome.sel(site="beta").values, [others, wanted, -3]
        )
