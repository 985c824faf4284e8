"""`gpuens.climate`: how a river's seasonal volume correlates with a climate field or index."""

from __future__ import annotations

from os import PathLike

import numpy as np
import xarray as xr
from scipy import stats

from gpuens.backends.base import Floats
from gpuens.data import climate_fields
from gpuens.data.climate import index_by_month, months_needed, searched_boxes
from gpuens.data.climate_fields import field_by_month
from gpuens.data.files import warn_of_unused_settings
from gpuens.data.job import Climate, load_job
from gpuens.data.netcdf import is_netcdf
from gpuens.data.quality.screen import Screen
from gpuens.data.tables import column_names
from gpuens.data.tables.read import read_table
from gpuens.data.tables.years import warn_of_assumed_dates
from gpuens.errors import InputError, warn_unused
from gpuens.predictors.climate import FALSE_DISCOVERY_RATE, known_on
from gpuens.verification.arithmetic import pearson_correlation
from gpuens.verification.observations import site_volumes
from gpuens.verification.sources import Location

SIGNIFICANCE = 0.05
COMPOSITE_YEARS = 6
MIN_YEARS = 12
LEADS = np.arange(13)  # months


def climate(
    file: str | PathLike[str],
    observed: Location,
    *,
    site: str | None = None,
    target: str | None = None,
    issue: str = "04-01",
    periods: int = 1,
    box: tuple[float, float, float, float] | None = None,
    size: tuple[float, float] | None = None,
) -> xr.Dataset:
    """Correlate a site's seasonal volumes with a climate index or a gridded field.

    It uses what the file had shown by each year's issue date. All the years are used at once, so
    the result does not measure skill, and a box taken from it flatters a hindcast.

    Parameters
    ----------
    file : str or path
        A table of a monthly or seasonal index, or a NetCDF field, which needs the `netcdf` extra.
        Settings may follow the name, as in "hgt.nc::level=500".
    observed : str, path or xarray.Dataset
        A table or an archive of observed volumes, one for each water year.
    site : str, optional
        The site's ID. It is required if `observed` has several.
    target : str, optional
        The column of `observed` that holds the volumes, if its name does not make that plain.
    issue : str, default "04-01"
        The issue date, as "MM-DD". A month's value is known once that month has ended.
    periods : int, default 1
        How many of the latest months or seasons to average, 1 or more.
    box : tuple of float, optional
        The (west, east, south, north) edges, in degrees, of the part of a field to average. By
        default the box that correlates best.
    size : tuple of float, optional
        The degrees of (longitude, latitude) of the boxes to try. By default (20, 10).

    Returns
    -------
    xarray.Dataset
        - `predictor`, `observed` (year): the index or the box's mean, and the volumes.
        - `lead_correlation`, `lead_p_value` (lead): with the predictor held back 0 to 12 months.

        A field adds the attributes `box` and `box_is_significant`, and these maps on (latitude,
        longitude):

        - `correlation`, `p_value`: of each cell with the volumes.
        - `significant`: whether p is under 0.05.
        - `significant_after_correction`: whether it passes at a false discovery rate of 10%.
        - `wet`, `dry`: the mean anomaly in the six wettest years, and in the six driest.

    Raises
    ------
    InputError
        If a file or an argument is invalid, the two files share under 12 years, or the box holds
        no cell with data.

    Notes
    -----
    The correlation r is Pearson's. Its two-sided p-value over n years is that of
    t = r √((n − 2) / (1 − r²)), with n − 2 degrees of freedom. Among many cells some pass by
    luck, which Benjamini and Hochberg's procedure corrects for. The maps, composites and box follow
    Grantz (2003) and Bracken (2011).

    Examples
    --------
    A river that follows December's index is best predicted, on 1 April, three months back.

    >>> import gpuens
    >>> import numpy as np
    >>> import pandas as pd
    >>> months = pd.date_range("1999-01", "2020-12", freq="MS")
    >>> values = np.random.default_rng(0).normal(size=len(months))
    >>> index = pd.DataFrame({"year": months.year, "month": months.month, "index": values})
    >>> index.to_csv("index.csv", index=False)
    >>> december = index[index["month"] == 12]
    >>> river = {"year": december["year"] + 1, "volume_kaf": 100 + 20 * december["index"]}
    >>> pd.DataFrame(river).to_csv("river.csv", index=False)
    >>> result = gpuens.climate("index.csv", "river.csv", issue="04-01")
    >>> int(result["lead_correlation"].idxmax())
    3
    """
    # The arguments are checked by making them a job's [climate] section.
    given = {"file": file, "periods": periods, "box": box} | ({"size": size} if size else {})
    job = load_job(
        {"data": {"seasonal": "-"}, "hindcast": {"issues": [issue]}, "climate": {"file": given}}
    )
    settings, (issue,) = job.climate["file"], job.issues
    volume = site_volumes(observed, site, target, MIN_YEARS).dropna("record_year")
    years, flow = volume["record_year"].to_numpy(), volume.to_numpy()
    result = xr.Dataset(
        attrs={"site": volume["site"].item(), "issue": issue, "file": settings.file.name}
    )
    if is_netcdf(settings.file):
        field = field_by_month(settings.file, months_needed(years))
        months = field["month"].to_numpy()
        series = _add_maps(result, field, volume, settings)
    else:
        table = read_table(settings.file, (*column_names.YEAR, *column_names.DATE))
        index = index_by_month(table, screen := Screen())
        screen.log_counts()
        warn_of_assumed_dates([table])
        months, series = index.index.to_numpy(), np.asarray(index, np.float64)
    warn_of_unused_settings(settings.file)
    if settings.box and "box" not in result.attrs:
        warn_unused("--box", "chooses a part of a gridded field")
    if size and (settings.box or "box" not in result.attrs):
        warn_unused("--size", "sizes the boxes that are tried in a gridded field, without --box")
    _check_years(len(months), settings)
    by_lead = np.array(
        [known_on(series, months, issue, years, periods, lead) for lead in LEADS.tolist()]
    ).T
    r, p = _correlation_test(by_lead, flow)
    _check_years(int(np.count_nonzero(~np.isnan(by_lead[:, 0]))), settings)
    return result.assign(
        lead_correlation=("lead", r),
        lead_p_value=("lead", p),
        predictor=("year", by_lead[:, 0]),
        observed=("year", flow, volume.attrs),
    ).assign_coords(lead=("lead", LEADS, {"units": "months"}), year=years)


