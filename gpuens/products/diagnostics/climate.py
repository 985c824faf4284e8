"""`gpuens.climate`: how a river's seasonal volume goes with a climate field or index."""

from os import PathLike

import numpy as np
import xarray as xr
from scipy import stats

from gpuens.backends.base import Floats
from gpuens.data import climate_fields
from gpuens.data.climate import index_by_month, months_needed, searched_boxes
from gpuens.data.climate_fields import field_by_month, is_netcdf
from gpuens.data.job import Climate, load_job
from gpuens.data.quality import Screen
from gpuens.data.tables import column_names
from gpuens.data.tables.read import read_table
from gpuens.errors import InputError
from gpuens.predictors.climate import FALSE_DISCOVERY_RATE, known_on
from gpuens.verification.arithmetic import pearson_correlation
from gpuens.verification.sources import Location, site_volumes

SIGNIFICANCE = 0.05
COMPOSITE_YEARS = 6
MIN_YEARS = 12
LEADS = np.arange(13)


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
    """Correlate a site's `observed` volumes with what `file` had shown by the `issue` date.

    For a NetCDF field, the result has maps of correlation, significance and wet and dry
    composites, and the `box` that correlates best, unless one is given. For that box, or for an
    index, it has the correlation by lead. All years are used, so none of this measures skill.
    """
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
        series = _with_maps(result, field, volume, settings)
    else:
        index = index_by_month(
            read_table(settings.file, (*column_names.YEAR, *column_names.DATE)), Screen()
        )
        months, series = index.index.to_numpy(), np.asarray(index, np.float64)
    _require_years(len(months), settings)
    by_lead = np.array(
        [known_on(series, months, issue, years, periods, lead) for lead in LEADS.tolist()]
    ).T
    r, p = _correlation_test(by_lead, flow)
    _require_years(np.count_nonzero(~np.isnan(by_lead[:, 0])), settings)
    return result.assign(
        lead_correlation=("lead", r),
        lead_p_value=("lead", p),
        predictor=("year", by_lead[:, 0]),
        observed=("year", flow, volume.attrs),
    ).assign_coords(lead=("lead", LEADS, {"units": "months"}), year=years)


def _require_years(count: int, settings: Climate) -> None:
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
    """Benjamini and Hochberg's, over the values that could be tested."""
    survives, tested = np.zeros(p.shape, bool), ~np.isnan(p)
    survives[tested] = stats.false_discovery_control(p[tested]) <= FALSE_DISCOVERY_RATE
    return survives


def _with_maps(
    result: xr.Dataset, field: xr.DataArray, volume: xr.DataArray, settings: Climate
) -> Floats:
    """Adds the maps and the box, and returns the box's mean by month."""
    _require_years(len(field), settings)
    region, flow = climate_fields.field_extent(field), volume.to_numpy()
    field = climate_fields.cells_in_box(field, region)

    def known(values: Floats) -> Floats:
        months, years = field["month"].to_numpy(), volume["record_year"].to_numpy()
        return known_on(values, months, result.attrs["issue"], years, settings.periods, 0)

    maps = known(field.to_numpy())
    shared = np.flatnonzero(~np.isnan(maps).all(axis=(1, 2)))
    _require_years(len(shared), settings)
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
        edges, means = (
            np.array([settings.box]),
            climate_fields.area_mean(climate_fields.cells_in_box(field, settings.box))[:, None],
        )
    else:
        edges, means = searched_boxes(field, region, settings.size, str(settings.file))
    r, p = _correlation_test(known(means), flow)
    if np.isnan(r).all():
        raise InputError(f"{settings.file}: no cell with data lies in the box.")
    best = int(np.nanargmax(np.abs(r)))
    result.attrs |= {"box": edges[best], "box_is_significant": int(_survives_correction(p)[best])}
    return means[:, best]
