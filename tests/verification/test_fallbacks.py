"""A forecast that the method did not make is counted, and wins nothing."""

import io
import json
import shutil
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
import xarray as xr

import gpuens
from gpuens.models.variables import Status
from gpuens.products.text import comparisons, scores
from gpuens.verification.groups import GROUPINGS
from tests.verification.ensembles import FALLBACK, OK, archive_with_statuses

RELEASED = Path(__file__).parents[1] / "released"
MIXED = {
    "made": [OK] * 10,
    "part": [Status.MISSING_TOO_FEW_YEARS] * 2 + [FALLBACK] * 2 + [OK] * 6,
    "none": [FALLBACK] * 10,
    "failed": [Status.FAILED] * 10,
    "over": [Status.MISSING_SEASON_OVER] * 10,
}
ALL_MADE = dict.fromkeys(MIXED, (OK,) * 10)


def as_frame(csv):
    return pd.read_csv(io.StringIO(csv))


def test_each_site_has_its_share_of_fallbacks_and_its_missing_forecasts(monkeypatch):
    monkeypatch.setattr("gpuens.archive.read.VALUES_IN_A_BATCH", 1)  # one batch has no case
    result = gpuens.verify(archive_with_statuses(MIXED), by="site")
    np.testing.assert_equal(result.fallback_share.values, [0, 2 / 8, 1, np.nan, np.nan, 12 / 28])
    assert result.missing.values.tolist() == [0, 2, 0, 10, 0, 12]
    own = gpuens.verify(archive_with_statuses(MIXED), sites="part", years=range(2005, 2011))
    assert result.method_crpss.sel(site="part") == pytest.approx(own.crpss[-1].item())
    assert result.method_crpss.sel(site="none").isnull()


@pytest.mark.parametrize("by", GROUPINGS)
def test_every_grouping_accounts_for_them_all(by):
    archive = archive_with_statuses(MIXED)
    for result, cases in (
        (gpuens.verify(archive, by=by), "forecasts"),
        (
            gpuens.compare([archive, archive_with_statuses(ALL_MADE)], by=by).isel(forecast=0),
            "cases",
        ),
    ):
        for counts in (result.missing, result.fallback_share * result[cases]):
            assert counts[:-1].sum() == pytest.approx(12) == counts[-1]


def test_the_text_csv_and_json_show_them_whichever_scores_are_asked_for():
    result, names = gpuens.verify(archive_with_statuses(MIXED), by="site"), ["forecasts", "mae"]
    text = scores.scores_as_table(result, names)
    assert ["failed", "0", "-", "-", "10"] in [line.split() for line in text.splitlines()]
    assert "include 12 fallbacks to climatology, 42.9%" in text
    assert "leave out 12 missing forecasts" in text
    rows = as_frame(scores.scores_as_csv(result, names)).set_index("site")
    by_site = json.loads(scores.scores_as_json(result, names))["by_site"]
    assert rows.fallback_share["part"] == by_site["part"]["fallback_share"] == 0.25
    assert rows.missing["failed"] == by_site["failed"]["missing"] == 10


def test_the_protocol_shows_them():
    table = gpuens.verify_protocol(archive_with_statuses(MIXED))  # its years start in 2004
    assert "include 8 fallbacks" in scores.protocol_as_table(table)
    assert json.loads(scores.protocol_as_json(table))["missing"]["04-01"] == 7
    assert as_frame(scores.protocol_as_csv(table)).fallback_share[3] == pytest.approx(8 / 21)


def test_a_failed_site_is_missing_once_however_many_repeats():
    archive = archive_with_statuses(MIXED)
    for name in ("volume", "status", "in_training"):
        archive[name] = archive[name].expand_dims(repeat=[0, 1, 2], axis=3)
    result = gpuens.verify(archive)
    assert result.missing[-1] == 12
    assert as_frame(scores.scores_as_csv(result, ["forecasts"])).missing.iloc[-1] == 12


