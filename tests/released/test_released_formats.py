"""Every release must open what the earlier ones stored. Never make these fixtures again."""

import gzip
import hashlib
import inspect
import json
import shutil
import zlib
from functools import partial
from pathlib import Path

import numpy as np
import pytest

import gpuens
from benchmarks.processes import stored_files
from gpuens.archive.metadata import update_attributes
from gpuens.archive.store import open_store
from gpuens.data.agencies.folder import read_state
from gpuens.data.job import load_job
from gpuens.data.load import read_records
from gpuens.models.registry import method_of

FORMAT_1_CHECKSUMS = {
    "volume": 4141096705,
    "observed": 2805377970,
    "record": 3884068629,
    "point": 1050572479,
    "status": 4069045141,
    "in_training": 1668284381,
    "training_size": 3158379139,
    "span": 3879399791,
    "degree": 2165999311,
    "predictor_weight": 3423047966,
    "station_weight": 1668563681,
    "station": 97576424,
    "latitude": 417448329,
    "year": 4027196062,
}
FORMAT_2_CHECKSUMS = {
    "loo": {
        "volume": 883360842,
        "station_weight": 2739148862,
        "status": 684355807,
        "point": 848947577,
    },
    "drop10": {
        "volume": 999374606,
        "station_weight": 140139459,
        "status": 2509513763,
        "point": 2204058592,
    },
}
# Format 2 as it is written with an `archive_id`, a copy of the root, and each chunk's CRC.
WITH_IDS_CHECKSUMS = {
    "own": {"volume": 1217649852, "status": 3901151946, "point": 2420129978},
    "drop10": {"volume": 4044040626, "station_weight": 2833645516, "status": 2910782748},
    "traces": {"volume": 3401637535, "storage": 4126862169, "site_status": 2077607535},
}
TRACES_1_CHECKSUMS = {
    "donor_year": 3472574942,
    "elevation": 295729883,
    "elevation_record": 2135757792,
    "evaporation": 143561217,
    "in_training": 81479646,
    "index_volume": 4197104148,
    "inflow": 2271909194,
    "inflow_record": 2985421554,
    "intervening": 1467777923,
    "intervening_record": 3021285462,
    "observed": 1863837864,
    "record": 1550250813,
    "release": 2377034781,
    "release_record": 2985421554,
    "spill": 2452458910,
    "status": 3817498742,
    "storage": 3550183817,
    "storage_record": 3472296122,
    "unregulated": 2259157685,
    "unregulated_record": 2007935879,
    "volume": 3131926986,
}
HERE = Path(__file__).parent


@pytest.fixture
def format_1(tmp_path):
    shutil.unpack_archive(HERE / "hindcast_1.zip", tmp_path / "old.zarr")
    return tmp_path / "old.zarr"


def test_the_members_of_release_0_1_are_scored_as_a_random_sample(format_1):
    archive = gpuens.open_archive(format_1)
    scores, members = gpuens.verify(archive).sel(issue="all"), archive.sizes["member"]
    distance = abs(archive.volume - archive.observed).mean().item()
    spread = distance - scores.crps.item()
    assert scores.fair_crps == pytest.approx(distance - spread * members / (members - 1), rel=1e-5)


def test_format_1_opens_whole(format_1):
    archive = gpuens.open_archive(format_1)
    assert archive.site.values.tolist() == ["09361500", "beta", "gamma"]
    assert archive.issue.values.tolist() == ["02-01", "05-08"]
    found = {name: zlib.crc32(archive[name].values.tobytes()) for name in FORMAT_1_CHECKSUMS}
    assert found == FORMAT_1_CHECKSUMS
    np.testing.assert_allclose(
        gpuens.verify(archive).quantile_loss, [6.79998, 2.10806, 4.45402], 1e-5
    )
    status = gpuens.status(format_1, check=True)
    assert (status.state, status.done.values.tolist()) == ("finished", [True, True])


@pytest.mark.parametrize(
    "command",
    [pytest.param(["report", "-o", "a.html"], marks=pytest.mark.slow), ["export", "-o", "a.nc"]],
)
def test_commands_take_format_1(format_1, run, command):
    assert run(command[0], format_1, *command[1:])[0] == 0


