import json
import shutil
from pathlib import Path

import pytest
import xarray as xr
import zarr

import gpuens
from benchmarks.processes import manifests, stored_files

SHARD = "volume/c.0.0.1.0"
RELEASED = Path(__file__).parents[1] / "released"


def flip(path, position):
    content = bytearray(path.read_bytes())
    content[position] ^= 1
    path.write_bytes(content)


DAMAGE = {
    "deleted": (lambda path: path.unlink(), "missing"),
    "emptied": (lambda path: path.write_bytes(b""), "truncated"),
    "halved": (lambda path: path.write_bytes(path.read_bytes()[:40]), "truncated"),
    "zeroed": (lambda path: path.write_bytes(bytes(path.stat().st_size)), "corrupted"),
    "a bit of data": (lambda path: flip(path, 20), "corrupted"),
    "a bit of its end": (lambda path: flip(path, -6), "corrupted"),
}


@pytest.fixture
def rerun(basin, tmp_path):
    def run():
        return basin.run(tmp_path / "out.zarr", year_block=9)

    run()
    return run


def times(archive):
    return {key: (archive / key).stat().st_mtime_ns for key in stored_files(archive)}


QUICK_CASES = [("deleted", SHARD), ("a bit of data", SHARD), ("halved", "observed/c.0.0")]


@pytest.mark.parametrize(
    ("damage", "key"),
    [
        pytest.param(damage, key, marks=[] if (damage, key) in QUICK_CASES else pytest.mark.slow)
        for damage in DAMAGE
        for key in (SHARD, "in_training/c.0.0.1.0", "observed/c.0.0", "year/c.0")
    ],
)
def test_damage_is_named_and_only_it_is_repaired(rerun, tmp_path, damage, key):
    archive, (spoil, fault) = tmp_path / "out.zarr", DAMAGE[damage]
    whole, written, before = stored_files(archive), times(archive), manifests(archive)
    spoil(archive / key)
    with pytest.raises(gpuens.InputError, match=f"out.zarr: {key} is {fault}. Run its hindcast"):
        gpuens.verify(archive)
    assert gpuens.status(archive, check=True).fault.to_series().to_dict() == {key: fault}
    assert rerun().attrs["complete"] is True
    assert stored_files(archive) == whole
    assert [name for name, time in times(archive).items() if time != written[name]] == [key]
    assert {name for name, _ in before.items() - manifests(archive).items()} <= {"0-9.json"}


@pytest.mark.parametrize(
    "command",
    [
        pytest.param(["verify", "--workers", 1], marks=pytest.mark.slow),
        ["compare", "out.zarr"],
        pytest.param(["report", "-o", "report.html"], marks=pytest.mark.slow),
        ["export", "-o", "members.nc"],
        ["export", "-o", "members.parquet"],
    ],
)
def test_no_command_reads_a_lost_shard_as_no_forecast(rerun, run, tmp_path, command):
    (tmp_path / "out.zarr" / SHARD).unlink()
    status, out, err = run(command[0], "out.zarr", *command[1:])
    assert (status, out) == (2, "")
    assert f"{SHARD} is missing" in err
    assert {path.name for path in tmp_path.iterdir()} == {"basin", "out.zarr"}


def test_a_shard_in_anothers_place_and_lost_manifests_are_repaired(rerun, run, tmp_path):
    archive = tmp_path / "out.zarr"
    whole = stored_files(archive)
    (archive / SHARD).write_bytes((archive / "volume/c.0.0.0.0").read_bytes())
    (archive / "receipts/0-0.json").write_text('{"files": 1}')
    (archive / "receipts/layout.json").unlink()
    (archive / "point/zarr.json").unlink()
    status, out, _ = run("status", archive, "--check", "--json")
    assert status == 1
    assert set(json.loads(out)["damaged_files"]) == {
        SHARD,
        "receipts/0-0.json",
        "receipts/layout.json",
    }
    rerun()
    assert stored_files(archive) == whole
    assert run("status", archive, "--check")[0] == 0


def test_a_rerun_of_a_whole_archive_changes_no_file(rerun, tmp_path):
    def everything():
        return {p: p.stat().st_mtime_ns for p in (tmp_path / "out.zarr").rglob("*") if p.is_file()}

    before = everything()
    rerun()
    assert everything() == before


def copy(source, target, *keys):
    for key in keys:
        shutil.copyfile(source / key, target / key)


def test_files_from_another_run_are_refused_and_repaired(basin, rerun, tmp_path):
    archive, other = tmp_path / "out.zarr", tmp_path / "other.zarr"
    whole = stored_files(archive)
    basin.tables["seasonal"]["volume_kaf"] *= 2
    basin.run(other, year_block=9)
    basin.tables["seasonal"]["volume_kaf"] /= 2
    all_manifests = [f"receipts/{path.name}" for path in other.glob("receipts/*.*")]
    for keys, message in (
        ([SHARD], f"{SHARD} is corrupted"),
        (["point/c.0.0.1"], "point/c.0.0.1 is (corrupted|truncated)"),
        ([SHARD, "receipts/0-9.json"], "receipts/0-9.json is from another run"),
        (["observed/c.0.0", "receipts/layout.json"], "receipts/layout.json is from another run"),
        (["zarr.json"], "zarr.json is from another run"),
        ([SHARD, *all_manifests], "zarr.json is from another run"),
    ):
        copy(other, archive, *keys)
        with pytest.raises(gpuens.InputError, match=f"{message}.* Run its hindcast again"):
            gpuens.open_archive(archive).load()
        assert gpuens.status(archive, check=True).state == "damaged"
        rerun()
        assert stored_files(archive) == whole
        assert gpuens.status(archive, check=True).state == "finished"


