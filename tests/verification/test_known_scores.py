"""Every published score of five forecasts, worked by hand.

Climatology is 10, 20, 30, 40. Its terciles are 20 and 30, its 0.1, 0.5 and 0.9 quantiles are 13, 25
and 37, and the flow categories meet at 19 and 31. P is the share of members at or below a volume.

    observed  members      quantiles       P(20) P(30)  rank  category: forecast, observed
    12         5 15 25 35   8.0  20  32.0  2/4   3/4    1     middle  low
    25        18 22 26 30  19.2  24  28.8  1/4   4/4    2     middle  middle
    40        24 28 32 36  25.2  30  34.8  0     2/4    4     middle  high
    18        11 15 19 23  12.2  17  21.8  3/4   4/4    2     low     low
    35        36 40 44 48  37.2  42  46.8  0     0      0     high    high
"""

import re
from math import hypot, nan, sqrt
from pathlib import Path

import numpy as np
import pytest
import xarray as xr

import gpuens
from tests.verification.ensembles import tiny_archive

OBSERVED = [12, 25, 40, 18, 35]
MEMBERS = [[5, 15, 25, 35], [18, 22, 26, 30], [24, 28, 32, 36], [11, 15, 19, 23], [36, 40, 44, 48]]

# Sums over the five years, of the forecasts and then of climatology.
PINBALL, CLIMATOLOGY_PINBALL = 6.4 + 1.46 + 11.16 + 1.46 + 6.66, 9.9 + 2.4 + 12.9 + 5.9 + 7.4
DISTANCE, CLIMATOLOGY_DISTANCE = 11.5 + 4 + 10 + 4 + 7, 14 + 10 + 15 + 11 + 12.5  # mean |x - y|
SPREAD, CLIMATOLOGY_SPREAD = 200 + 4 * 80, 5 * 200  # |x - x'| over all 16 pairs of members
RPS, CLIMATOLOGY_RPS = (5 + 1 + 4 + 1 + 0) / 16, (5 + 2 + 5 + 5 + 5) / 9
BRIER, CLIMATOLOGY_BRIER = (4 + 1 + 0 + 1 + 0) / 16, (4 + 1 + 1 + 4 + 1) / 9
FAIR_RPS = RPS - (7 + 3 + 4 + 3 + 0) / 16 / 3
CRPS, CLIMATOLOGY_CRPS = DISTANCE - SPREAD / 32, CLIMATOLOGY_DISTANCE - CLIMATOLOGY_SPREAD / 32
FAIR_CRPS = DISTANCE - SPREAD / 24
WIDTH = 24 + 4 * 9.6

