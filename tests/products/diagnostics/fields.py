"""Made-up climate fields, and rivers that do or do not follow them."""

import numpy as np
import pandas as pd
import xarray as xr

YEARS = np.arange(1981, 2021)


def noise_field(seed=0, west=120):
    """Monthly, from a year before the first water year."""
    times = pd.date_range("1979-10-01", "2020-09-01", freq="MS")
    axes = {
        "time": times,
        "lat": np.arange(57.5, 0, -5),
        "lon": (np.arange(2.5, 120, 5) + west) % 360,
    }
    values = np.random.default_rng(seed).normal(size=[len(axis) for axis in axes.values()])
    return xr.DataArray(values, axes, tuple(axes), "sst")


def write_volumes(path, by_site):
    volumes = pd.DataFrame(by_site, pd.Index(YEARS, name="year"))
    volumes.add_suffix(" (kaf)").to_csv(path)
    return path


def planted(folder, month=12):
    """One river follows that month's field across the date line, and one follows nothing."""
    field, random = noise_field(), np.random.default_rng(1)
    signal = random.normal(size=len(YEARS))
    times = pd.to_datetime([f"{year - (month >= 10)}-{month}-01" for year in YEARS])
    field.loc[times, 42.5:32.5, 172.5:192.5] -= 2 * signal[:, None, None]
    field.to_netcdf(folder / "sst.nc")
    rivers = {"follower": signal + 0.3 * random.normal(size=40), "other": random.normal(size=40)}
    return field, write_volumes(folder / "flow.csv", {k: 100 + 20 * v for k, v in rivers.items()})
