"""What no member may pass, whatever the method."""

import numpy as np

from gpuens.backends.base import Array
from gpuens.predictors.cases import Cases

TIMES_THE_RECORD = 3.0
FLOAT32_MARGIN = 2e-7  # so that rounding a member cannot take it below what has been observed


def member_limits(cases: Cases) -> tuple[Array, Array]:
    """A floor and a ceiling on the volume still to come, each (case,), from training years alone.

    Where flow has never been negative, the total cannot end below what has already passed.
    """
    inputs, folds, upload = cases.inputs, cases.folds, cases.backend.to_device
    negative = (inputs.outcome < 0) | (inputs.monthly < 0).any(axis=1)
    signed = cases.per_case((folds.train & negative[:, None])[:, None].any(axis=-1))
    record = np.where(folds.train, np.abs(inputs.outcome)[:, None], 0.0)[:, None].max(axis=-1)
    reach = TIMES_THE_RECORD * cases.per_case(record)

    months = np.take_along_axis(np.nan_to_num(inputs.monthly), folds.year[:, None], axis=2)
    passed = np.zeros(cases.shape)
    for month in range(months.shape[1]):
        passed += inputs.months_due[:, :, None, month] * months[:, None, month]
    least = passed.ravel() + FLOAT32_MARGIN * np.abs(passed.ravel())
    floor = cases.xp.where(upload(signed), upload(-reach), upload(least) - cases.so_far)
    return floor, cases.xp.maximum(upload(reach), floor)
