"""Station indices in plain NumPy, which `kernels/station_index.hpp` is tested against."""

import numpy as np

from gpuens.backends.interface import Array, StationFolds

MIN_OVERLAP_YEARS = 12
MIN_CORRELATION = 0.3
NEGLIGIBLE_VARIANCE = 1e-12


def _total(values: Array, axis: int = -1) -> Array:
    return values.cumsum(axis).take([-1], axis)  # unlike `sum`, strictly in order


def index_of_group(folds: StationFolds, group: int) -> tuple[Array, Array]:
    """Arrays here are (fold, element, station, year)."""
    readings = folds.readings[group][None]
    train, target = (array[group, :, None, None] for array in (folds.train, folds.target))
    present = ~np.isnan(readings)
    overlap = present & train
    with np.errstate(divide="ignore", invalid="ignore"):
        x, y = np.where(overlap, readings, 0.0), np.where(overlap, target, 0.0)
        n, xx, yy = _total(overlap), _total(x * x), _total(y * y)
        mean_x, mean_y = _total(x) / n, _total(y) / n
        variance_x, variance_y = xx / n - mean_x**2, yy / n - mean_y**2
        r = (_total(x * y) / n - mean_x * mean_y) / np.sqrt(variance_x * variance_y)
        trusted = (
            (n >= MIN_OVERLAP_YEARS)
            & (variance_x > NEGLIGIBLE_VARIANCE * xx / n)
            & (variance_y > NEGLIGIBLE_VARIANCE * yy / n)
            & (r > MIN_CORRELATION)
            & np.moveaxis(present[0][..., folds.year[group]], -1, 0)[..., None]
        )
        weight = np.where(trusted, r * r * r * r * r * folds.prior[group, :, None], 0.0)

        # A station that saw only dry years has a low mean, which would make every year look wet.
        all_mean = _total(target) / _total(train)
        all_variance = _total(target * target) / _total(train) - all_mean**2
        wetness = r * (mean_y - all_mean) / np.sqrt(all_variance)
        z = (readings - mean_x) / np.sqrt(variance_x) + wetness
        counted = present & trusted
        index = _total(np.where(counted, weight * z, 0.0), 2) / _total(weight * counted, 2)
    return index[:, :, 0], weight[..., 0]
