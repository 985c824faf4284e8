import numpy as np
import pandas as pd
import pytest
from scipy import stats

import gpuens
from gpuens.products.diagnostics.hmm import count_droughts


def test_a_drought_counts_for_every_length_up_to_its_own():
    is_dry = np.array([[1, 1, 1, 0, 1], [0, 0, 0, 0, 0]], bool)
    assert count_droughts(is_dry)[:, :4].tolist() == [[2, 1, 1, 0], [0, 0, 0, 0]]


def test_a_river_with_two_regimes_shows_them(tmp_path):
    regimes = np.repeat([10, 20, 10, 20], 8)
    volume = np.random.default_rng(0).normal(regimes, 1)
    table = pd.DataFrame({"year": range(1981, 2013), "volume_maf": volume})
    table.to_csv(tmp_path / "river.csv", index=False)
    result = gpuens.diagnose_hmm(tmp_path / "river.csv", states=[2])
    regime_means = pd.Series(volume).groupby(regimes).transform("mean")
    np.testing.assert_allclose(result.state_mean, regime_means, atol=0.01)
    moments = result.observed_moments.sel(moment=["mean", "deviation", "skew"])
    assert moments.values == pytest.approx([volume.mean(), volume.std(), stats.skew(volume)])
    assert result.observed_droughts.values.tolist() == [2] * 8 + [0] * 7
    assert result.observed_spectrum.idxmax() > 12  # the regimes repeat every 16 years
    assert result.bic.idxmin() == result.attrs["best"]
