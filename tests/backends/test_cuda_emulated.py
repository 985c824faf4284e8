"""The cuda back end under real CuPy, on the emulated GPU: its results, and the work it asks for."""

from functools import partial
from unittest.mock import patch

import numpy as np
import pytest

import gpuens
from gpuens.backends import select
from gpuens.models import ensemble
from tests.backends import jobs
from tests.backends.builds import NAMES
from tests.backends.jobs import assert_same_to_rounding
from tests.basins import METHODS, TABLE_METHODS, VALIDATIONS, assert_same_bits

pytestmark = pytest.mark.slow
REFERENCE = NAMES[-1]
MAX_LAUNCHES = {"blend": 40, "knn": 40, "multimodel": 40, "pcr": 80, "zscore": 80}  # in a batch
MAX_SYNCHRONIZATIONS = 3


@pytest.fixture
def compare(gpu):
    """Run a job on both back ends, and return the GPU's result if they agree."""

    def compared(job, **tolerances):
        found = gpu.run(job, backend="cuda")
        assert gpu.work.launches
        assert_same_to_rounding(found, job(backend=REFERENCE), **tolerances)
        return found

    return compared


def with_batches(job):
    """Run a job on the GPU. Return its result, and the number of batches that it began."""
    with patch.object(ensemble, "draw_cases", wraps=ensemble.draw_cases) as batch:
        return job(backend="cuda"), batch.call_count


@pytest.mark.parametrize("validation", VALIDATIONS)
@pytest.mark.parametrize("method", METHODS)
def test_a_hindcast_matches_the_cpu(compare, tmp_path, method, validation):
    found = compare(jobs.records(tmp_path, method, validation=validation))
    assert found.attrs["backend"].startswith("cuda")


@pytest.mark.parametrize("validation", VALIDATIONS)
@pytest.mark.parametrize("method", [*TABLE_METHODS, "blend", "zscore", "pcr", lambda x, y, *_: y])
def test_a_hindcast_of_a_table_matches(compare, tmp_path, method, validation):
    compare(jobs.table(tmp_path, method, validation=validation))


@pytest.mark.parametrize("validation", VALIDATIONS)
def test_a_region_series_and_a_gauge_that_dries_up_match(compare, tmp_path, validation):
    found = compare(jobs.region_and_series(tmp_path, validation=validation))
    assert (found.predictor_weight.sel(predictor="region_flow") > 0).any()
    assert (found.predictor_weight.sel(predictor=["soil", "outlook"]) > 0).any()


@pytest.mark.parametrize("method", ["blend", "knn", "pcr"])
def test_searched_climate_boxes_match(compare, tmp_path, method):
    assert compare(jobs.searched_climate(tmp_path, method)).box.notnull().any()


@pytest.mark.parametrize("method", ["blend", "ols", "pcr"])
def test_120_years_and_8_predictors_match(compare, tmp_path, method):
    assert (compare(jobs.random_table(tmp_path, method, 120, 8)).training_size == 119).all()


def test_readings_that_the_device_derives_give_the_same_bits(gpu, tmp_path):
    def derived_for_each_batch(job):
        with patch("gpuens.predictors.issue_values.MAX_STORED_BYTES", 0):
            return job(backend="cuda")

    job = jobs.records(tmp_path)
    expected, found = gpu.run(job, backend="cuda"), gpu.run(derived_for_each_batch, job)
    assert gpu.work.summary()["launches_by_kernel"]["read_on_eves"]
    for name in ("volume", "station_weight"):
        assert_same_bits(found[name], expected[name])


def test_local_fit_matches_and_states_its_limit(gpu, compare, tmp_path):
    compare(jobs.local_fit(tmp_path))
    compare(jobs.local_fit(tmp_path, points=116, predictors=8, degree=1, kernel="bisquare"))
    too_many = jobs.local_fit(tmp_path, points=600)
    with pytest.raises(gpuens.InputError, match="at most 512 points"):
        gpu.run(too_many, "cuda")
    assert_same_bits(gpu.run(too_many, "auto").fitted, too_many(REFERENCE).fitted)


