import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

from tests.data.reading import readings_of

ISSUES = ["12-01", "04-01", "08-01"]
DAYS = pd.date_range("2000-10-01", "2003-09-30", name="date")
RANDOM = np.random.default_rng(1)
AMOUNTS = pd.Series(RANDOM.exponential(0.3, len(DAYS)), DAYS, name="precip_in")
AMOUNTS *= RANDOM.random(len(DAYS)) < 0.3
TOTALS = [
    [
        AMOUNTS[f"{year - 1}-10" : f"{year - (last == 11)}-{last}"].sum()
        for year in (2001, 2002, 2003)
    ]
    for last in (11, 3, 7)
]


def totals_of(tmp_path, values, **options):
    values.to_csv(tmp_path / "p.csv", **options)
    return readings_of(tmp_path, "p.csv", ISSUES, "precip")


def test_daily_amounts_in_a_column_for_each_station(case, caplog):
    found = readings_of(case("daily-precip-read-as-accumulated"), "precip.csv", ["04-01"], "precip")
    assert found[0, 0] == pytest.approx(25.4)
    assert "each day's or month's amounts" in caplog.text


@pytest.mark.parametrize(
    ("step", "spelling"), [("D", None), ("MS", None), ("ME", None), ("MS", "%b %Y")]
)
def test_amounts_are_summed_once_their_period_is_over(tmp_path, step, spelling):
    assert_allclose(totals_of(tmp_path, AMOUNTS.resample(step).sum(), date_format=spelling), TOTALS)


def test_a_total_ends_at_a_long_gap(tmp_path):
    found = totals_of(tmp_path, AMOUNTS.drop(pd.date_range("2002-01-01", periods=9)))
    assert np.isnan(found[:, 1]).tolist() == [False, True, True]


@pytest.mark.parametrize(("end", "start"), [("DEC", "January"), ("JUN", "July"), ("SEP", None)])
def test_totals_that_start_on_another_date(tmp_path, caplog, end, start):
    totals = AMOUNTS.groupby(DAYS.to_period(f"Y-{end}")).cumsum()
    assert_allclose(totals_of(tmp_path, totals), TOTALS, atol=AMOUNTS.iloc[0] + 1e-9)
    assert f"from zero in {start}" in caplog.text if start else not caplog.text


def test_the_start_of_a_month_does_not_bring_its_amount_forward(tmp_path):
    AMOUNTS.resample("MS").sum().to_csv(tmp_path / "p.csv", date_format="%b %Y")
    assert_allclose(readings_of(tmp_path, "p.csv::readings=start", ISSUES, "precip"), TOTALS)
