"""The figures that the docs give, on the real records where they are at hand."""

import pytest

import gpuens

pytestmark = pytest.mark.slow


@pytest.mark.parametrize(("job", "loss"), [("rodeo", 81.4), ("rodeo_contest", 79.0)])
def test_rodeo(real_data, tmp_path, job, loss):
    archive = gpuens.hindcast(real_data.parent / "jobs" / f"{job}.toml", tmp_path / "rodeo.zarr")
    scores = gpuens.verify(archive).sel(issue="all")
    assert scores.forecasts == 14_480
    assert scores.quantile_loss <= loss
    assert 0.76 <= scores.coverage <= 0.84


def test_westwide(real_data, tmp_path):
    archive = gpuens.hindcast(real_data.parent / "jobs" / "westwide.toml", tmp_path / "west.zarr")
    assert archive.sizes["site"] == 437
    assert archive.status.isin([0, 1, 2]).all()
    assert (abs(gpuens.verify(archive).coverage - 0.8) < 0.04).all()
