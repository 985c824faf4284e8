"""Nothing that a forecaster could not have known may change a single bit of a forecast."""

import numpy as np
import pandas as pd
import pytest

import gpuens
from gpuens.data.quality.flags import RULES
from tests.basins import (
    AMERICAN_FORK,
    METHODS,
    TABLE_METHODS,
    VALIDATIONS,
    Basin,
    assert_same_bits,
    each_method_and_validation,
    water_years,
    with_own_gauge,
    with_region,
    with_series,
)
from tests.runs.grids import slow_except

YEAR = 2016


def last_days(table):
    """Return the last day that each row of a table holds, or None for a table with no dates."""
    if "month" in table:
        return pd.to_datetime(table[["year", "month"]].assign(day=1)) + pd.offsets.MonthEnd()
    return (
        pd.to_datetime(table.year.astype(str) + "-07-31") if "year" in table else table.get("date")
    )


def scramble(basin, first, last):
    """Change every record that holds a day from `first` to `last`, at every site."""
    random = np.random.default_rng(1)
    for role, table in (*basin.tables.items(), *basin.region.items(), *basin.series.items()):
        if (date := last_days(table)) is None:
            continue
        rows = date.between(first, last)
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


@pytest.mark.parametrize("validation", slow_except(VALIDATIONS, "loo"))
@pytest.mark.parametrize("method", slow_except(["blend", "zscore"], "blend"))
def test_the_same_holds_with_a_region_series_and_the_sites_own_gauges(tmp_path, method, validation):
    def run(scrambled_from=None):
        basin = with_series(with_region(with_own_gauge(Basin(tmp_path))))
        if validation == "drop10":  # it goes by which years have an outcome, so keep them all
            basin.data["skip_checks"] = RULES
        if scrambled_from:
            scramble(basin, f"{YEAR}-{scrambled_from}", f"{YEAR}-09-30")
            for table in basin.tables["daily_flow"], basin.region["daily_flow"]:
                table["flow_cfs"] = table.flow_cfs.fillna(0)
        settings = {"validation": validation, "years": [YEAR, YEAR], "repeats": 2}
        return basin.run(method=method, settings=settings | {"issues": ["02-01", "04-08"]})

    before = run()
    for issue in before.issue.values:
        after = run(issue)
        assert_same_bits(*(run.volume.sel(year=YEAR, issue=issue) for run in (before, after)))
    for name in ("region_flow", "soil") if method == "blend" else ():
        assert (before.predictor_weight.sel(year=YEAR, predictor=name) > 0).any()


@pytest.mark.parametrize("validation", slow_except(VALIDATIONS, "drop10"))
@pytest.mark.parametrize(
    "years", [{}, pytest.param({"years": [2003, 2020]}, marks=pytest.mark.slow)]
)
def test_no_outcome_of_a_held_out_year_is_seen_at_any_site(basin, validation, years):
    def beta():
        run = basin.run(settings={"validation": validation, "issues": ["02-01"], **years})
        return run.sel(site="beta").isel(issue=0, repeat=1, missing_dims="ignore")

    def raise_outcomes(tables, years):
        tables["seasonal"].loc[tables["seasonal"].year.isin(years.values), "volume_kaf"] *= 5

    with_series(with_region(basin)).settings["repeats"] = 2
    seasonal = basin.tables["seasonal"]  # with gaps, a site drops other years than the region
    seasonal.loc[(seasonal.site_id == "beta") & (seasonal.year % 4 == 0), "volume_kaf"] = np.nan
    forecasts = beta()
    before = forecasts.sel(year=forecasts.year[forecasts.status == 0].values[-3:][0])
    held_out = before.record_year[~before.in_training & before.record.notnull()]
    raise_outcomes(basin.tables, held_out)
    raise_outcomes(basin.region, held_out)
    assert_same_bits(beta().volume.sel(year=before.year), before.volume)
    raise_outcomes(basin.region, before.record_year[before.in_training][-1:])
    assert beta().point.sel(year=before.year) != before.point


@pytest.mark.parametrize("method", METHODS)
@pytest.mark.parametrize("change", ["scrambled", pytest.param("deleted", marks=pytest.mark.slow)])
def test_a_retroactive_run_sees_no_later_year(basin, method, change):
    settings = {"method": method, "validation": "retroactive"}
    if method == "blend":
        with_series(with_region(basin, ["seasonal", "monthly", "daily_flow"]))
        flow = basin.region["daily_flow"]  # one gauge has only months until later
        basin.region["daily_flow"] = flow[(flow.site_id != "east") | (flow.date > "2018")].copy()
    before = basin.run(settings=settings)
    if change == "scrambled":
        scramble(basin, f"{YEAR}-10-01", "2100-01-01")
    else:
        for tables in basin.tables, basin.region, basin.series:
            for role, table in tables.items():
                if (date := last_days(table)) is not None:
                    tables[role] = table[water_years(date) <= YEAR]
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
