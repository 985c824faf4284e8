"""Keep a site that raises from taking the rest of its block with it."""

import traceback

import numpy as np

from gpuens.backends.base import Backend
from gpuens.members.block import RunConfig, blank_variables, compute_block
from gpuens.members.status import Status
from gpuens.predictors.inputs import Inputs


def compute_isolating_failures(
    inputs: Inputs, years: slice, config: RunConfig, backend: Backend
) -> tuple[dict[str, np.ndarray], dict[str, Exception]]:
    """The block's variables, and the error of each site that is blank in them.

    A block that raises is halved. No site's bits depend on its company, so the others are exact.
    """
    sites = len(inputs.sites)
    try:
        return compute_block(inputs, years, config, backend), {}
    except Exception as error:
        traceback.clear_frames(error.__traceback__)  # they hold the batch's arrays
        if sites == 1:
            shape = (1, len(inputs.issues), years.stop - years.start, *config.repeat_shape)
            return blank_variables(shape, config, Status.FAILED), {inputs.sites[0]: error}
    (first, errors), (second, more_errors) = (
        compute_isolating_failures(inputs.for_sites(half), years, config, backend)
        for half in (slice(0, sites // 2), slice(sites // 2, sites))
    )
    joined = {name: np.concatenate([first[name], second[name]]) for name in first}
    return joined, errors | more_errors