@pytest.mark.parametrize("command", [["verify"], ["status"], ["export", "-o", "a.nc"]])
def test_a_newer_format_is_a_clear_error(format_1, run, command):
    root = format_1 / "zarr.json"
    root.write_text(root.read_text().replace('"format_version": 1', '"format_version": 3'))
    status, _, err = run(command[0], format_1, *command[1:])
    assert (status, "format version 3" in err, "Upgrade gpuens" in err) == (2, True, True)


def rerun_of(archive, basin):
    """Make the command that wrote the sample. Its inputs were the made-up basin's."""
    root = json.loads((archive / "zarr.json").read_text())["attributes"]
    stored = json.loads(root["job"])
    del stored["data"]["units"]
    basin.job()
    lines = [
        line
        for section in ("data", "hindcast")
        for line in (f"[{section}]", *(f"{k} = {v!r}" for k, v in stored[section].items()))
    ]
    (job := basin.folder / "job.toml").write_text("\n".join(lines))
    # A file's bytes depend on the library that saves it, so the copy takes those of this run.
    digests = read_records(load_job(job)).attrs["sha256"]
    update_attributes(open_store(archive), input_sha256=json.dumps(digests))
    return "hindcast", job, "-o", archive


def test_a_finished_archive_of_an_earlier_version_is_kept_and_said_to_be_so(format_1, basin, run):
    command, before = rerun_of(format_1, basin), stored_files(format_1)
    status, _, err = run(*command)
    assert (status, "made by gpuens 0.1.0, and is left as it is" in err) == (0, True)
    assert stored_files(format_1) == before
    assert run(*command, "--overwrite")[0] == 0
    assert gpuens.open_archive(format_1).attrs["gpuens_version"] == gpuens.__version__


def halved(x, y, at, random):
    return np.divide(y, 2)


def test_a_users_method_keeps_its_finished_archive_if_its_source_says_all(format_1, basin):
    job, store = rerun_of(format_1, basin)[1], open_store(format_1)
    stored = json.loads(gpuens.open_archive(format_1).attrs["job"])
    digest = hashlib.sha256(inspect.getsource(halved).encode()).hexdigest()[:16]
    stored["hindcast"] |= {"method": "halved", "method_source": digest}
    update_attributes(store, job=json.dumps(stored))
    assert gpuens.hindcast(job, format_1, method=halved).attrs["gpuens_version"] == "0.1.0"
    with pytest.raises(gpuens.InputError, match="did not keep the values"):
        gpuens.hindcast(job, format_1, method=partial(halved))


@pytest.mark.parametrize("fault", ["unfinished", "lost task", "truncated"])
def test_an_earlier_versions_archive_is_never_completed_or_repaired(format_1, basin, run, fault):
    command = rerun_of(format_1, basin)
    if fault == "truncated":
        max(format_1.glob("volume/c/**/0"), key=lambda path: path.is_file()).write_bytes(b"")
    else:
        max(format_1.glob("receipts/[0-9]*.json")).unlink()
        update_attributes(open_store(format_1), complete=fault != "unfinished")
    before = stored_files(format_1)
    for options in ([], ["--dry-run"])[: 1 if fault == "truncated" else 2]:
        status, _, err = run(*command, *options)
        assert (status, "begun by gpuens 0.1.0" in err, "--overwrite" in err) == (2, True, True)
    assert stored_files(format_1) == before
    assert "Only gpuens 0.1.0, which began it, can" in run("status", format_1, "--check")[1]
    if fault != "lost task":
        assert "Only gpuens 0.1.0, which began it, can" in run("verify", format_1)[2]


def test_format_1_is_not_completed_even_if_this_version_number_began_it(format_1, basin, run):
    command = rerun_of(format_1, basin)
    update_attributes(open_store(format_1), complete=False, gpuens_version=gpuens.__version__)
    status, _, err = run(*command)
    assert (status, f"begun by gpuens {gpuens.__version__} (format 1)" in err) == (2, True)


