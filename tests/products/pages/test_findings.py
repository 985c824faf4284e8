import html
import re

import numpy as np
import pytest

import gpuens
from gpuens.models.variables import Status
from gpuens.products.pages.findings import coverage_sentence
from tests.verification.ensembles import FALLBACK, OK, archive_with_statuses

SITES = {
    "made": [OK] * 10,
    "short": [FALLBACK] * 7 + [OK] * 3,
    "none": [FALLBACK] * 10,
    "failed": [Status.FAILED] * 10,
}


def summary_and_verdicts(archive, folder):
    gpuens.report(archive, folder / "report.html")
    page = (folder / "report.html").read_text()
    summary = html.unescape(re.search('id="headline">(.*)</p>', page)[1])
    return summary, re.findall(r"\d</td><td>([a-z ]+)</td>", page)


def test_only_the_methods_own_forecasts_win_a_site(tmp_path):
    summary, verdicts = summary_and_verdicts(archive_with_statuses(SITES), tmp_path)
    assert verdicts == ["better", "too few years", "climatology", "no forecasts"]
    assert "leave out 10 missing forecasts, at 1 site." in summary
    assert "stood in for pcr in 56.7% of the forecasts, and in all of those at 1 site." in summary
    assert "by more than luck at 1 of 2 sites" in summary


def test_nothing_is_said_of_a_method_that_made_no_forecast(tmp_path):
    summary, _ = summary_and_verdicts(archive_with_statuses({"a": SITES["none"]}), tmp_path)
    assert (
        summary == "Every forecast is a fallback to climatology, so this page says nothing of pcr."
    )


def test_skill_that_could_be_luck_is_no_win(tmp_path):
    archive = archive_with_statuses({"a": SITES["made"]}, error=22)
    summary, verdicts = summary_and_verdicts(archive, tmp_path)
    assert verdicts == ["unclear"]
    assert "below climatology's, which could be luck" in summary


def test_the_map_crosses_out_the_sites_that_the_method_did_not_forecast():
    chart = gpuens.plot(archive_with_statuses(SITES), "map")
    coloured, crossed = ([row["site"] for row in layer.data.values] for layer in chart.layer[1:])
    assert (coloured, crossed) == (["made", "short"], ["none", "failed"])
    assert "Leaves out the 56.7% of forecasts that fell back to climatology" in chart.title.subtitle


def test_a_sites_charts_know_its_fallbacks():
    rows = gpuens.plot(archive_with_statuses(SITES), "boxes", site="short").datasets["forecasts"]
    assert [row["fallback"] for row in rows] == [1] * 7 + [0] * 3


@pytest.mark.parametrize(
    ("covered", "forecasts", "ending"),
    [
        (
            [1] * 22 + [0] * 4,
            1,
            "(95% interval 65% to 96%), which is within sampling error of 80%.",
        ),
        ([40] * 22 + [0] * 4, 40, "which is within sampling error of 80%."),
        ([1] * 26, 1, "so it was too wide."),
        ([1] * 13 + [0] * 13, 1, "so it was too narrow."),
        ([830] * 40, 1000, "so it was a little wide."),
        ([400] * 4, 1000, "in too few years to judge it."),
    ],
)
def test_the_verdict_on_coverage_allows_for_sampling_error(covered, forecasts, ending):
    assert coverage_sentence(np.array(covered), np.full(len(covered), forecasts)).endswith(ending)
