import numpy as np
import pytest
from scipy import stats

from gpuens.backends.base import Mixture
from gpuens.backends.random import philox
from tests.backends.builds import EVERY_BACKEND


@pytest.mark.parametrize(
    ("counter", "key", "expected"),
    [
        ([0] * 4, [0] * 2, [0x6627E8D5, 0xE169C58D, 0xBC57AC4C, 0x9B00DBD8]),
        ([2**32 - 1] * 4, [2**32 - 1] * 2, [0x408F276D, 0x41C83B0E, 0xA20BC7C6, 0x6D5451FD]),
        (
            [0x243F6A88, 0x85A308D3, 0x13198A2E, 0x03707344],
            [0xA4093822, 0x299F31D0],
            [0xD16CFE09, 0x94FDCCEB, 0x5001E420, 0x24126EA1],
        ),
    ],
)
def test_philox_gives_the_known_answers_of_random123(counter, key, expected):
    assert [int(word) for word in philox(counter, key)] == expected


def draw(backend, weight, centre, spread, members):
    upload = backend.to_device
    out = backend.blank_members(1, members)
    mixture = Mixture(*(upload(np.array([part], float)) for part in (weight, centre, spread)))
    bounds, stream = np.array([[-np.inf, np.inf, 0]]), np.uint32([[1, 2, 3, 4, 5]])
    backend.draw(mixture, upload(bounds), upload(stream), upload(np.int32([0])), out)
    return backend.to_host(out)[0]


@pytest.mark.parametrize("backend", EVERY_BACKEND)
def test_members_follow_their_mixture(backend):
    members = draw(backend, [3, 0, 1], [0, 99, 5], [1, 1, 2], 50_000)

    def mixture(value):
        return 0.75 * stats.norm.cdf(value) + 0.25 * stats.norm.cdf(value, 5, 2)

    assert stats.kstest(members, mixture).pvalue > 0.01
    assert abs(np.corrcoef(members[:-16], members[16:])[0, 1]) < 0.015


@pytest.mark.parametrize("backend", EVERY_BACKEND)
def test_a_larger_ensemble_starts_with_the_smaller_one(backend):
    few, many = (draw(backend, [1, 1], [0, 5], [1, 1], members) for members in (21, 500))
    np.testing.assert_array_equal(few, many[:21])