def test_a_block_copied_with_its_manifest_to_another_place_is_refused(rerun, tmp_path):
    archive = tmp_path / "out.zarr"
    whole = stored_files(archive)
    shutil.copyfile(archive / "volume/c.0.0.0.0", archive / SHARD)
    with pytest.raises(gpuens.InputError, match=f"{SHARD} is corrupted"):
        gpuens.open_archive(archive).volume[1, 0, 10].load()
    shutil.copyfile(archive / "receipts/0-0.json", archive / "receipts/0-9.json")
    with pytest.raises(gpuens.InputError, match=r"0-9\.json is from another run or place"):
        gpuens.verify(archive)
    rerun()
    assert stored_files(archive) == whole


@pytest.mark.parametrize(
    ("sample", "folder", "source", "target"),
    [
        ("hindcast_1.zip", "", "volume/c/0/0/0/0", "volume/c/0/0/1/0"),
        ("hindcast_1.zip", "", "point/c/0/0/0", "point/c/0/0/1"),
        ("traces_1.zip", "", "volume/c/0/0/0/0/0", "intervening/c/0/0/0/0/0"),
        ("hindcasts_2.zip", "loo.zarr", "station_weight/c.0.0.0.0.0", "volume/c.0.0.0.0"),
    ],
)
def test_a_misplaced_file_is_found_in_an_older_archive(tmp_path, sample, folder, source, target):
    shutil.unpack_archive(RELEASED / sample, tmp_path)
    shutil.copyfile(tmp_path / folder / source, tmp_path / folder / target)
    values = gpuens.open_archive(tmp_path / folder)[target.partition("/")[0]]
    with pytest.raises(gpuens.InputError, match=f"{target} is (corrupted|truncated)"):
        values.isel(year=-1).load()


def test_an_archive_that_is_replaced_while_open_says_so(basin, rerun, tmp_path):
    archive = rerun()
    basin.run(tmp_path / "out.zarr", year_block=9, seed=4, overwrite=True)
    with pytest.raises(gpuens.InputError, match="replaced after it was opened"):
        archive.volume.load()


def test_a_damaged_root_is_restored_without_computing(rerun, tmp_path):
    archive, root = tmp_path / "out.zarr", tmp_path / "out.zarr/zarr.json"
    whole, before = root.read_text(), manifests(archive)
    empty_group = '{"zarr_format": 3, "node_type": "group", "attributes": {}}'
    for content in (None, "", whole[:999], "[]", empty_group, whole.replace('"kaf"', '"kag"')):
        root.unlink() if content is None else root.write_text(content)
        with pytest.raises(gpuens.InputError, match=r"zarr\.json is missing or damaged. Run its"):
            gpuens.verify(archive)
        assert gpuens.status(archive).damaged_file.values.tolist() == ["zarr.json"]
        rerun()
        assert (root.read_text(), manifests(archive)) == (whole, before)


@pytest.mark.parametrize("key", ["volume/zarr.json", "receipts/root.json.gz"])
def test_damaged_spare_metadata_are_reported_and_restored(rerun, tmp_path, caplog, key):
    archive = tmp_path / "out.zarr"
    whole, before = (archive / key).read_bytes(), manifests(archive)
    flip(archive / key, 50)
    gpuens.open_archive(archive).load()
    assert f"{key} is corrupted" in caplog.text
    assert gpuens.status(archive).damaged_file.values.tolist() == [key]
    rerun()
    assert ((archive / key).read_bytes(), manifests(archive)) == (whole, before)


def test_without_a_copy_of_the_root_only_overwrite_helps(basin, rerun, tmp_path):
    for key in ("zarr.json", "receipts/root.json.gz"):
        (tmp_path / "out.zarr" / key).write_text("{")
    with pytest.raises(gpuens.InputError, match=r"zarr\.json is missing or damaged.*--overwrite"):
        rerun()
    assert basin.run(tmp_path / "out.zarr", overwrite=True).attrs["complete"]


def test_another_tools_zarr_is_left_alone_even_with_our_manifests_in_it(basin, rerun, tmp_path):
    theirs = tmp_path / "theirs.zarr"
    xr.Dataset({"volume": ("x", [1.0])}, attrs={"by": "me"}).to_zarr(theirs, consolidated=False)
    shutil.copytree(tmp_path / "out.zarr/receipts", theirs / "receipts")
    with pytest.raises(gpuens.InputError, match="not a gpuens archive"):
        basin.run(theirs, overwrite=True)


@pytest.mark.filterwarnings("ignore:Consolidated metadata|Object at|.*FixedLengthUTF32")
def test_what_a_user_adds_with_zarr_is_no_damage(rerun, tmp_path):
    latitude = rerun().latitude.values
    group = zarr.open_group(tmp_path / "out.zarr", use_consolidated=False)
    group.attrs.update(title="Mine", reviewed=True)
    group.create_array("area", data=latitude, dimension_names=["site"])
    zarr.consolidate_metadata(tmp_path / "out.zarr")
    assert gpuens.open_archive(tmp_path / "out.zarr").load().attrs["reviewed"]