# The median's errors are 8, -1, -10, -1, 7. The observations are 26 plus -14, -1, 14, -8, 9.
KNOWN = {
    "forecasts": 5,
    "sites": 1,
    "quantile_loss": 2 * PINBALL / (3 * 5),
    "quantile_skill": 1 - PINBALL / CLIMATOLOGY_PINBALL,
    "crps": CRPS / 5,
    "crpss": 1 - CRPS / CLIMATOLOGY_CRPS,
    "crpss_median_site": 1 - CRPS / CLIMATOLOGY_CRPS,
    "fair_crps": FAIR_CRPS / 5,
    "fair_crpss": 1 - FAIR_CRPS / CLIMATOLOGY_CRPS,
    "rps": RPS / 5,
    "rpss": 1 - RPS / CLIMATOLOGY_RPS,
    "rpss_median": 1 - (1 / 16) / (2 / 9),  # the second year's
    "fair_rps": FAIR_RPS / 5,
    "fair_rpss": 1 - FAIR_RPS / CLIMATOLOGY_RPS,
    "likelihood": (3 / 4) / (1 / 3),  # the median of 2/4, 3/4, 2/4, 3/4 and 1
    "brier": BRIER / 5,
    "brier_skill": 1 - BRIER / CLIMATOLOGY_BRIER,
    "coverage": 3 / 5,
    "nominal_coverage": 0.8,
    "width": WIDTH / 5,
    "relative_width": WIDTH / 5 / 26,
    "correlation": 358 / sqrt(391.2 * 538),
    "r2": 358**2 / (391.2 * 538),
    "mae": 27 / 5,
    "mse": 215 / 5,
    "rmse": sqrt(43),
    "relative_rmse": sqrt(43) / 26,
    "mae_skill": 1 - 27 / 46,
    "nse": 1 - 215 / 538,
    "percent_bias": 100 * (8 / 12 - 1 / 25 - 10 / 40 - 1 / 18 + 7 / 35) / 5,
    "pbias": 100 * 3 / 130,
    "kge": 1 - hypot(358 / sqrt(391.2 * 538) - 1, sqrt(391.2 / 538) - 1, 3 / 130),
    "pod": [1 / 2, 1, 1 / 2],
    "far": [0, 2 / 3, 0],
    "frequency_bias": [1 / 2, 3, 1 / 2],
    "threat_score": [1 / 2, 1 / 3, 1 / 2],
    "hit_rate": [4 / 5, 3 / 5, 4 / 5],
    "rank_histogram": [0.1, 0.1, 0.1, 0.1, 0.2, 0.2, 0, 0, 0.1, 0.1],  # a rank spans two bins
    "forecast_probability": [0, nan, 1 / 4, nan, nan, 2 / 4, nan, 3 / 4, nan, nan],
    "observed_frequency": [0, nan, 0, nan, nan, 1, nan, 1, nan, nan],
    "sharpness": [2 / 5, 0, 1 / 5, 0, 0, 1 / 5, 0, 1 / 5, 0, 0],
    "fallback_share": nan,  # these forecasts have no status
    "missing": 0,
    "method_crpss": 1 - CRPS / CLIMATOLOGY_CRPS,
}


def published_scores():
    page = (Path(__file__).parents[2] / "docs" / "interface.md").read_text(encoding="utf-8")
    return re.search(r"^scores:(.*?)^\S", page, re.MULTILINE | re.DOTALL)[1].split()


@pytest.fixture(scope="module")
def scores():
    return gpuens.verify(tiny_archive(MEMBERS, OBSERVED)).sel(issue="all")


@pytest.mark.parametrize("name", KNOWN)
def test_the_formula_of(scores, name):
    np.testing.assert_allclose(scores[name], KNOWN[name], rtol=1e-12, atol=1e-15)


def test_every_published_score_has_a_known_answer():
    assert set(published_scores()) == set(KNOWN)


def test_the_help_defines_every_published_score():
    assert [name for name in published_scores() if f"`{name}`" not in gpuens.verify.__doc__] == []


def test_the_bins_are_labelled_by_their_centres(scores):
    np.testing.assert_allclose(scores["bin"], np.linspace(0.05, 0.95, 10))


def test_a_site_score_is_the_median_sites_and_the_others_are_pooled():
    exact, far_off = ([[volume + error] * 4 for volume in OBSERVED] for error in (0, 100))
    members = {"exact": exact, "worked": MEMBERS, "far off": far_off}
    sites = [tiny_archive(rows, OBSERVED, site=site) for site, rows in members.items()]
    scores = gpuens.verify(xr.concat(sites, "site"), by=["site", "issue"]).sel(issue="all")
    assert scores.sites.values.tolist() == [1, 1, 1, 3]
    assert scores.percent_bias.sel(site="exact") == 0
    overall = scores.sel(site="all")
    for name in ("crpss_median_site", "rpss_median", "nse", "mae_skill", "relative_rmse"):
        assert overall[name] == pytest.approx(KNOWN[name]), name
    assert overall.crpss == pytest.approx(1 - (0 + CRPS + 500) / (3 * CLIMATOLOGY_CRPS))
