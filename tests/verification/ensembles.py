"""Archives small enough to score by hand."""

import numpy as np
import xarray as xr

CLIMATOLOGY = [10, 20, 30, 40]


def tiny_archive(members, observed, record=CLIMATOLOGY, site="a"):
    """One site and issue date, with a row of members a year. Each fold knows the whole record."""
    volume = np.array(members, np.float32)[None, None]
    years, case = len(observed), ("site", "issue", "year")
    return xr.Dataset(
        {
            "volume": ((*case, "member"), volume, {"units": "kaf"}),
            "observed": (("site", "year"), np.array([observed], float), {"units": "kaf"}),
            "record": (("site", "record_year"), np.array([record], float), {"units": "kaf"}),
            "in_training": ((*case, "record_year"), np.ones((1, 1, years, len(record)), bool)),
        },
        {
            "site": [site],
            "issue": ["04-01"],
            "year": 2001 + np.arange(years),
            "record_year": 1901 + np.arange(len(record)),
        },
    )
