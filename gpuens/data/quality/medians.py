"""The last guard of quality control, which looks at the forecasts themselves."""

import logging

import numpy as np
import xarray as xr

from gpuens.data.quality.flags import figure
from gpuens.errors import format_list

MAX_MEDIAN_OVER_RECORD = 1.5

log = logging.getLogger(__name__)


def warn_of_medians_beyond_record(forecast: xr.Dataset) -> None:
    """Name the sites whose median, in one year's forecast, is far above all earlier volumes.

    This catches a fault that no rule saw, or whose rule is off.
    """
    is_earlier = forecast["record_year"].to_numpy() < forecast["year"].item()
    highest = np.fmax.reduce(forecast["record"].to_numpy()[:, is_earlier], axis=1, initial=0.0)
    medians = np.nan_to_num(forecast["exceedance_volume"].sel(exceedance=50).to_numpy()[..., 0])
    sites = np.flatnonzero((medians.max(axis=1) > MAX_MEDIAN_OVER_RECORD * highest) & (highest > 0))
    names, issues = forecast["site"].to_numpy(), forecast["issue"].to_numpy()
    cases = [
        f"{names[site]} on {issues[medians[site].argmax()]} "
        f"({figure(medians[site].max())} against {figure(highest[site])})"
        for site in sites
    ]
    if cases:
        log.warning(
            f"The median is far above the largest volume on record at {format_list(cases)}. Check "
            "this year's data before you use it."
        )
