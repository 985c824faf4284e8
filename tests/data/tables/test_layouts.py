"""The same records in the shapes that people keep them in."""

import gzip
from datetime import date

import numpy as np
import openpyxl
import pandas as pd
import pytest
import xarray as xr
import xlwt

from gpuens import InputError
from gpuens.data.job import load_job
from gpuens.data.load import read_records
from tests.basins import AMERICAN_FORK

KAF_A_CFS_DAY = 86400 / 43560 / 1000


@pytest.fixture
def read(basin):
    """The records, with these files in place of the basin's own."""
    job = basin.job()

    def records(units=None, **files):
        data = job["data"] | {r: f and f"{basin.folder}/{f}" for r, f in files.items()}
        return read_records(load_job({"data": data | {"units": units or {}}}))

    return records


def seasonal_layouts(table):
    across = table.pivot(index="year", columns="site_id", values="volume_kaf")
    in_af = (across * 1000).round()
    return {
        "sites across": across.add_suffix(" (kaf)").to_csv(),
        "a row of units": in_af.to_csv().replace("\n", "\n,ac-ft,ac-ft,ac-ft\n", 1),
        "years across": across.T.add_prefix("WY ").assign(Units="kaf").to_csv(),
        "value and unit": table.assign(unit="kaf").rename(columns={"volume_kaf": "Value"}).to_csv(),
        "a multiple": table.to_csv(index=False).replace("volume_kaf", "Runoff (1000 acre-feet)"),
        "spaces": table.to_string(index=False),
        "notes": "Site,Animas\n\n"
        + table.to_csv(index=False)
        + "Total,,9\n\n* Provisional, 2020, a, b\n",
        "joined files": table[:9].to_csv(index=False) + table[9:].to_csv(index=False),
        "subtotals": table.to_csv(index=False).replace("beta,1996", "09361500,Mean,5\nbeta,1996"),
    }


@pytest.mark.parametrize(
    "layout", seasonal_layouts(pd.DataFrame({"site_id": ["a"], "year": 1, "volume_kaf": 1}))
)
def test_seasonal_volumes(basin, read, layout):
    (basin.folder / "other.txt").write_text(seasonal_layouts(basin.tables["seasonal"])[layout])
    found, expected = read(seasonal="other.txt"), read()
    factor = 1000 if layout == "a row of units" else 1
    assert found.attrs["units"] == ("af" if factor > 1 else "kaf")
    xr.testing.assert_allclose(found.outcome / factor, expected.outcome)


@pytest.mark.parametrize("layout", ["calendar", "water year", "dates", "names", "mean cfs"])
def test_monthly_volumes(basin, read, layout):
    table = basin.tables["monthly"]
    days = pd.to_datetime(table[["year", "month"]].assign(day=1))
    names = days.dt.strftime("%b")
    if layout in ("calendar", "water year"):
        order = np.roll(
            pd.date_range("2001", periods=12, freq="MS").strftime("%b"), 3 * (layout != "calendar")
        )
        table = table.assign(
            month=names, year=table.year + (table.month >= 10) * (layout != "calendar")
        )
        table = table.pivot(index=["site_id", "year"], columns="month", values="volume_kaf")[order]
        table = table.assign(Total=table.sum(axis=1)).reset_index()
    elif layout == "names":
        table = table.assign(month=days.dt.month_name())
    else:
        table = table.drop(columns=["year", "month"]).assign(Date=days + pd.offsets.MonthEnd())
    if layout == "mean cfs":
        table["flow_cfs"] = table.pop("volume_kaf") / KAF_A_CFS_DAY / days.dt.days_in_month
    table.to_csv(basin.folder / "other.csv", index=False)
    units = {} if layout == "mean cfs" else {"monthly": "kaf"}
    found, expected = read(units, monthly="other.csv", seasonal=None), read()
    xr.testing.assert_allclose(found.monthly, expected.monthly)
    xr.testing.assert_allclose(found.outcome, expected.outcome)


def test_days_sum_to_a_season_with_both_its_ends_in_every_year(basin, read):
    days = pd.date_range("2003-10-01", "2007-09-30")
    flow = pd.Series(1000.0, days.rename("date"), name="flow_cfs")
    flow[~days.month.isin([4, 5, 6, 7])] = 1e6
    flow["2004-04-01"] = flow["2004-07-31"] = 2000
    flow["2006-05-10":"2006-05-12"] = np.nan
    flow = flow.drop(pd.date_range("2005-05-10", periods=4))
    flow.to_csv(basin.folder / "beta.csv")
    outcome = read(seasonal="beta.csv").outcome.sel(site="beta")
    np.testing.assert_allclose(outcome / KAF_A_CFS_DAY, [124e3, np.nan, 122e3, 122e3])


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


