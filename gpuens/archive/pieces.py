"""Read an archive a piece at a time, so that memory does not grow with its size."""

import math
from collections.abc import Callable, Iterator

import xarray as xr

VALUES_IN_A_PIECE = 1 << 20
VALUES_IN_A_BATCH = 32 << 20
FORECASTS_IN_A_BATCH = 50_000


def forecast_values(forecasts: xr.Dataset) -> xr.DataArray:
    """The members or, for outside forecasts that have none, the quantiles."""
    return forecasts["volume" if "volume" in forecasts else "quantile"]


def site_batches(forecasts: xr.Dataset) -> list[slice]:
    """Whole sites, few enough that one number for each of their forecasts is small."""
    values, sites = forecast_values(forecasts), forecasts.sizes["site"]
    most = min(VALUES_IN_A_BATCH, FORECASTS_IN_A_BATCH * values.shape[-1])
    return _slices(sites, most * sites // values.size, _chunk(values, "site"))


def pieces(forecasts: xr.Dataset) -> Iterator[tuple[slice, slice, xr.Dataset]]:
    """Loaded, with the sites and years that each covers. They follow the stored chunks."""
    for sites, year_slices in _piece_grid(forecasts):
        for years in year_slices:
            yield sites, years, forecasts.isel(site=sites, year=years).compute()


def reduce_pieces(
    forecasts: xr.Dataset, reduce: Callable[[xr.Dataset], xr.DataArray]
) -> xr.DataArray:
    """The results of `reduce` for every piece, joined."""
    rows: dict[int, list[xr.DataArray]] = {}
    for sites, _, piece in pieces(forecasts):
        rows.setdefault(sites.start, []).append(reduce(piece).reset_coords(drop=True))
    return xr.concat([xr.concat(row, "year") for row in rows.values()], "site")


def _piece_grid(forecasts: xr.Dataset) -> Iterator[tuple[slice, list[slice]]]:
    values = forecast_values(forecasts)
    sites, years = values.sizes["site"], values.sizes["year"]
    site_years = VALUES_IN_A_PIECE * sites * years // values.size
    for part in _slices(sites, site_years // years, _chunk(values, "site")):
        yield part, _slices(years, site_years // (part.stop - part.start), _chunk(values, "year"))


def _chunk(values: xr.DataArray, dimension: str) -> int:
    return int(values.encoding.get("preferred_chunks", {}).get(dimension, 1))


def _slices(length: int, most: int, multiple: int) -> list[slice]:
    step = max(multiple, most - most % multiple)
    return [slice(n * step, min((n + 1) * step, length)) for n in range(math.ceil(length / step))]