def test_float32_is_close(gpu, compare, tmp_path):
    job = partial(jobs.random_table, tmp_path, "multimodel", 40, 2)
    found, double = gpu.run(job(precision="float32"), backend="cuda"), compare(job())
    assert "float32" in found.attrs["backend"]
    np.testing.assert_allclose(found.point, double.point, rtol=1e-4)
    assert not np.array_equal(found.volume, double.volume, equal_nan=True)


@pytest.mark.parametrize("settings", [{}, {"index_gauge": True, "disaggregation": "rotation"}])
def test_traces_and_reservoirs_match(compare, tmp_path, settings):
    found = compare(jobs.traces(tmp_path, **settings), rtol=1e-5, atol=1e-4)  # sums of float32
    assert found.elevation.notnull().any()


def test_the_parts_of_the_traces_match(gpu, tmp_path):
    series = np.random.default_rng(0).gamma(9, size=30)
    hindcast = jobs.records(tmp_path)(backend=REFERENCE)

    def parts(backend):
        model = gpuens.fit_hmm(series, states=2, starts=2, backend=backend)
        return (
            gpuens.disaggregate([3, 9, 40], series.reshape(-1, 3), backend=backend),
            model.simulate(3, 5, backend=backend),
            gpuens.schaake_shuffle(hindcast, backend=backend).volume,
        )

    for found, expected in zip(gpu.run(parts, "cuda"), parts("numpy"), strict=True):
        np.testing.assert_allclose(found, expected, rtol=1e-6)


@pytest.mark.parametrize("job", [jobs.records, jobs.region_and_series])
@pytest.mark.parametrize("method", MAX_LAUNCHES)
def test_a_batch_takes_few_launches_and_synchronizations(gpu, tmp_path, method, job):
    hindcast = job(tmp_path, method)
    for _ in range(2):  # the first may include the self-check
        _, batches = gpu.run(with_batches, hindcast)
    assert batches == 1
    launches = gpu.work.launches
    if method == "multimodel":
        launches["fit_forms"] *= 2  # by default it has two degrees, and these jobs have one
    assert launches.total() <= MAX_LAUNCHES[method], launches
    assert gpu.work.synchronizations <= MAX_SYNCHRONIZATIONS


def test_launches_do_not_grow_with_folds(gpu, tmp_path):
    counts = []
    for first in (2016, 2016, 2006):  # the first may include the self-check
        gpu.run(jobs.records(tmp_path, years=[first, 2017]), backend="cuda")
        counts.append(gpu.work.launches)
    assert counts[1] == counts[2]


def test_batches_are_halved_when_device_memory_runs_out(gpu, tmp_path):
    job = jobs.records(tmp_path, years=[2002, 2017])

    def with_memory(free_bytes):
        import cupy

        from gpuens.backends.cuda import CudaBackend
        from tests.backends.cupy_on_cpu.driver import free_memory

        cupy.get_default_memory_pool().free_all_blocks()
        # As if another program took the memory after the batches were sized.
        with free_memory(free_bytes), patch.object(CudaBackend, "batch_bytes", lambda _: 1 << 30):
            return with_batches(job)

    gpu.run(job, backend="cuda")  # so that the self-check is behind it
    whole, one = gpu.run(with_memory, 1 << 30)
    needed = sum(event["bytes"] for event in gpu.work.of_kind("malloc"))
    halved, several = gpu.run(with_memory, needed // 3)
    assert one == 1 < several
    assert_same_bits(halved.volume, whole.volume)


def test_a_gpu_that_computes_wrongly_is_refused(gpu):
    def choose_with_error(error):
        from gpuens.backends.cuda import CudaBackend

        download = CudaBackend.to_host
        select.checked_gpu.cache_clear()
        try:
            with patch.object(CudaBackend, "to_host", lambda *a: download(*a) * (1 + error)):
                return select.choose_backend("cuda").name
        finally:
            select.checked_gpu.cache_clear()

    assert gpu.run(choose_with_error, 0) == "cuda"
    with pytest.raises(gpuens.InputError, match="cuda back end cannot run.* are off by"):
        gpu.run(choose_with_error, 1e-4)
