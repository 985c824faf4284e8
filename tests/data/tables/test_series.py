"""The same records in the shapes that people keep them in."""

import numpy as np
import pandas as pd
import pytest
import xarray as xr

from gpuens import InputError

KAF_A_CFS_DAY = 86400 / 43560 / 1000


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


@pytest.mark.parametrize(
    ("content", "message"),
    [
        ("site,year,volume_kaf\nbeta,2001,1\nbeta,20O2,2\n", "line 3, column 'year': '20O2'"),
        ("site,year,volume_kaf\nbeta,2001,1\nbeta,,2\n", "line 3, column 'year'"),
        ("site,year,volume_kaf\nbeta,01,1\n", "not a year in full"),
        ("site,year,Volume (billion m3)\nbeta,2001,1\n", "no column 'volume_kaf'"),
        ("year,beta,gamma\n2001,1,2\n", "'beta' needs one of the units"),
        ("year,volume_kaf\n2001,1\n", "none of the job's sites.*::id=09361500"),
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
