import pandas as pd
import pytest

import gpuens
from gpuens.products.demo import DEMO_JOB, copy_demo
from gpuens.products.demo.synthetic import write_synthetic


def test_copying_the_demo_again_keeps_the_users_edits(tmp_path):
    job = copy_demo(tmp_path / "demo")
    assert job.read_text() == DEMO_JOB.read_text()
    assert len(pd.read_csv(job.with_suffix(".csv"))) == 26
    job.write_text("mine")
    assert copy_demo(tmp_path / "demo").read_text() == "mine"


def test_synthetic_records_have_the_sizes_asked_for_and_say_that_they_are_made_up(tmp_path):
    job = write_synthetic(tmp_path, sites=2, stations=3, years=12, issues=["04-01"])
    checked = gpuens.check(job)
    assert [checked.sizes[name] for name in ("site", "year", "issue")] == [2, 12, 1]
    assert checked.stations.values.tolist() == [3, 3]
    assert "SYNTHETIC" in job.read_text()


def test_synthetic_records_never_go_among_other_files(tmp_path):
    (tmp_path / "sites.csv").write_text("mine")
    with pytest.raises(gpuens.InputError, match="already holds other files"):
        write_synthetic(tmp_path, sites=1, stations=1, years=5)
    assert (tmp_path / "sites.csv").read_text() == "mine"
