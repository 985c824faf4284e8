import numpy as np

from gpuens.archive.manifests import checksum
from gpuens.archive.write import rounded_to_bits


def test_two_bits_of_mantissa_round_to_quarters_of_a_power_of_two():
    values = np.array([1.1, 1.2, 1.9, -10.9, 0, np.nan], np.float32)
    np.testing.assert_array_equal(rounded_to_bits(values, 2), [1, 1.25, 2, -10, 0, np.nan])


def test_the_checksum_is_the_standard_crc32():
    found = checksum(b"123456789")
    assert (found.size, found.crc32) == (9, 0xCBF43926)
