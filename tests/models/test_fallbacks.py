import json

import numpy as np
import pandas as pd
import pytest

import gpuens
from tests.basins import AMERICAN_FORK, METHODS

REGRESSIONS = [method for method in METHODS if method != "climatology"]


@pytest.mark.parametrize("method", REGRESSIONS)
def test_poor_sites_are_flagged_counted_and_never_stop_the_run(basin, method):
    del basin.tables["monthly"], basin.tables["daily_flow"]
    basin.tables["seasonal"] = basin.tables["seasonal"].query("site_id != 'beta' or year > 2014")
    basin.tables["sites"].loc[2, "latitude"] = 60.0
    basin.tables["sites"].loc[3] = ["no_record", 40.0, -110.0]
    run = basin.run(method=method)
    assert [np.unique(site).tolist() for site in run.status] == [[0], [1], [2], [4]]
    assert run.volume[:3].notnull().all()
    assert run.volume[3].isnull().all()
    others = run.observed.sel(site="gamma").drop_sel(year=2000).astype("float32")
    assert np.isin(run.volume.sel(site="gamma", year=2000), others).all()
    counts = json.loads(run.attrs["status_counts"])
    assert counts["climatology_short_record"] == {"forecasts": 50, "sites": 1}


def run_table(tmp_path, table, **options):
    table.to_csv(tmp_path / "t.csv", index=False)
    return gpuens.hindcast(tmp_path / "t.csv", target="flow_apr_sep", members=50, **options)


@pytest.mark.parametrize("method", REGRESSIONS)
def test_constant_empty_and_repeated_columns_do_no_harm(tmp_path, method):
    table = pd.read_csv(AMERICAN_FORK)[["year", "flow_apr_sep", "swe_apr1"]]
    run = run_table(
        tmp_path, table.assign(same=7.1, none=np.nan, twice=2 * table.swe_apr1), method=method
    )
    assert (run.status == 0).all()
    assert (run.predictor_weight.sel(predictor=["same", "none"]) == 0).all()
    alone = run_table(tmp_path, table, method=method)
    assert abs(run.point - alone.point).mean() < 0.05 * table.flow_apr_sep.std()


@pytest.mark.parametrize("method", METHODS)
@pytest.mark.parametrize("value", [0.0, 12.5])
def test_an_outcome_that_never_varies_is_forecast_exactly(tmp_path, method, value):
    table = pd.read_csv(AMERICAN_FORK)[["year", "swe_apr1"]].assign(flow_apr_sep=value)
    np.testing.assert_allclose(run_table(tmp_path, table, method=method).volume, value, atol=1e-5)


@pytest.mark.parametrize("method", METHODS)
def test_members_are_negative_only_where_flows_have_been(tmp_path, method):
    table = pd.read_csv(AMERICAN_FORK)[["year", "flow_apr_sep", "swe_jan1"]]
    for shift, has_negatives in ((9, False), (30, True)):
        shifted = table.assign(flow_apr_sep=table.flow_apr_sep - shift)
        volume = run_table(tmp_path, shifted, method=method).volume
        assert volume.notnull().all()
        assert (volume < 0).any() == has_negatives


def test_a_table_with_no_predictor_is_climatology(tmp_path):
    run = run_table(tmp_path, pd.read_csv(AMERICAN_FORK)[["year", "flow_apr_sep"]])
    assert (run.status == 2).all()
    assert run.volume.notnull().all()


def test_a_column_of_remarks_is_left_out_but_a_mistyped_number_is_refused(tmp_path, caplog):
    table = pd.read_csv(AMERICAN_FORK)[["year", "flow_apr_sep", "swe_apr1"]]
    assert run_table(tmp_path, table.assign(notes="checked")).predictor.values == ["swe_apr1"]
    assert "hold no number: notes" in caplog.text
    with pytest.raises(gpuens.InputError, match="line 2, column 'notes'"):
        run_table(tmp_path, table.assign(notes="12 in"))