def test_a_table_has_gaps_but_does_not_tell_its_fallbacks(tmp_path):
    archive = archive_with_statuses({"part": MIXED["part"], "made": MIXED["made"]})
    table = archive.volume.mean("member").to_series().dropna().rename("forecast_kaf")
    table.rename_axis(index={"site": "site_id"}).to_csv(tmp_path / "theirs.csv")
    result = gpuens.verify(tmp_path / "theirs.csv", archive).sel(issue="all")
    assert result.missing == 2
    assert result.fallback_share.isnull()
    assert result.method_crpss == result.crpss


@pytest.mark.parametrize("order", [1, -1])
@pytest.mark.parametrize("error", [1, 500])
def test_a_method_that_made_no_forecast_gets_no_verdict(order, error, caplog):
    sets = {
        "blend": archive_with_statuses({"a": MIXED["made"]}, error),
        "zscore": archive_with_statuses({"a": MIXED["none"]}),
    }
    result = gpuens.compare(dict(list(sets.items())[::order]))
    assert "zscore: 100% of its forecasts are fallbacks" in caplog.text
    assert not result.years_better.any()
    assert not result.sites_better.any()
    answer = json.loads(comparisons.comparison_as_json(result))
    assert answer["summary"] == [
        "blend and zscore cannot be compared: no case was forecast by both methods. "
        "Climatology stood in for zscore in 100% of the cases."
    ]
    assert answer["best"] == ("blend" if error == 1 else None)
    assert {pair["verdict"] for pair in answer["pairs"]} == {"only fallbacks"}


def test_methods_are_judged_where_both_made_the_forecast():
    sets = {
        "steady": archive_with_statuses({"a": MIXED["made"]}, error=2),
        "patchy": archive_with_statuses({"a": MIXED["part"]}, error=1),
    }
    result = gpuens.compare(sets)
    pair = result.sel(forecast="patchy", against="steady", issue="all")
    assert pair.skill < 0 < pair.method_skill_low
    own = gpuens.compare(sets, years=range(2005, 2011))
    for name in ("skill", "skill_low", "skill_high"):
        xr.testing.assert_allclose(result[f"method_{name}"][1, 0], own[name][1, 0])
    assert (pair.years_better, pair.method_years, pair.years) == (6, 6, 8)
    text = comparisons.comparison_as_text(result)
    assert "better than steady in the 6 cases that both methods forecast" in text
    assert "stood in for patchy in 25.0% of the cases. patchy has 2 missing forecasts." in text
    assert json.loads(comparisons.comparison_as_json(result))["best"] is None
    assert as_frame(comparisons.comparison_as_csv(result)).against_fallback_share[0] == 0.25


def test_rounding_noise_is_no_win():
    sets = {
        name: archive_with_statuses(ALL_MADE, error) for name, error in (("a", 5), ("b", 5.001))
    }
    result = gpuens.compare(sets)
    assert result.skill_low[0, 1, -1] > 0
    assert not result.years_better.any()
    answer = json.loads(comparisons.comparison_as_json(result))
    assert (answer["best"], answer["summary"]) == (None, ["a and b score the same."])
    assert {pair["verdict"] for pair in answer["pairs"]} == {"same"}


def test_methods_that_are_run_to_be_compared_keep_their_fallbacks(basin):
    del basin.tables["station_daily"], basin.tables["stations"]
    result = gpuens.compare(job=basin.job(), methods=["zscore", "climatology"]).sel(issue="all")
    assert result.fallback_share.values.tolist() == [1, 0]


def test_traces_count_the_fallbacks_of_their_seasonal_forecasts(tmp_path):
    shutil.unpack_archive(RELEASED / "traces_1.zip", tmp_path / "traces.zarr")
    traces = gpuens.open_archive(tmp_path / "traces.zarr")
    is_first = traces.site == traces.site[0]
    traces["site_status"] = (FALLBACK * is_first + traces.status).astype(np.int8)
    traces["status"] = traces.site_status.max("site")
    result = gpuens.verify(traces, by=["site", "month"])
    assert (result.fallback_share[:-1] == is_first).all()
    assert not result.missing.any()
    assert gpuens.verify(traces, variable="elevation").fallback_share[-1] == 1
