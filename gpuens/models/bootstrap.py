"""The k-NN residual bootstrap: years count by their rank in distance."""

from typing import Annotated

import numpy as np

from gpuens.backends.base import Floats, Int32s
from gpuens.backends.kernels import kernel


@kernel("bootstrap.hpp", items="case")
def neighbour_weights(
    distance: Annotated[Floats, "case row"],
    count: Annotated[Int32s, "case"],
    nearest: Annotated[Int32s, "case"],
    offset: Annotated[Floats, "case"],
) -> Annotated[Floats, "case row"]:
    """Weight each case's first `count` rows by their rank in distance.

    The `nearest` rows get 1 / (rank + offset), with ranks from 1. All others get 0.
    """
    training = np.arange(distance.shape[1]) < count[:, None]
    order = np.argsort(np.where(training, distance, np.inf), axis=1, kind="stable")
    rank = np.argsort(order, axis=1) + 1
    return np.where(training & (rank <= nearest[:, None]), 1 / (rank + offset[:, None]), 0.0)
