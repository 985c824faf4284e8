import numpy as np
import pytest

from gpuens.backends.numpy import NumpyBackend
from gpuens.data.job import Hindcast
from gpuens.models.climatology import Climatology
from gpuens.models.custom import UserMethod
from gpuens.models.ensemble import RunConfig, compute_block
from gpuens.models.ols import OrdinaryLeastSquares
from gpuens.models.variables import Status, extra_sizes
from tests.predictors.batches import table_inputs

OUTCOME = 10.0 + np.arange(12) ** 2


def block_of(method, outcome=OUTCOME, years=slice(0, 12), backend=None, **settings):
    """Return the variables of the only site and issue date."""
    inputs = table_inputs(outcome, [np.arange(12)])
    sizes = extra_sizes(inputs, 30, method.states_bounds)
    config = RunConfig(method, Hindcast(members=30, **settings), slice(0, 12), sizes)
    forecasts = compute_block(inputs, years, config, backend or NumpyBackend())
    variables = forecasts.variables | {"volume": forecasts.rows["volume"].dense()}
    return {name: values[0, 0] for name, values in variables.items()}


def test_a_method_needs_ten_training_years_and_climatology_three():
    status = block_of(OrdinaryLeastSquares(), validation="retroactive")["status"]
    too_few, short = Status.MISSING_TOO_FEW_YEARS, Status.CLIMATOLOGY_SHORT_RECORD
    assert status.tolist() == [too_few] * 3 + [short] * 7 + [Status.OK] * 2


@pytest.mark.parametrize(("driest", "floor"), [(10, 5**2 / 1e9), (0, 0), (-1, -330)])
def test_members_are_limited_to_three_times_the_training_record(driest, floor):
    wild = UserMethod(function=lambda *_: [-1e9, 1e9])
    block = block_of(wild, [driest, *OUTCOME[1:]], slice(11, 12))  # the 11th year's 110 is largest
    assert np.unique(block["volume"]).tolist() == pytest.approx([floor, 330])


def test_under_drop10_each_forecast_lands_in_the_cell_of_its_year_and_repeat():
    block = block_of(Climatology(), years=slice(4, 12), validation="drop10", repeats=9)
    year, repeat = np.nonzero(block["status"] == Status.OK)
    assert len(set(year)) > 2
    assert len(set(repeat)) == len(repeat)
    assert np.count_nonzero(block["status"] == Status.NOT_HELD_OUT) == 8 * 9 - len(year)
    assert np.isfinite(block["volume"]).sum() == 30 * len(year)
    for cell in zip(year, repeat, strict=True):
        others = np.arange(12) != 4 + cell[0]
        assert block["in_training"][cell].tolist() == others.tolist()
        assert block["point"][cell] == pytest.approx(OUTCOME[others].mean())
        assert set(block["volume"][cell]) <= set(OUTCOME[others])


class ShortOfMemory(NumpyBackend):
    def __init__(self, max_cases):
        self.max_cases, self.batches = max_cases, []

    def to_host_all(self, arrays):
        if len(arrays["point"]) > self.max_cases:
            raise MemoryError
        self.batches.append(len(arrays["point"]))
        return super().to_host_all(arrays)


def test_a_batch_that_runs_out_of_memory_is_halved_with_the_same_result():
    backend = ShortOfMemory(max_cases=5)
    np.testing.assert_equal(block_of(Climatology(), backend=backend), block_of(Climatology()))
    assert backend.batches == [3, 3, 3, 3]


def test_running_out_of_memory_on_one_case_is_an_error():
    with pytest.raises(MemoryError):
        block_of(Climatology(), backend=ShortOfMemory(max_cases=0))