def test_usgs_rdb_with_several_gauges(basin, read):
    blocks = []
    for number, (site, rows) in enumerate(basin.tables["daily_flow"].groupby("site_id")):
        lines = [
            f"USGS\t{site}\t{row.date:%Y-%m-%d}\t{row.flow_cfs}\tA" for row in rows.itertuples()
        ]
        lines[3] = lines[3].rsplit("\t", 2)[0] + "\tIce\tP"
        header = f"agency_cd\tsite_no\tdatetime\t1{number}_00060_00003\t1{number}_00060_00003_cd"
        blocks += [f"# Data for site {site}", "#", header, "5s\t15s\t20d\t14n\t10s", *lines]
    (basin.folder / "dv.rdb").write_text("\n".join(blocks))
    expected = read().daily_flow
    expected[3, :, 0] = np.nan
    xr.testing.assert_equal(read(daily_flow="dv.rdb").daily_flow, expected)


def test_workbooks_keep_a_gauges_zero_and_say_which_sheet(basin, read):
    book = openpyxl.Workbook()
    book.active.append(["Read me"])
    sheet = book.create_sheet("Runoff")
    for row in (["Runoff"], [], [None, "Gauge", "WY", "Volume (kaf)"]):
        sheet.append(row)
    for site, year, volume in basin.tables["seasonal"].itertuples(False):
        sheet.append([None, int(site) if site.isdecimal() else site, year, volume])
        sheet.cell(sheet.max_row, 2).number_format = "00000000"
    sheet["G9"] = "a remark"
    book.save(basin.folder / "book.xlsx")
    xr.testing.assert_equal(read(seasonal="book.xlsx").outcome, read().outcome)
    book.copy_worksheet(sheet)["D5"] = "12x"
    book.save(basin.folder / "book.xlsx")
    with pytest.raises(InputError, match="Runoff, Runoff Copy. Add ::sheet=Runoff to"):
        read(seasonal="book.xlsx")
    with pytest.raises(InputError, match=r"sheet 'Runoff Copy', row 5, column 'Volume \(kaf\)'"):
        read(seasonal="book.xlsx::sheet=Runoff Copy")


def test_an_old_workbook_with_dates(basin, read):
    book = xlwt.Workbook()
    sheet, as_date = book.add_sheet("Flow"), xlwt.easyxf(num_format_str="M/D/YY")
    rows = [("Date", "beta (kaf)"), *((date(2005, month, 1), month / 2) for month in range(4, 8))]
    for number, (when, value) in enumerate(rows):
        sheet.write(number, 0, when, as_date)
        sheet.write(number, 1, value)
    sheet.write(0, 2, "gamma (kaf)")
    book.save(basin.folder / "old.xls")
    assert read(seasonal="old.xls").outcome.sel(site="beta").item() == 11


@pytest.mark.parametrize("layout", ["turned over", "a variable a row", "gzip", "row numbers"])
def test_a_table_of_predictors(tmp_path, layout):
    table = pd.read_csv(AMERICAN_FORK, comment="#", index_col=0)
    content = {
        "turned over": table.T.rename_axis("Year").to_csv(),
        "a variable a row": table.reset_index().melt(table.index.name).to_csv(index=False),
        "gzip": table.to_csv(),
        "row numbers": table.reset_index().to_csv(index_label="Unnamed: 0"),
    }[layout].encode()
    (tmp_path / AMERICAN_FORK.name).write_bytes(
        gzip.compress(content) if layout == "gzip" else content
    )
    found, expected = (
        read_records(load_job(folder / AMERICAN_FORK.name, data={"target": "flow_apr_sep"}))
        for folder in (tmp_path, AMERICAN_FORK.parent)
    )
    xr.testing.assert_equal(found, expected)


@pytest.mark.parametrize(
    ("content", "message"),
    [
        ("site,year,volume_kaf\nbeta,2001,1\nbeta,20O2,2\n", "line 3, column 'year': '20O2'"),
        ("site,year,volume_kaf\nbeta,2001,1\nbeta,,2\n", "line 3, column 'year'"),
        ("site,year,volume_kaf\nbeta,01,1\n", "not a year in full"),
        ("site,year,Volume (billion m3)\nbeta,2001,1\n", "no column 'volume_kaf'"),
        ("year,beta,gamma\n2001,1,2\n", "'beta' needs one of the units"),
        ("year,volume_kaf\n2001,1\n", "none of the job's sites.*::id=SITE"),
        (
            "site year volume_kaf\nbeta 2001 1.5\nbeta 1.25\nbeta 2003 2\n",
            "line 3: a value is missing",
        ),
        (
            "site,year,volume_kaf\nbeta,2001,1\nyear,site,volume_kaf\n2002,beta,2\n",
            "line 3: a second",
        ),
    ],
)
def test_what_could_be_misread_is_refused(basin, read, content, message):
    (basin.folder / "other.csv").write_text(content)
    with pytest.raises(InputError, match=message):
        read(seasonal="other.csv")


@pytest.mark.parametrize(("others", "expected"), [(2.5, np.nan), (130.0, 99.99)])
def test_99_99_is_a_code_only_where_it_cannot_be_true(basin, read, others, expected):
    rows = f"beta,2001,{others}\nbeta,2002,99.99\nbeta,2003,-3\n"
    (basin.folder / "other.csv").write_text("site,year,volume_kaf\n" + rows)
    for name, wanted in {"other.csv": expected, "other.csv::missing=x|99.990": np.nan}.items():
        np.testing.assert_equal(
            read(seasonal=name).outcome.sel(site="beta").values, [others, wanted, -3]
        )
