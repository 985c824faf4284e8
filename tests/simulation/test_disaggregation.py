import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from hypothesis.extra.numpy import array_shapes, arrays

import gpuens
from gpuens.simulation.disaggregation import draw_donors
from tests.backends.builds import EVERY_BACKEND

FLOWS = st.floats(-100, 1000, width=16)


@given(
    arrays(float, st.integers(0, 9), elements=FLOWS),
    arrays(float, array_shapes(min_dims=2, max_dims=3), elements=FLOWS),
    st.sampled_from(["proportion", "rotation"]),
)
def test_parts_sum_to_the_total_and_are_never_wild(totals, history, method):
    parts = gpuens.disaggregate(totals, history, method=method, seed=1)
    assert parts.shape == totals.shape + history.shape[1:]
    np.testing.assert_allclose(parts.sum(axis=tuple(range(1, parts.ndim))), totals, atol=1e-9)
    bound = 10 * abs(totals).max(initial=0) + 2 * abs(history).sum()
    assert (abs(parts) <= bound + 1e-9).all()


@pytest.mark.parametrize("backend", EVERY_BACKEND)
@given(arrays(float, st.integers(1, 60), elements=FLOWS), FLOWS, st.floats(0.001, 0.999))
def test_the_donor_is_the_neighbour_of_the_drawn_rank(backend, history, total, uniform):
    weights = 1 / np.arange(1, round(len(history) ** 0.5) + 1)
    rank = np.searchsorted(weights.cumsum() / weights.sum(), uniform)
    donor = int(draw_donors(backend, np.array([total]), history, np.array([uniform]))[0])
    assert abs(history[donor] - total) == np.sort(abs(history - total))[rank]


def test_donors_come_with_weight_one_over_rank():
    history = np.diag(np.arange(10.0, 100, 10))
    parts = gpuens.disaggregate(np.full(20_000, 52.0), history, seed=0)
    np.testing.assert_allclose(
        (parts > 0).mean(axis=0)[[4, 5, 3]], np.array([6, 3, 2]) / 11, atol=0.01
    )


def test_rotation_is_prairies_rotation():
    year = np.array([5.0, 1, 20, 8])
    rotation = np.linalg.qr(np.column_stack([np.ones(4), np.eye(4)[:, :3]]))[0].T
    rotated = rotation @ year
    rotated[0] *= 10 / year.sum()
    np.testing.assert_allclose(
        gpuens.disaggregate([10], [year], method="rotation")[0], rotation.T @ rotated
    )


def test_negative_parts_near_zero_totals_and_gaps():
    assert gpuens.disaggregate([20], [[12, -2]]).tolist() == [[24, -4]]
    np.testing.assert_allclose(
        gpuens.disaggregate([21], [[100, -99]]), [[110.05, -89.05]], atol=0.01
    )
    assert gpuens.disaggregate([6], [[0, 0], [np.nan, 6]]).tolist() == [[3, 3]]
    assert np.isnan(gpuens.disaggregate([np.nan, 1], [[1, 1]])).tolist() == [
        [True] * 2,
        [False] * 2,
    ]
    with pytest.raises(gpuens.InputError, match=r"totals must be \(m,\)"):
        gpuens.disaggregate([[1]], [[1]])


def test_the_shuffle_keeps_each_sites_members_and_ties_the_sites_together(basin):
    archive = basin.run(members=480)
    shuffled = gpuens.schaake_shuffle(archive)
    np.testing.assert_array_equal(np.sort(shuffled.volume), np.sort(archive.volume))

    def rank_correlations(table):
        return table.to_pandas().T.corr("spearman").to_numpy()

    one = {"issue": "02-01", "year": 2005}
    np.testing.assert_allclose(
        rank_correlations(shuffled.volume.sel(one)),
        rank_correlations(archive.record.drop_sel(record_year=2005)),
        atol=0.01,
    )
    # Unshuffled members go together as the errors did, which is less than the volumes did.
    before, after = (rank_correlations(a.volume.sel(one))[0, 1] for a in (archive, shuffled))
    assert 0.15 < before < after - 0.15
    archive["record"].loc["beta", 2005] = 1e6
    np.testing.assert_array_equal(
        gpuens.schaake_shuffle(archive).volume.sel(one), shuffled.volume.sel(one)
    )
