import json

import pytest

import gpuens
from benchmarks.processes import manifests, stored_files

SHARD = "volume/c.0.0.1.0"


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


def test_a_damaged_root_is_not_taken_for_another_tools_folder(rerun, tmp_path):
    (tmp_path / "out.zarr/zarr.json").write_text("{")
    for command in (rerun, lambda: gpuens.verify(tmp_path / "out.zarr")):
        with pytest.raises(gpuens.InputError, match=r"its zarr\.json is missing or damaged"):
            command()
