"""The benchmarks take too long to run here, so check what a change to the package could break."""

import json
import sys
from importlib import import_module
from unittest.mock import patch

import pytest

from benchmarks import __main__ as command
from benchmarks.backends import projection
from benchmarks.common.figures import Figure
from benchmarks.runs.commands import ROWS, Installation
from tests.backends.cupy_on_cpu.trace import DeviceWork


@pytest.mark.parametrize("name", command.MODULES)
def test_each_benchmark_imports(name):
    assert callable(import_module(f"benchmarks.{command.MODULES[name]}").measure)


@pytest.mark.parametrize(
    ("value", "met"), [(0.9, False), (1, True), (2, True), (2.1, False), (float("nan"), False)]
)
def test_a_target_is_met_from_its_lower_limit_to_its_upper(value, met):
    assert Figure("ratio", value, at_least=1, at_most=2).met is met


def test_the_command_saves_its_figures_and_skips_what_cannot_run(tmp_path, monkeypatch, capsys):
    figure = Figure("ours against theirs", 4, "×", at_least=3)
    monkeypatch.setattr("benchmarks.archive.measure", lambda scratch: [figure])
    monkeypatch.setenv("GPUENS_DATA", str(tmp_path / "absent"))
    monkeypatch.setattr(sys, "argv", ["benchmarks", "skill", "storage", "--output", str(tmp_path)])
    command.main()
    assert "skill\n  skipped: the real records are absent" in capsys.readouterr().out
    (saved,) = json.loads((tmp_path / "results.json").read_text())["storage"]
    assert (saved["name"], saved["value"], saved["met"]) == (figure.name, 4, True)
    assert (tmp_path / "speed.png").read_bytes().startswith(b"\x89PNG")


def test_a_row_that_reads_an_archive_has_it_made_once(tmp_path, monkeypatch):
    monkeypatch.setenv("GPUENS_DATA", str(tmp_path))
    ran = []
    side = Installation(lambda *words: ran.append(words), tmp_path / "side")
    for name in ("verify", "report", "verify_drop10"):
        side.time(ROWS[name])
    assert [words[0] for words in ran] == ["hindcast", "verify", "report", "hindcast", "verify"]
    assert ran[3][-2:] == ("--validation", "drop10")


@pytest.mark.slow
def test_the_gpus_benchmark_runs_on_the_emulated_one(gpu, tmp_path):
    def measure():
        from benchmarks.backends import gpu as benchmark

        with patch.multiple(benchmark, SITES=1, DAILY_ISSUES=["03-01"], FITS=2):
            return {figure.name: figure.value for figure in benchmark.measure(tmp_path)}

    figures = gpu.run(measure)
    assert figures["members"] == 38 * 1000 / 1e6
    assert figures["cuda, against all cores"] > 0
    assert gpu.work.summary()["processes"] == 3  # two commands, and the benchmark's own fits


@pytest.mark.parametrize(
    ("blocks", "moved", "seconds"),
    [(10, 0, 1 / 1280), (10_000, 0, 1 / 82_944), (10, 1.5e12, 1)],  # idle, full, bound by memory
)
def test_a_kernels_projected_time(blocks, moved, seconds):
    launch = {"event": "launch", "name": "k", "blocks": blocks, "threads": 128}
    counts = {"instructions": 1.41e8, "global_bytes": moved, "generic_bytes": 0}
    work = DeviceWork([launch | counts])
    found = projection.kernel_seconds(work, work, scale=3, cycles=10)
    assert found == pytest.approx(3 * seconds + projection.LAUNCH_SECONDS)
