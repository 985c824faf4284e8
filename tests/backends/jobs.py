"""Small jobs that between them reach every kernel, to compare two back ends on.

Each function writes its files into a folder, and returns a call that takes `backend=`.
"""

import tomllib
from functools import partial

import numpy as np
import pandas as pd
import xarray as xr

import gpuens
from tests.basins import (
    AMERICAN_FORK,
    AMERICAN_FORK_JOB,
    Basin,
    river_job,
    with_own_gauge,
    with_region,
    with_series,
)
from tests.products.diagnostics.fields import planted

FEW_FOLDS = {"years": [2016, 2017], "repeats": 2}
# A GPU compiles a local fit for each number of predictors and degree, which takes seconds. So
# degree 2 is left to `random_table` and `local_fit`.
FEW_FITS = {"options": {"multimodel": {"degrees": [1]}}}


def records(folder, method="blend", **settings):
    """Three sites, of which one has too short a record, and one no station."""
    basin = Basin(folder)
    del basin.tables["daily_flow"]
    basin.tables["sites"].loc[2, "latitude"] = 60.0
    basin.tables["seasonal"] = basin.tables["seasonal"].query("site_id != 'beta' or year > 2011")
    return partial(gpuens.hindcast, basin.job(**FEW_FOLDS | settings) | FEW_FITS, method=method)


def region_and_series(folder, method="blend", **settings):
    """Sites with a region and two series, whose outcome is the flow at a gauge that dries up."""
    basin = with_series(with_region(with_own_gauge(Basin(folder))))
    flow = basin.tables["daily_flow"]
    flow["flow_cfs"] = (flow.flow_cfs - 400).clip(lower=0)
    settings = {"years": [2016, 2016], "issues": ["11-01", "04-08", "07-03"]} | settings
    return partial(gpuens.hindcast, basin.job(**FEW_FOLDS | settings) | FEW_FITS, method=method)


def searched_climate(folder, method="blend"):
    folder.mkdir(exist_ok=True)
    job = {
        "data": {"seasonal": planted(folder)[1]},
        "hindcast": {"issues": ["12-31", "01-01"], "years": [2012, 2013], "members": 40},
        "climate": {"ocean": {"file": folder / "sst.nc", "search": [150, -140, 10, 60]}},
    }
    return partial(gpuens.hindcast, job, method=method)


def table(folder, method, **settings):
    job = tomllib.loads(AMERICAN_FORK_JOB.read_text())
    job["data"]["table"] = AMERICAN_FORK
    job["hindcast"] = {"years": [1984, 1986], "members": 40, "repeats": 2} | settings
    return partial(gpuens.hindcast, job, method=method)


def random_table(folder, method, years, predictors, **settings):
    """A table of any size, whose target is the sum of its predictors and some noise."""
    folder.mkdir(exist_ok=True)
    x = np.random.default_rng(0).normal(size=(years, predictors + 1))
    columns = pd.DataFrame(x[:, 1:]).add_prefix("x")
    columns = columns.assign(y=50 + x.sum(axis=1), year=range(2021 - years, 2021))
    columns.to_csv(folder / "table.csv", index=False)
    job = {
        "data": {"table": folder / "table.csv", "target": "y"},
        "hindcast": {"years": [2018, 2020], "members": 70} | settings,
    }
    return partial(gpuens.hindcast, job, method=method)


def local_fit(folder, points=500, predictors=2, degree=2, kernel="tricube"):
    """Predictors with many ties, and spans both under and over 1."""
    random = np.random.default_rng(0)
    x, y = random.integers(0, 5, (2, points, predictors)), random.normal(size=(2, points))

    def fit(backend):
        options = {"span": [0.6, 0.8, 1.5], "degree": degree, "kernel": kernel}
        fits = vars(gpuens.local_fit(x, y, x[:, :12] + 0.5, **options, backend=backend))
        return xr.Dataset({name: (name + "_", values.ravel()) for name, values in fits.items()})

    return fit


def traces(folder, **settings):
    """Three sites on one river, with a gauge and two reservoirs."""
    basin = Basin(folder)
    job = river_job(basin)
    basin.settings = {"years": [2006, 2006], "members": 20, "issues": ["01-01"]}
    return partial(gpuens.traces, job(**settings))


def assert_same_to_rounding(found, expected, rtol=1e-6, atol=1e-7):
    if "status" in expected:
        assert (expected.status == 0).any()
    for name in expected.data_vars:
        np.testing.assert_allclose(
            found[name].astype(float), expected[name].astype(float), rtol, atol, err_msg=name
        )