@pytest.mark.parametrize("validation", FORMAT_2_CHECKSUMS)
def test_format_2_opens_whole(tmp_path, validation):
    shutil.unpack_archive(HERE / "hindcasts_2.zip", tmp_path)
    path, expected = tmp_path / f"{validation}.zarr", FORMAT_2_CHECKSUMS[validation]
    archive = gpuens.open_archive(path)
    assert {name: zlib.crc32(archive[name].values.tobytes()) for name in expected} == expected
    assert gpuens.status(path, check=True).state == "finished"


@pytest.mark.parametrize("name", WITH_IDS_CHECKSUMS)
def test_format_2_with_ids_opens_whole_from_the_copy_of_its_root(tmp_path, name):
    shutil.unpack_archive(HERE / "archives_2_with_ids.zip", tmp_path)
    path, expected = tmp_path / f"{name}.zarr", WITH_IDS_CHECKSUMS[name]
    assert gpuens.status(path, check=True).state == "finished"
    (path / "zarr.json").write_text("{")
    assert gpuens.status(path).state == "damaged"
    (path / "zarr.json").write_bytes(gzip.decompress((path / "receipts/root.json.gz").read_bytes()))
    archive = gpuens.open_archive(path)
    assert {name: zlib.crc32(archive[name].values.tobytes()) for name in expected} == expected


def test_format_2_with_ids_notices_a_shard_in_the_wrong_place(tmp_path):
    shutil.unpack_archive(HERE / "archives_2_with_ids.zip", tmp_path)
    path = tmp_path / "own.zarr"
    assert gpuens.verify(path).missing[-1] == 4
    shutil.copy(path / "volume/c.0.0.1.0", path / "volume/c.0.0.0.0")
    with pytest.raises(gpuens.InputError, match=r"volume/c\.0\.0\.0\.0 is corrupted"):
        gpuens.verify(path)


def test_traces_of_format_1_open_whole(tmp_path, run):
    shutil.unpack_archive(HERE / "traces_1.zip", tmp_path / "old.zarr")
    archive = gpuens.open_archive(tmp_path / "old.zarr")
    assert {
        name: zlib.crc32(archive[name].values.tobytes()) for name in archive
    } == TRACES_1_CHECKSUMS
    for command in (["verify"], ["reservoirs"], ["status", "--check"]):
        assert run(*command, "old.zarr")[0] == 0


def test_a_fetched_folder_of_format_1_is_known_for_what_it_holds():
    state = read_state(HERE / "fetched_1")
    assert (state.sites, state.since, state.skip) == (["09361500"], 2006, ["noaa"])
    assert len(state.through["station_daily.parquet"]) == 4


def test_a_fetched_folder_of_format_2_is_known_for_what_it_lacks():
    state = read_state(HERE / "fetched_2")
    assert (state.format_version, state.sites, state.skip) == (2, ["09000001"], ["noaa"])
    assert list(state.through["monthly_volume.csv"]) == ["09000001:CO:USGS"]
    assert list(state.not_fetched["nrcs_forecasts.csv"]) == ["09000001:CO:USGS"]


def test_a_job_with_every_key_means_what_it_did():
    job = load_job(HERE / "job_1.toml")
    assert job.issues == ("11-01", "04-01")
    assert job.data.seasonal[0].settings == {"sheet": "Seasons", "dates": "dmy"}
    assert (job.climate["oni"].lag, job.traces.states, job.hindcast.keep_bits) == (1, 3, 10)
    assert method_of(job, "the job").neighbours == 8


@pytest.mark.parametrize("sample", ["hindcast_1.zip", "traces_1.zip"])
def test_the_fallbacks_in_archives_of_format_1_are_counted(tmp_path, sample):
    shutil.unpack_archive(HERE / sample, tmp_path / "old.zarr")
    archive = gpuens.open_archive(tmp_path / "old.zarr")
    assert gpuens.verify(archive).fallback_share[-1] == 0
    archive["status"] = archive.status.where(archive.issue != archive.issue[0], 2)
    assert gpuens.verify(archive).fallback_share[0] == 1
