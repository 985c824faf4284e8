"""Nothing that a forecaster could not have known may change a single bit of a forecast."""

import numpy as np
import pandas as pd
import pytest

import gpuens
from tests.basins import (
    AMERICAN_FORK,
    METHODS,
    TABLE_METHODS,
    Basin,
    assert_same_bits,
    each_method_and_validation,
    water_years,
)

YEAR = 2016


def scramble(basin, first, last):
    """Change every record that holds a day from `first` to `last`."""
    random = np.random.default_rng(1)
    monthly, seasonal = basin.tables["monthly"], basin.tables["seasonal"]
    dates = {
        "station_daily": basin.tables["station_daily"].date,
        "daily_flow": basin.tables["daily_flow"].date,
        "monthly": pd.to_datetime(monthly[["year", "month"]].assign(day=1)) + pd.offsets.MonthEnd(),
        "seasonal": pd.to_datetime(seasonal.year.astype(str) + "-07-31"),
    }
    for role, date in dates.items():
        table, rows = basin.tables[role], date.between(first, last)
        for column in table.select_dtypes(float):
            factor = random.choice([0.1, 3, 40, -1, np.nan], rows.sum())
            table.loc[rows, column] *= np.nan_to_num(factor) if role == "seasonal" else factor


@each_method_and_validation(METHODS)
def test_the_outcome_and_all_from_the_issue_date_on_are_unseen(tmp_path, method, validation):
    settings = {"method": method, "validation": validation, "years": [YEAR - 1, YEAR]}
    before = Basin(tmp_path).run(settings=settings)
    for issue in before.issue.values:
        basin = Basin(tmp_path)
        scramble(basin, f"{YEAR}-{issue}", f"{YEAR}-09-30")
        after = basin.run(settings=settings)
        for name in ("volume", "point", "training_size"):
            assert_same_bits(*(run[name].sel(year=YEAR, issue=issue) for run in (before, after)))
        assert (before.status.sel(year=YEAR) == 0).any()
        if validation != "retroactive":  # the change does reach the folds that train on it
            assert not before.volume.sel(year=YEAR - 1).equals(after.volume.sel(year=YEAR - 1))


@pytest.mark.parametrize("method", METHODS)
@pytest.mark.parametrize("change", ["scrambled", pytest.param("deleted", marks=pytest.mark.slow)])
def test_a_retroactive_run_sees_no_later_year(basin, method, change):
    settings = {"method": method, "validation": "retroactive"}
    before = basin.run(settings=settings)
    if change == "scrambled":
        scramble(basin, f"{YEAR}-10-01", "2100-01-01")
    else:
        for role, table in basin.tables.items():
            if "date" in table:
                basin.tables[role] = table[water_years(table.date) <= YEAR]
        basin.tables["seasonal"] = basin.tables["seasonal"].query(f"year <= {YEAR}")
    after = basin.run(settings=settings)
    assert_same_bits(*(run.volume.sel(year=slice(None, YEAR)) for run in (before, after)))


def test_the_eve_of_the_issue_date_is_seen(basin):
    settings = {"years": [YEAR, YEAR]}
    before = basin.run(settings=settings)
    snow = basin.tables["station_daily"]
    snow.loc[snow.date == f"{YEAR}-01-31", "swe_in"] += 5
    assert (basin.run(settings=settings).point > before.point).sel(issue="02-01").all()


@each_method_and_validation(METHODS + TABLE_METHODS)
@pytest.mark.parametrize("next_row_too", [pytest.param(False, marks=pytest.mark.slow), True])
def test_an_outcome_cannot_return_as_next_years_predictor(
    tmp_path, method, validation, next_row_too
):
    def members(table):
        table.to_csv(tmp_path / "fork.csv", index=False)
        options = {"method": method, "validation": validation, "members": 30}
        archive = gpuens.hindcast(tmp_path / "fork.csv", target="flow_apr_sep", **options)
        return archive.volume.sel(year=1980)

    table = pd.read_csv(AMERICAN_FORK)[["year", "flow_apr_sep", "flow_prev_apr_sep", "swe_apr1"]]
    before = members(table)
    table.loc[table.year == 1980, "flow_apr_sep"] = -400.0
    if next_row_too:
        table.loc[table.year == 1981, "flow_prev_apr_sep"] = -400.0
    assert_same_bits(before, members(table))
