"""The NEON kernels, cross-compiled and run under qemu-user, against NumPy on this machine."""

import shutil

import pytest

from gpuens.backends.select import choose_backend
from tests.backends import jobs
from tests.backends.builds import NAMES
from tests.basins import METHODS, TABLE_METHODS, Basin, assert_same_bits
from tests.tools import need

pytestmark = pytest.mark.slow


def alone_and_padded(folder, method):
    """Forecast a site alone, and beside longer records, which shift its years among the lanes.

    A compiler that fused a multiply and an add in only part of a loop would make the two differ.
    """
    basin = Basin(folder)
    del basin.tables["monthly"], basin.tables["daily_flow"]
    basin.tables["seasonal"] = basin.tables["seasonal"].query("site_id != 'beta' or year > 1998")
    basin.settings |= {"years": [2016, 2017], "method": method}
    padded = basin.run(backend="cpu")
    for role in ("sites", "seasonal"):
        basin.tables[role] = basin.tables[role].query("site_id == 'beta'")
    return basin.run(backend="cpu").volume, padded.volume.sel(site=["beta"])


def test_neon_matches_numpy_and_repeats_its_bits(tmp_path, monkeypatch):
    # One test, so that the kernels are compiled once.
    need("cpu" in NAMES, "the cpu back end is not compiled")
    from tests.backends.arm.backend import COMPILER, EMULATOR, compile_program, on_arm

    need(
        shutil.which(COMPILER) and shutil.which(EMULATOR),
        "Debian's g++-aarch64-linux-gnu and qemu-user are not installed",
    )
    monkeypatch.delenv("GPUENS_INSTRUCTION_SET", raising=False)
    calls = [
        *(jobs.records(tmp_path / name, name, validation="drop10") for name in METHODS),
        *(jobs.table(tmp_path, name) for name in (*TABLE_METHODS, "zscore", "pcr")),
        *(jobs.random_table(tmp_path / f"8_{name}", name, 120, 8) for name in ("blend", "knn")),
        jobs.random_table(tmp_path / "3", "multimodel", 40, 3),
        jobs.region_and_series(tmp_path / "region"),
        jobs.searched_climate(tmp_path / "climate"),
        *(
            jobs.local_fit(tmp_path, points, predictors, degree, kernel)
            for points, predictors in ((37, 1), (37, 2), (37, 3), (150, 2), (150, 8))
            for degree in (1, 2)
            for kernel in ("bisquare", "tricube")
        ),
    ]
    traces = jobs.traces(tmp_path / "traces")
    with on_arm(compile_program(tmp_path)):
        assert choose_backend("cpu").detail == "neon"
        results, made = [call(backend="cpu") for call in calls], traces(backend="cpu")
        for name in METHODS:
            assert_same_bits(*alone_and_padded(tmp_path / "padded", name))
    for found, call in zip(results, calls, strict=True):
        jobs.assert_same_to_rounding(found, call(backend="numpy"))
    jobs.assert_same_to_rounding(made, traces(backend="numpy"), rtol=1e-5, atol=1e-4)
