"""The cuda back end's own launch code and .cu files, run on the CPU."""

import importlib
import inspect
import shutil
import sys
import tomllib
from functools import reduce

import numpy as np
import pandas as pd
import pytest

import gpuens
from gpuens.backends import select
from gpuens.backends.select import self_check
from gpuens.cli.doctor import diagnose
from tests.backends.builds import NAMES
from tests.backends.gpu_shim.host_kernels import KernelError
from tests.backends.gpu_shim.stand_in import StandIn
from tests.basins import (
    AMERICAN_FORK,
    AMERICAN_FORK_JOB,
    METHODS,
    TABLE_METHODS,
    VALIDATIONS,
    Basin,
    assert_same_bits,
    with_own_gauge,
    with_region,
    with_series,
)
from tests.tools import need

pytestmark = pytest.mark.slow
REFERENCE = NAMES[-1]


@pytest.fixture(autouse=True)
def _compiler():
    need(shutil.which("g++") and sys.platform == "linux", "the shim needs g++ on Linux")


def small(basin, **settings):
    del basin.tables["daily_flow"]
    basin.settings |= {"years": [2016, 2017], "repeats": 2, "issues": ["02-01"], **settings}
    return basin


def assert_same_to_rounding(found, expected, rtol=1e-6):
    assert found.attrs["backend"].startswith("cuda")
    assert (expected.status == 0).any()
    for name in expected.data_vars:
        np.testing.assert_allclose(
            found[name].astype(float), expected[name].astype(float), rtol, 1e-7, err_msg=name
        )


@pytest.mark.parametrize("validation", VALIDATIONS)
@pytest.mark.parametrize("method", METHODS)
def test_a_whole_hindcast_matches_the_cpu(basin, method, validation):
    small(basin, issues=["02-01", "05-08"], method=method, validation=validation)
    basin.tables["sites"].loc[2, "latitude"] = 60.0
    basin.tables["seasonal"] = basin.tables["seasonal"].query("site_id != 'beta' or year > 2011")
    with StandIn().installed():
        found = basin.run(backend="cuda")
    assert_same_to_rounding(found, basin.run(backend=REFERENCE))


@pytest.mark.parametrize("validation", VALIDATIONS)
@pytest.mark.parametrize("method", [*TABLE_METHODS, "blend", "zscore", "pcr", lambda x, y, *_: y])
def test_a_whole_hindcast_of_a_table_matches_the_cpu(method, validation):
    job = tomllib.loads(AMERICAN_FORK_JOB.read_text())
    job["data"]["table"] = AMERICAN_FORK
    job["hindcast"] = {"validation": validation, "years": [1984, 1986], "members": 40, "repeats": 2}
    with StandIn().installed():
        found = gpuens.hindcast(job, method=method, backend="cuda")
    assert_same_to_rounding(found, gpuens.hindcast(job, method=method, backend=REFERENCE))


@pytest.mark.parametrize(("validation", "sanitizer"), [("loo", "none"), ("drop10", "address")])
def test_so_does_one_with_a_region_series_and_a_gauge_that_dries_up(basin, validation, sanitizer):
    flow = with_series(with_region(with_own_gauge(basin))).tables["daily_flow"]
    flow["flow_cfs"] = (flow.flow_cfs - 400).clip(lower=0)
    basin.settings |= {"validation": validation, "years": [2016, 2016], "repeats": 1}
    basin.settings["issues"] = ["11-01", "04-08", "07-03"]
    with StandIn(sanitizer).installed():
        found = basin.run(backend="cuda")
    assert_same_to_rounding(found, basin.run(backend=REFERENCE))
    for name in ("region_flow", "outlook"):
        assert (found.predictor_weight.sel(predictor=name) > 0).any()


@pytest.mark.parametrize("sanitizer", ["address", "thread"])
@pytest.mark.parametrize("method", METHODS)
def test_the_sanitizers_find_nothing(basin, method, sanitizer):
    del small(basin, method=method).tables["monthly"]
    with StandIn(sanitizer).installed():
        found = basin.run(backend="cuda")
    assert_same_to_rounding(found, basin.run(backend=REFERENCE))


@pytest.mark.parametrize(("method", "sanitizer"), [("knn", "address"), ("multimodel", "none")])
def test_120_years_and_8_predictors(tmp_path, method, sanitizer):
    x = np.random.default_rng(0).normal(size=(120, 9))
    table = (
        pd.DataFrame(x[:, :8]).add_prefix("x").assign(y=50 + x.sum(axis=1), year=range(1901, 2021))
    )
    table.to_csv(tmp_path / "long.csv", index=False)
    job = {
        "data": {"table": tmp_path / "long.csv", "target": "y"},
        "hindcast": {"method": method, "years": [2020, 2020], "members": 70},
    }
    with StandIn(sanitizer).installed():
        found = gpuens.hindcast(job, backend="cuda")
    assert_same_to_rounding(found, gpuens.hindcast(job, backend=REFERENCE))
    assert found.training_size == 119


def test_local_fit_matches_and_states_its_limit():
    random = np.random.default_rng(0)
    x, y = random.integers(0, 5, (2, 600, 2)), random.normal(size=(2, 600))
    options = {"span": [0.05, 0.6, 1.5], "degree": 2, "kernel": "tricube"}
    arguments = x[:, :500], y[:, :500], x[:, :12] + 0.5
    with StandIn("address").installed():
        found = gpuens.local_fit(*arguments, **options, backend="cuda")
        with pytest.raises(gpuens.InputError, match="at most 512 points"):
            gpuens.local_fit(x, y, x, span=1, backend="cuda")
        assert gpuens.local_fit(x, y, x[:, :1], span=1).fitted.shape == (2, 600)
    for name, values in vars(gpuens.local_fit(*arguments, **options, backend=REFERENCE)).items():
        np.testing.assert_allclose(getattr(found, name), values, atol=1e-7)


