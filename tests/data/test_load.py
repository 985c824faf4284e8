import numpy as np
import pandas as pd
import pytest
import xarray as xr

import gpuens
from gpuens import InputError
from gpuens.data.job import load_job
from gpuens.data.load import read_records
from gpuens.data.quality.flags import RULES
from tests.data.reading import records_of

WORKBOOK = "colorado/NaturalFlows1906-2020.xlsx"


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


# The agencies' own files, as they are, against other tables of the same records


def records_of_files(folder, settings=None, **files):
    data = {role: f"{folder}/{name}" for role, name in files.items()}
    data["skip_checks"] = RULES  # these tests are of reading, and the real records have faults
    return read_records(load_job({"data": data, "hindcast": settings or {}}))


@pytest.mark.slow
def test_every_real_file_is_read_whole(real_data):
    rows = {
        path.name: gpuens.check(
            f"{path}::sheet=TotalNaturalFlow" if path.suffix == ".xlsx" else path
        ).rows
        for folder in ("agency_files", "m4", "climate", "colorado")
        for path in (real_data / folder).iterdir()
    }
    assert len(rows) == 18
    known = {"powell_daily.csv": 21693, "soi.txt": 80, "pna.txt": 74, "gila.txt": 30}
    known |= {"lees_ferry_tree_ring_af.txt": 1244, WORKBOOK[9:]: 1383, "hgt_djf.nc": 65}
    assert {name: rows[name] for name in known} == known


@pytest.mark.slow
def test_snow_and_flow_files_match_the_tables(real_data):
    records = records_of_files(
        real_data,
        {"season": [4, 6]},
        daily_flow="agency_files/usgs_09361500_2005.csv",
        station_daily="agency_files/cdec_AGP_2005.csv",
    )
    assert (records.site.item(), records.year.item(), records.station.item()) == (
        "09361500",
        2005,
        "AGP",
    )
    snow = pd.read_parquet(real_data / "snow/daily.parquet", filters=[("station_id", "==", "AGP")])
    snow = snow[pd.to_datetime(snow.date).between("2004-10-01", "2005-07-21")]
    np.testing.assert_array_equal(
        records.swe.dropna("day").values.ravel(), snow.swe_in.dropna().clip(0)
    )
    natural = pd.read_csv(real_data / "rodeo/monthly_volume.csv").query(
        "site_id == 'animas_r_at_durango' and year == 2005 and 4 <= month <= 6"
    )
    np.testing.assert_allclose(records.outcome.item(), natural.volume_kaf.sum(), rtol=0.01)


@pytest.mark.slow
@pytest.mark.parametrize("kind", [("Total", "Total"), ("Intervening", "Interv")])
def test_the_workbooks_months_sum_to_its_own_water_years(real_data, kind):
    summed, stated = (
        records_of_files(real_data, {"season": [10, 9]}, seasonal=f"{WORKBOOK}::sheet={sheet}")
        for sheet in (f"{kind[0]}NaturalFlow", f"AnnualWY{kind[1]}NaturalFlow")
    )
    assert dict(summed.outcome.sizes) == {"site": 29, "year": 115}
    assert summed.attrs["units"] == stated.attrs["units"] == "af"
    np.testing.assert_allclose(summed.outcome, stated.outcome, rtol=1e-9, atol=1e-6)


def test_two_digit_years_from_1963_and_a_chosen_column(real_data):
    file = "colorado/powell_daily.csv::column=Unregulated Inflow (cfs)::id=powell"
    outcome = records_of_files(real_data, seasonal=file).outcome.sel(site="powell")
    table = pd.read_csv(real_data / file.partition("::")[0], dtype=str)
    for year in (1965, 2011):
        days = table[table.Date.str.fullmatch(rf"\d+-(Apr|May|Jun|Jul)-{year % 100}", na=False)]
        expected = days["Unregulated Inflow*** (cfs)"].astype(float).sum() * 86400 / 43560e3
        np.testing.assert_allclose(outcome.sel(year=year), expected)
