"""The stations' readings as a batch of cases takes them."""

import numpy as np

from gpuens.backends.base import Booleans

# Snow at the start of the target's period, plus precipitation since, is the water that it has had.
# Which period that is depends on whether months were taken off the target.
FOR_WHOLE_SEASON = ("peak_swe", "april_swe_plus_precip")
FOR_REST_OF_SEASON = ("month_swe_plus_precip",)


def suited_elements(elements: tuple[str, ...]) -> Booleans:
    """Flag the elements that suit the whole season, and then those that suit the rest of it."""
    return ~np.array([np.isin(elements, names) for names in (FOR_REST_OF_SEASON, FOR_WHOLE_SEASON)])
