"""Narrow forecasts to some sites, years and issue dates, without reading them."""

from collections.abc import Iterable

import numpy as np
import xarray as xr

from gpuens.errors import InputError, format_list, suggestion

Labels = str | Iterable[str] | None
Years = int | Iterable[int] | None


def select(
    forecasts: xr.Dataset, name: str, sites: Labels, years: Years, issues: Labels
) -> xr.Dataset:
    """In their stored order. Sites and issue dates must all be there, and some of the years."""
    for dimension, labels in (("site", sites), ("issue", issues)):
        if labels is not None:
            wanted = [labels] if isinstance(labels, str) else [str(label) for label in labels]
            present = forecasts.indexes[dimension]
            if not wanted:
                raise InputError(f"The list of {dimension}s is empty.")
            if absent := [label for label in wanted if label not in present]:
                hint = suggestion(absent[0], present)
                raise InputError(f"{name} has no {dimension} '{absent[0]}'. {hint}")
            forecasts = forecasts.isel({dimension: present.isin(wanted)})
    if years is not None:
        asked = list(years) if isinstance(years, Iterable) else [years]
        present = forecasts.indexes["year"]
        if not (kept := np.asarray(present.isin(asked))).any():
            raise InputError(
                f"{name} has the years {present[0]} to {present[-1]}, not {format_list(asked, 4)}."
            )
        forecasts = forecasts.isel(year=kept)
    return forecasts
