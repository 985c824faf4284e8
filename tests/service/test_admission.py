import gzip
import stat
import zipfile
from importlib.metadata import EntryPoint, EntryPoints

import pytest
import xarray as xr

from gpuens.data.job import load_job
from gpuens.models import registry
from gpuens.service.admission import _archive_bytes
from gpuens.service.schemas import JobRequest
from tests.basins import AMERICAN_FORK, with_region, with_series
from tests.service.helpers import DEMO, refusal, submitted, uploaded, zipped

TABLE = AMERICAN_FORK.read_bytes()
TARGET = {"target": "flow_apr_sep"}


@pytest.fixture
def outside(idle, tmp_path):
    """A table that would run if it could be reached, and a link to it."""
    (path := tmp_path / "outside.csv").write_bytes(TABLE)
    (idle.service.root.data / "link.csv").symlink_to(path)
    return path


@pytest.mark.parametrize(
    "name", ["../../outside.csv", "{}", "link.csv", "demo/../../service.sqlite", "s3://b/x.csv"]
)
def test_a_job_reads_nothing_outside_the_data_folder(idle, outside, name):
    name = name.format(outside)
    demo = {"table": "demo/american_fork.csv", **TARGET}
    records = {"sites": "a.csv", "monthly": "b.csv"}
    idle.put("/api/data/j.toml", content=f"[data]\ntable = '{name}'\ntarget = 'flow_apr_sep'")
    for request in (
        {"job": name, **TARGET},
        {"job": "j.toml"},
        {"job": {"data": {"table": name, **TARGET}}},
        {"job": {"data": demo, "climate": {"sst": {"file": name}}}},
        {"job": {"data": demo, "series": {"soil": {"file": ["soil.csv", f"{name}::sheet=A"]}}}},
        {"job": {"data": records, "region": {"sites": ["a.csv", name], "monthly": "b.csv"}}},
        {"job": {"data": records, "region": {"sites": "a.csv", "daily_flow": name}}},
        {"job": {"data": demo, "traces": {"reservoirs": name}}},
        {**DEMO, "kind": "guidance", "official": name},
    ):
        answer = refusal(idle.post("/api/jobs", json=request))
        assert answer.startswith("422 ")
        assert "leads out of the data folder" in answer or "cannot name a URL" in answer
    assert idle.get("/api/checks", params={"job": name}).status_code == 422


def test_no_pattern_download_or_fetch_leads_out_either(idle, outside):
    job = {"data": {"seasonal": "l*.csv", **TARGET}}
    demo = {"table": "demo/american_fork.csv", **TARGET}
    in_series = {"data": demo, "series": {"soil": {"file": "l*.csv"}}}
    idle.put("/api/data/sites.csv", content="site_id,latitude,longitude\na,40,-110")
    records = {"sites": "sites.csv", "seasonal": demo["table"]}
    in_region = {"data": records, "region": records | {"seasonal": "l*.csv"}}
    for named in (job, in_series, in_region):
        assert "leads out" in refusal(idle.post("/api/jobs", json={"job": named}))
    for route in ("link.csv", "%2e%2e/service.sqlite", f"%2F{outside}"):
        for method in ("GET", "PUT", "DELETE"):
            assert idle.request(method, f"/api/data/{route}").status_code == 422
    fetch = {"job": "../x/job.toml", "fetch": {"sites": ["09361500"]}}
    assert idle.post("/api/jobs", json=fetch).status_code == 422
    assert outside.read_bytes() == TABLE


def test_a_job_names_no_code_host_or_output(idle, monkeypatch):
    plugin = EntryPoint("mine", "statistics:mean", registry.ENTRY_POINT_GROUP)
    monkeypatch.setattr(registry, "entry_points", lambda group: EntryPoints([plugin]))
    for method in ("mine", "statistics:mean"):
        assert "no method" in refusal(idle.post("/api/jobs", json=DEMO | {"method": method}))
    for key in ("scheduler", "output"):
        assert refusal(idle.post("/api/jobs", json=DEMO | {key: "x"})).startswith(
            "422 body: unknown key"
        )


def test_a_fault_in_the_data_is_named_as_its_user_knows_the_file(idle):
    idle.put("/api/data/mine/basin.csv", content=TABLE)
    answer = refusal(idle.post("/api/jobs", json={"job": "mine/basin.csv", "target": "flow_apr"}))
    assert answer.startswith("422 mine/basin.csv")
    assert "flow_apr_sep" in answer


