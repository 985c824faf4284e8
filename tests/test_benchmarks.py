"""The benchmarks take too long to run here, so check what a change to the package could break."""

import json
import sys
from importlib import import_module

import pytest

from benchmarks import __main__ as command
from benchmarks.common.figures import Figure
from benchmarks.runs.commands import ROWS, Installation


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
