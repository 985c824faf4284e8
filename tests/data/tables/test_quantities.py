import pandas as pd
import pytest

from gpuens.errors import InputError
from tests.data.reading import volumes_of

ROWS = "".join(f"{month:%F},1\n" for month in pd.date_range("2001-04", periods=4, freq="MS"))


@pytest.mark.parametrize(
    "header",
    [
        "Storage (af)",
        "powell_storage_kaf",
        "stage_ft",
        "Water level (m)",
        "temp_c",
        "peak_flow_cfs",
    ],
)
def test_other_quantities_are_not_summed(tmp_path, header):
    with pytest.raises(InputError, match="cannot be summed as flow"):
        volumes_of(tmp_path, f"date,{header}\n{ROWS}")


@pytest.mark.parametrize("header", ["Stage Creek (kaf)", "Inflow to storage (kaf)"])
def test_a_flow_may_have_such_a_word_in_its_name(tmp_path, header):
    assert volumes_of(tmp_path, f"date,{header}\n{ROWS}") == {("", 2001): 4}


def test_a_declared_unit_does_not_make_a_level_a_flow(basin, read):
    levels = basin.tables["daily_flow"].rename(columns={"flow_cfs": "value"})
    levels = levels[levels.site_id == "beta"].drop(columns="site_id").assign(parameter="Level")
    levels.to_csv(basin.folder / "gauge.csv", index=False)
    with pytest.raises(InputError, match="holds water levels"):
        read(daily_flow="gauge.csv::id=beta", units={"daily_flow": "cfs"})


def test_a_yearly_level_may_be_forecast(tmp_path):
    assert volumes_of(tmp_path, "year,level_ft\n2001,3500\n") == {("", 2001): 3500}
