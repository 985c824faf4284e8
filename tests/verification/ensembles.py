"""Archives small enough to score by hand."""

import json

import numpy as np
import xarray as xr

from gpuens.models.variables import Status

CLIMATOLOGY = [10, 20, 30, 40]
OK, FALLBACK = Status.OK, Status.CLIMATOLOGY_NO_PREDICTOR
PLACE = {"latitude": 40, "longitude": -110, "elevation": 5998}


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


def archive_with_statuses(statuses, error=1):
    """Sites whose years, from 2001, have those statuses. The method is off by about `error`."""
    sites = []
    for site, status in statuses.items():
        observed = 100 + 10.0 * (np.arange(len(status)) * 7 % len(status))
        own = observed[:, None] + error * np.linspace(0.9, 1.1, len(status))[:, None] * [-1, 1, 2]
        column = np.array(status)[:, None]
        members = np.select([column == OK, column == FALLBACK], [own, [110, 145, 180]], np.nan)
        one = tiny_archive(members, observed, observed, site)
        sites.append(one.assign(status=(("site", "issue", "year"), [[status]])))
    archive = xr.concat(sites, "site")
    archive = archive.assign_coords(
        record_year=archive.year.values,
        **{name: ("site", value + np.arange(len(sites))) for name, value in PLACE.items()},
    )
    job = json.dumps({"hindcast": {"validation": "loo"}})
    return archive.assign_attrs(title="", history="", method="pcr", validation="loo", job=job)
