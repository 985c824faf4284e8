"""Every release must open what the earlier ones stored. Never make these fixtures again."""

import shutil
import zlib
from pathlib import Path

import numpy as np
import pytest

import gpuens
from gpuens.archive.opening import open_archive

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


@pytest.fixture
def format_1(tmp_path):
    shutil.unpack_archive(Path(__file__).with_name("format_1.zip"), tmp_path / "old.zarr")
    return tmp_path / "old.zarr"


def test_format_1_opens_whole(format_1):
    archive = open_archive(format_1)
    assert archive.site.values.tolist() == ["09361500", "beta", "gamma"]
    assert archive.issue.values.tolist() == ["02-01", "05-08"]
    found = {name: zlib.crc32(archive[name].values.tobytes()) for name in FORMAT_1_CHECKSUMS}
    assert found == FORMAT_1_CHECKSUMS
    np.testing.assert_allclose(
        gpuens.verify(archive).quantile_loss, [6.79998, 2.10806, 4.45402], 1e-5
    )
    status = gpuens.status(format_1, check=True)
    assert (status.state, status.done.values.tolist()) == ("finished", [True, True])


@pytest.mark.parametrize("command", [["report", "-o", "a.html"], ["export", "-o", "a.nc"]])
def test_commands_take_format_1(format_1, run, command):
    assert run(command[0], format_1, *command[1:])[0] == 0


@pytest.mark.parametrize("command", [["verify"], ["status"], ["export", "-o", "a.nc"]])
def test_a_newer_format_is_a_clear_error(format_1, run, command):
    root = format_1 / "zarr.json"
    root.write_text(root.read_text().replace('"format_version": 1', '"format_version": 2'))
    status, _, err = run(command[0], format_1, *command[1:])
    assert (status, "format version 2" in err, "Upgrade gpuens" in err) == (2, True, True)
