import numpy as np
import pytest
import xarray as xr

from gpuens import InputError
from gpuens.archive import read


@pytest.fixture
def forecasts():
    volume = xr.DataArray(
        np.arange(30.0).reshape(3, 1, 5, 2),
        {"site": ["c", "a", "b"], "issue": ["04-01"], "year": range(2001, 2006)},
        ("site", "issue", "year", "member"),
    )
    volume.encoding["preferred_chunks"] = {"site": 2, "year": 2}
    return xr.Dataset({"volume": volume})


def test_a_selection_keeps_the_stored_order(forecasts):
    chosen = read.select(forecasts, "out", ["b", "c"], [2005, 2002, 1990], "04-01")
    assert (chosen.site.values.tolist(), chosen.year.values.tolist()) == (["c", "b"], [2002, 2005])
    with pytest.raises(InputError, match="out has no site 'd'"):
        read.select(forecasts, "out", ["a", "d"], None, None)
    with pytest.raises(InputError, match="2001 to 2005, not 1990"):
        read.select(forecasts, "out", None, 1990, None)


def test_pieces_are_whole_chunks_and_join_to_the_whole(forecasts, monkeypatch):
    monkeypatch.setattr(read, "VALUES_IN_A_PIECE", 8)
    starts = [(sites.start, years.start) for sites, years, _ in read.pieces(forecasts)]
    assert starts == [(0, 0), (0, 2), (0, 4), (2, 0), (2, 4)]
    joined = read.reduce_pieces(forecasts, lambda piece: piece.volume.sum("member"))
    xr.testing.assert_equal(joined, forecasts.volume.sum("member"))