def test_each_limit_is_a_refusal_that_leaves_nothing(idle):
    large = bytes(5 << 20)
    for name, content in (
        ("a.csv", large),
        ("a.csv", iter([large])),  # with no length stated
        ("a.zip", zipped({"a.csv": large})),
        ("a.xlsx", zipped({"sheet.xml": large})),
        ("a.csv.gz", gzip.compress(large)),
        ("a.zip", zipped({"a.csv.gz": gzip.compress(large)})),
    ):
        assert refusal(idle.put(f"/api/data/{name}", content=content)).startswith("413 ")
    assert idle.get("/api/data").json()["total"] == 2
    assert not list(idle.service.root.scratch.iterdir())
    assert refusal(idle.post("/api/jobs", json=DEMO | {"members": 10**6})).startswith("413 ")
    for seed in range(3):
        submitted(idle, DEMO | {"seed": seed})
    assert refusal(idle.post("/api/jobs", json=DEMO)).startswith("429 ")


def test_a_zip_stays_in_its_folder_and_is_stored_whole_or_not_at_all(idle, tmp_path):
    link = zipfile.ZipInfo("link")
    link.external_attr = stat.S_IFLNK << 16
    xr.Dataset({"sst": 1.0}).to_netcdf(field := tmp_path / "field.nc")
    for bad in ({"../x": ""}, {"/x": ""}, {link: ".."}, {"a.csv/b": ""}, {"f": field.read_bytes()}):
        assert idle.put("/api/data/z.zip", content=zipped({"a.csv": "1", **bad})).status_code == 422
    assert "damaged" in refusal(idle.put("/api/data/z.zip", content=b"PK"))
    assert not (idle.service.root.data / "z").exists()
    from_a_mac = zipped({"in/Río.csv": "1", "__MACOSX/in/._Río.csv": "", ".DS_Store": ""})
    assert idle.put("/api/data/z.zip", content=from_a_mac).json() == [
        {"name": "z/in/Río.csv", "bytes": 1}
    ]


def test_an_upload_replaces_nothing_unasked_and_nothing_that_a_job_awaits(idle, basin):
    route = submitted(idle, {"job": uploaded(idle, basin)})
    uploaded(idle, basin)
    assert "replace=true" in refusal(idle.put("/api/data/basin/sites.csv", content="x"))
    assert "yet to end" in refusal(idle.put("/api/data/basin/sites.csv?replace=1", content="x"))
    assert "yet to end" in refusal(idle.delete("/api/data/basin"))
    idle.post(f"{route}/cancel")
    assert idle.put("/api/data/basin/sites.csv?replace=1", content="x").is_success
    assert idle.get("/api/data/basin/sites.csv").text == "x"


def test_a_waiting_job_holds_its_region_and_series_and_is_checked_with_its_own_method(idle, basin):
    job = uploaded(idle, with_series(with_region(basin)), method="portland")
    assert "needs a table" in refusal(idle.post("/api/jobs", json={"job": job}))
    submitted(idle, {"job": job, "method": "blend"})
    for name in ("region_seasonal.csv", "series_soil.csv"):
        assert "yet to end" in refusal(idle.delete(f"/api/data/basin/{name}"))


def test_a_retry_makes_no_second_job_even_after_a_restart(open_idle):
    def post(client, request, key=None):
        return client.post(
            "/api/jobs", json=request, headers={"Idempotency-Key": key} if key else {}
        )

    client = open_idle()
    ids = [post(client, DEMO).json()["id"], post(client, DEMO, "k").json()["id"]]
    client = open_idle()
    again = [post(client, DEMO), post(client, DEMO, "k")]
    assert [(answer.status_code, answer.json()["id"]) for answer in again] == [
        (200, i) for i in ids
    ]
    assert post(client, DEMO | {"seed": 5}, "k").status_code == 409
    first = client.get("/api/jobs?limit=1").json()
    second = client.get(f"/api/jobs?limit=1&offset={first['next_offset']}").json()
    assert [page["items"][0]["id"] for page in (second, first)] == ids
    assert second["next_offset"] is None


@pytest.mark.parametrize(
    ("kind", "validation", "each_site_and_issue"),
    [
        ("hindcast", "loo", 25 * (40 + 2 * 36 + 200)),
        ("hindcast", "drop10", 7 * 3 * (40 + 2 * 36 + 200)),
        ("forecast", "loo", 40 + 2 * 36 + 200),
        ("guidance", "loo", 40 + 5 * 36 + 25 * 200),  # days after 1 April have more elements
        ("traces", "loo", 25 * (40 * 12 * 2 + 200)),
    ],
)
def test_the_size_of_25_years_of_10_members_and_9_stations(kind, validation, each_site_and_issue):
    settings = {"members": 10, "repeats": 7, "issues": ["01-01", "04-01"], "validation": validation}
    job = {"data": {"monthly": "flow.csv"}, "hindcast": settings, "traces": {"months": 12}}
    axes = {"site": ["a", "b", "c"], "year": range(25)}
    checked = xr.Dataset({"stations": ("site", [9, 0, 4])}, axes, {"elements": 2})
    size = _archive_bytes(JobRequest(job=job, kind=kind), load_job(job), checked)
    assert size == 3 * 2 * each_site_and_issue
