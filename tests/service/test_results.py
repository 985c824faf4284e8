"""Jobs that are run in this process, and the pages of forecasts that are served from them."""

import numpy as np
import pytest
import xarray as xr

from gpuens.service import results
from gpuens.service.job_process import Instructions, JobRunner
from tests.service.helpers import DEMO, refusal, submitted

# Forecast n has the members 3n, 3n + 1 and 3n + 2. The last forecast is missing.
VOLUME = xr.DataArray(
    np.append(np.arange(9.0), [np.nan] * 3).reshape(2, 1, 2, 3),
    {"site": ["a", "b"], "issue": ["04-01"], "year": [2001, 2002]},
    ("site", "issue", "year", "member"),
    attrs={"units": "kaf"},
)


def test_a_page_may_start_within_one_site_and_end_in_the_next():
    assert results.page_of_forecasts(VOLUME, None, limit=2, offset=1) == {
        "units": "kaf",
        "items": [
            {"site": "a", "issue": "04-01", "year": 2002, "members": [3, 4, 5]},
            {"site": "b", "issue": "04-01", "year": 2001, "members": [6, 7, 8]},
        ],
        "total": 4,
        "next_offset": 3,
    }


def test_quantiles_interpolate_between_members_and_a_missing_forecast_has_none():
    page = results.page_of_forecasts(VOLUME, [0.25, 1], limit=9, offset=2)
    assert [item["quantiles"] for item in page["items"]] == [[6.5, 8], None]
    assert (page["levels"], page["next_offset"]) == ([0.25, 1], None)


def test_a_page_is_limited_in_values_and_is_empty_beyond_the_end(monkeypatch):
    monkeypatch.setattr(results, "MAX_VALUES_PER_PAGE", 7)
    assert results.page_of_forecasts(VOLUME, None, limit=9, offset=0)["next_offset"] == 2
    assert results.page_of_forecasts(VOLUME, None, limit=9, offset=4)["items"] == []


def test_a_job_reports_its_progress_and_then_serves_its_results(idle):
    route = submitted(idle, DEMO | {"method": "ols"})
    assert "its state is queued" in refusal(idle.get(f"{route}/members"))
    jobs = idle.service.jobs
    job = jobs.start_next()
    instructions = Instructions(
        root=jobs.root, job_id=job.id, request=job.request, is_admitted=True
    )
    outcome = JobRunner(instructions).run()
    assert (outcome.has_finished, outcome.error) == (True, None)
    assert idle.get(route).json()["progress"]["stage"] == "scoring"
    jobs.end(job.id, "finished", None)

    assert idle.get(idle.get(route).json()["page"]).headers["content-type"].startswith("text/html")
    assert "quantile loss" in idle.get(f"{route}/files/summary.txt").text
    assert idle.get(f"{route}/scores").json()["forecasts"] > 0
    choice = {"years": 1986, "issues": "04-01"}
    (ensemble,) = idle.get(f"{route}/members", params=choice).json()["items"]
    (median,) = idle.get(f"{route}/quantiles", params=choice | {"levels": 0.5}).json()["items"]
    assert median["quantiles"] == pytest.approx([np.median(ensemble["members"])])
    table = idle.get(f"{route}/exports/q.csv", params=choice | {"format": "rodeo"}).text
    assert len(table.splitlines()) == 2
