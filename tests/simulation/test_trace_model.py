from dataclasses import replace

import numpy as np
import pytest

from gpuens.data.job import Traces
from gpuens.simulation.basin import Basin
from gpuens.simulation.trace_model import fit_fold_hmms, fit_trace_model

YEARS = np.arange(1991, 2021)
APRIL_TO_JULY = np.tile(np.isin(range(12), range(6, 10)), (2, 1))
FLOWS = np.random.default_rng(0).gamma(4, size=(2, len(YEARS), 12))
BASIN = Basin(
    sites=["upper", "lower"],
    years=YEARS,
    intervening=FLOWS,
    in_season=APRIL_TO_JULY,
    drains=np.array([[1.0, 0], [1, 1]]),
    early_flows={},
    gauges={"dam": 1},
    unregulated=0.8 * FLOWS.sum(axis=0, keepdims=True) - 2,
    network=None,
    reservoir_records={},
)


@pytest.fixture(scope="module")
def fitted():
    """The model of 2000, which is held out alone."""
    train = YEARS != 2000
    models = fit_fold_hmms(BASIN, train[None], Traces(states=1, family="normal"), YEARS[[9]])
    return fit_trace_model(BASIN, train, 9, models[0], "proportion")


def test_a_donor_needs_its_own_year_and_the_next_autumn(fitted):
    assert set(YEARS) - set(fitted.donor_years) == {1999, 2000, 2020}


def test_a_donors_own_total_gives_back_its_own_months(fitted):
    months = np.concatenate([FLOWS[:, 0], FLOWS[:, 1, :3]], axis=1)
    for donors, flows, total in (
        (fitted.season_donors(APRIL_TO_JULY, by_site=False), months, months[:, 6:10].sum()),
        (fitted.out_years, months[:, 3:], months[:, 3:].sum()),
    ):
        assert donors.totals[0] == pytest.approx(total)
        np.testing.assert_allclose(donors.base[..., 0] + total * donors.shares[..., 0], flows)


@pytest.mark.parametrize(
    ("season", "total", "expected"),
    [
        ([1, 3, 4, 0], 16, [2, 6, 8, 0]),
        ([-1, -3, 0, 0], -2, [-0.5, -1.5, 0, 0]),
        ([6, -4, 0, 0], 12, [12, 0, 0, 0]),  # scaling would give 36 and -24
        ([1, -3, 0, 0], 2, [2, 0, 0, 0]),  # and here would swap the signs
        ([0, 0, 0, 0], 8, [1, 3, 2, 2]),  # as the other donor's were
    ],
)
def test_a_sites_own_total_is_split_by_its_own_months(fitted, season, total, expected):
    flows = np.full((2, 2, 15), 7.0)
    flows[:, 0, 6:10] = season, [1, 3, 2, 2]
    donors = replace(fitted, first_years=flows).season_donors(APRIL_TO_JULY, by_site=True)
    months = donors.base[..., 0] + np.array([[total], [4]]) * donors.shares[..., 0]
    np.testing.assert_allclose(months[:, 6:10], [expected, [1, 1, 1, 1]], atol=1e-12)
    assert (np.delete(months, range(6, 10), axis=1) == 7).all()
    assert donors.totals[0] == sum(season) + 28


def test_one_normal_state_needs_no_bias_correction(fitted):
    assert fitted.correction == pytest.approx((0, 1), abs=1e-6)


def test_unregulated_flow_is_regressed_on_all_the_flow_from_upstream(fitted):
    intercept, slope = fitted.regression
    np.testing.assert_allclose(intercept, -2)
    np.testing.assert_allclose(slope, 0.8)