def test_float32_is_close(basin):
    with StandIn().installed():
        found = small(basin).run(backend="cuda", settings={"precision": "float32"})
    expected = basin.run(backend=REFERENCE)
    assert "float32" in found.attrs["backend"]
    np.testing.assert_allclose(found.point, expected.point, rtol=1e-4)
    assert not np.array_equal(found.volume, expected.volume)


def test_launches_do_not_grow_with_folds_and_members_come_down_once(basin):
    device = StandIn()
    with device.installed():
        small(basin).run(backend="cuda")
        counts = []
        for first in (2016, 2006):
            device.launches.clear()
            basin.run(backend="cuda", settings={"years": [first, 2017]})
            counts.append(dict(device.launches))
    assert counts[0] == counts[1]
    assert device.downloads.count((3 * 12, 40)) == 1


def test_batches_are_halved_when_memory_runs_out(basin):
    device = StandIn()
    with device.installed():
        whole = small(basin).run(backend="cuda")
        device.launches.clear()
        device.largest_allocation = max(device.allocations) // 6  # enough for one of the six cases
        assert_same_bits(basin.run(backend="cuda").volume, whole.volume)
    assert device.launches["draw"] == 6


@pytest.mark.parametrize(
    ("sanitizer", "right", "wrong", "report"),
    [
        ("thread", "L::synchronize();", "", "data race"),
        (
            "none",
            "L::synchronize();",
            "if (threadIdx.x) L::synchronize();",
            "never reach a barrier",
        ),
        ("address", "if (c < cases)", "if (c <= cases)", "heap-buffer-overflow"),
        ("address", "* team_stride;", "* team_stride * 9;", "poison"),
        ("address", "segment < segments;", "segment <= segments;", "heap-buffer-overflow"),
        ("none", "int members, int transform", "int members, long transform", "argument's type"),
    ],
)
def test_the_shim_can_fail(sanitizer, right, wrong, report):
    device = StandIn(sanitizer)
    device.edit_source = lambda source: source.replace(right, wrong)
    with device.installed() as module, pytest.raises(KernelError, match=report):
        self_check(module.CudaBackend())


def test_auto_takes_a_gpu_only_if_it_passes_the_self_check(caplog):
    with StandIn().installed():
        assert select.choose_backend("auto").name == "cuda"
        assert "device 0: CPU stand-in, sm_80" in diagnose()[0]
    faulty = StandIn()
    faulty.edit_source = lambda source: source.replace("offset[c]", "offset[c] + 0.01")
    with faulty.installed():
        assert select.choose_backend("auto").name == REFERENCE
        assert "its neighbour weights are off by" in caplog.text
        assert not diagnose()[1]
        with pytest.raises(gpuens.InputError, match="cuda back end cannot run"):
            select.choose_backend("cuda")


def test_every_call_fits_the_installed_cupy(tmp_path):
    need(importlib.util.find_spec("cupy"), "CuPy is not installed")
    device = StandIn()
    with device.installed():
        diagnose()
        for method in ("blend", "zscore", *TABLE_METHODS):
            gpuens.hindcast(AMERICAN_FORK_JOB, method=method, members=300, backend="cuda")
        for method in METHODS:
            small(Basin(tmp_path), issues=["05-08"]).run(method=method, backend="cuda")
        everything = with_series(with_region(with_own_gauge(Basin(tmp_path))))
        everything.run(backend="cuda", settings={"issues": ["04-08"], "years": [2016, 2016]})
    for module in ("cupy", "cupyx", "array_api_compat.cupy"):
        importlib.import_module(module)

    unchecked = set()
    for dotted, arity, keywords in device.calls:
        package, *path = dotted.split(".")
        real = reduce(getattr, path, sys.modules[package])
        if arity is None:
            continue
        if hasattr(real, "nin"):  # a ufunc
            assert (arity, keywords) == (real.nin, ()), dotted
        elif signature := signature_of(real):
            arity += next(iter(signature.parameters), "") == "self"
            signature.bind(*range(arity), **dict.fromkeys(keywords))
        else:
            unchecked.add(dotted)
    assert len(device.calls) > 50
    # CuPy documents this one as (grid, block, args, *, shared_mem=0), but takes any keyword.
    assert unchecked <= {"cupy.RawKernel.__call__"}


def signature_of(function):
    """Cython's functions may have theirs only in the first line of the docstring."""
    try:
        signature = inspect.signature(function)
        if "kwargs" not in signature.parameters or "args" not in signature.parameters:
            return signature
    except ValueError:
        pass
    first_line = (function.__doc__ or "").partition("\n")[0]
    if "(" not in first_line:
        return None
    parameters, kind = [], inspect.Parameter.POSITIONAL_OR_KEYWORD
    for text in filter(None, first_line.partition("(")[2].rpartition(")")[0].split(", ")):
        if text.startswith("**"):
            return None
        if text == "*":
            kind = inspect.Parameter.KEYWORD_ONLY
            continue
        name = text.partition("=")[0].partition(":")[0].split()[-1]
        default = None if "=" in text else inspect.Parameter.empty
        parameters.append(inspect.Parameter(name, kind, default=default))
    return inspect.Signature(parameters)