def _check_years(count: int, settings: Climate) -> None:
    """Refuse a file that shares too few years with the volumes."""
    if count < MIN_YEARS:
        raise InputError(f"{settings.file}: it shares under {MIN_YEARS} years with the volumes.")


def _correlation_test(predictor: Floats, volume: Floats) -> tuple[Floats, Floats]:
    """Return Pearson's r of a (year, ...) predictor with the volumes, and its two-sided p-value.

    With no true correlation, r² over n years follows a beta distribution of (1/2, n/2 - 1).
    """
    r = pearson_correlation(np.moveaxis(predictor, 0, -1), volume, MIN_YEARS)
    years = np.count_nonzero(~np.isnan(predictor), axis=0)
    return r, stats.beta.sf(r * r, 0.5, years / 2 - 1)


def _survives_correction(p: Floats) -> np.ndarray:
    """Tell which p-values pass Benjamini and Hochberg's test, among those that are not NaN."""
    survives, tested = np.zeros(p.shape, bool), ~np.isnan(p)
    survives[tested] = stats.false_discovery_control(p[tested]) <= FALSE_DISCOVERY_RATE
    return survives


def _add_maps(
    result: xr.Dataset, field: xr.DataArray, volume: xr.DataArray, settings: Climate
) -> Floats:
    """Add the maps and the box to `result`, and return the box's mean in each month."""
    _check_years(len(field), settings)
    region, flow = climate_fields.field_extent(field), volume.to_numpy()
    field = climate_fields.cells_in_box(field, region)

    def known(values: Floats) -> Floats:
        months, years = field["month"].to_numpy(), volume["record_year"].to_numpy()
        return known_on(values, months, result.attrs["issue"], years, settings.periods, 0)

    maps = known(field.to_numpy())
    shared = np.flatnonzero(~np.isnan(maps).all(axis=(1, 2)))
    _check_years(len(shared), settings)
    r, p = _correlation_test(maps, flow)
    ranked, grid = shared[np.argsort(flow[shared], kind="stable")], ("latitude", "longitude")
    result.coords.update({name: field[name] for name in grid})
    result.update(
        {
            "correlation": (grid, r),
            "p_value": (grid, p),
            "significant": (grid, p < SIGNIFICANCE),
            "significant_after_correction": (grid, _survives_correction(p)),
        }
    )
    for name, chosen in (("wet", ranked[-COMPOSITE_YEARS:]), ("dry", ranked[:COMPOSITE_YEARS])):
        attributes = {
            "years": np.sort(volume["record_year"].to_numpy()[chosen]),
            "units": field.attrs.get("units", ""),
        }
        result[name] = grid, maps[chosen].mean(axis=0) - maps[shared].mean(axis=0), attributes
    if settings.box:
        cells = climate_fields.cells_in_box(field, settings.box)
        edges, means = np.array([settings.box]), climate_fields.area_mean(cells)[:, None]
    else:
        edges, means = searched_boxes(field, region, settings.size, str(settings.file))
    r, p = _correlation_test(known(means), flow)
    if np.isnan(r).all():
        raise InputError(f"{settings.file}: no cell with data lies in the box.")
    best = int(np.nanargmax(np.abs(r)))
    result.attrs |= {"box": edges[best], "box_is_significant": int(_survives_correction(p)[best])}
    return means[:, best]
