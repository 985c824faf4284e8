"""A forecast depends on its own site, issue, year and seed, and not on how the run was cut up."""

import numpy as np
import pytest

from gpuens.backends.base import Backend
from tests.backends.builds import INSTRUCTION_SETS, NAMES, NO_GPU
from tests.basins import (
    METHODS,
    VALIDATIONS,
    assert_same_bits,
    with_own_gauge,
    with_region,
    with_series,
)
from tests.runs.grids import slow_except


@pytest.mark.parametrize("backend", NAMES)
@pytest.mark.parametrize("validation", VALIDATIONS)
@pytest.mark.parametrize("method", slow_except(METHODS, "blend"))
def test_blocks_row_order_and_other_sites_change_no_bit(
    basin, monkeypatch, method, validation, backend
):
    basin.settings |= {"years": [2015, 2017], "repeats": 2, "issues": ["05-08"]}
    options = {"method": method, "validation": validation, "backend": backend}
    if backend == "numpy":  # fewer predictors, for speed
        del basin.tables["daily_flow"], basin.tables["monthly"]
    basin.tables["seasonal"] = basin.tables["seasonal"].query("site_id != 'beta' or year > 1998")
    whole = basin.run(**options).sel(site="beta")

    basin.tables = {
        role: table.sample(frac=1, random_state=1) for role, table in basin.tables.items()
    }
    basin.tables["sites"] = basin.tables["sites"].query("site_id == 'beta'")
    monkeypatch.setattr(Backend, "batch_bytes", lambda self: 1)
    alone = basin.run(**options, year_block=2).sel(site="beta")
    assert_same_bits(whole.volume, alone.volume)
    assert_same_bits(whole.point, alone.point)


@pytest.mark.parametrize("validation", slow_except(VALIDATIONS, "drop10"))
@pytest.mark.parametrize("method", slow_except(["blend", "zscore"], "blend"))
def test_nor_do_they_with_a_region_series_and_sites_that_widen_the_years(
    basin, monkeypatch, method, validation
):
    with_series(with_region(with_own_gauge(basin), ["monthly"]))
    basin.settings |= {"repeats": 2, "issues": ["02-01", "04-08"], "validation": validation}
    flow = basin.tables["daily_flow"]
    basin.tables["daily_flow"] = flow[(flow.site_id != "beta") | flow.date.between("2001", "2019")]
    basin.tables["sites"]["season_start_month"] = [1, 4, 5]
    basin.region["monthly"] = basin.region["monthly"].query("1999 <= year <= 2016")
    whole = basin.run(method=method).sel(site="beta")

    for tables in basin.tables, basin.region, basin.series:
        tables |= {role: table.sample(frac=1, random_state=1) for role, table in tables.items()}
    basin.tables["sites"] = basin.tables["sites"].query("site_id == 'beta'")
    monkeypatch.setattr(Backend, "batch_bytes", lambda self: 200_000)
    monkeypatch.setattr("gpuens.predictors.region.CASES_AT_ONCE", 1)
    alone = basin.run(method=method, year_block=7).sel(site="beta")
    assert alone.sizes["record_year"] < whole.sizes["record_year"]
    assert (alone.status == 0).any()
    assert_same_bits(whole.volume.sel(year=alone.year), alone.volume)


def test_other_issue_dates_change_no_bit(basin):
    both, one = basin.run(), basin.run(settings={"issues": ["02-01"]})
    assert_same_bits(both.volume.sel(issue="02-01"), one.volume.sel(issue="02-01"))


def test_the_number_of_workers_changes_no_bit(basin, tmp_path):
    expected = basin.run().volume
    for workers in (1, 2):
        run = basin.run(tmp_path / f"{workers}.zarr", workers=workers, year_block=4 + workers)
        assert_same_bits(run.volume, expected)


@pytest.mark.parametrize("method", slow_except(METHODS, "blend"))
def test_another_seed_gives_the_same_values_in_another_order(basin, method):
    basin.settings |= {"years": [2016, 2017], "members": 400, "method": method}
    first, second = (basin.run(seed=seed).volume.values for seed in (1, 2))
    assert_same_bits(np.sort(first), np.sort(second))
    correlation = np.corrcoef(first.reshape(-1, 400), second.reshape(-1, 400)).diagonal(12)
    assert np.abs(correlation).max() < 0.25


@pytest.mark.parametrize("instruction_set", INSTRUCTION_SETS)
@pytest.mark.parametrize("method", slow_except(METHODS, "blend"))
def test_back_ends_agree_to_rounding(basin, monkeypatch, method, instruction_set):
    monkeypatch.setenv("GPUENS_INSTRUCTION_SET", instruction_set)
    basin.settings["years"] = [2016, 2017]
    plain, compiled = (basin.run(method=method, backend=name) for name in ("numpy", "cpu"))
    assert compiled.attrs["backend"] == f"cpu ({instruction_set})"
    np.testing.assert_allclose(compiled.volume, plain.volume, rtol=1e-6)


def test_so_do_they_with_a_region_series_and_the_sites_own_gauges(basin):
    with_series(with_region(with_own_gauge(basin)))
    basin.settings |= {"years": [2016, 2016], "issues": ["11-01", "04-08", "07-03"]}
    plain, compiled = (basin.run(backend=name) for name in ("numpy", NAMES[-1]))
    np.testing.assert_allclose(compiled.volume, plain.volume, rtol=1e-6)


@NO_GPU
@pytest.mark.parametrize("validation", VALIDATIONS)
@pytest.mark.parametrize("method", METHODS)
def test_a_real_gpu_agrees_to_rounding(basin, method, validation):
    on_gpu, on_cpu = (
        basin.run(method=method, validation=validation, backend=name)
        for name in ("cuda", NAMES[-1])
    )
    np.testing.assert_allclose(on_gpu.volume, on_cpu.volume, rtol=1e-6)
