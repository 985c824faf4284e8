"""Line several sets of forecasts up on the cases that they share, and score those alike."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import reduce
from typing import Self

import numpy as np
import xarray as xr

from gpuens.archive.read import forecast_values, reduce_pieces
from gpuens.backends.base import Floats
from gpuens.data.tables.identifiers import check_leading_zeros
from gpuens.errors import InputError, format_list
from gpuens.scores.distributions import crps, quantile_losses, quantiles_of
from gpuens.scores.pooled_scores import divide_or_nan
from gpuens.scores.sources import ForecastSource, unit_factor

OBSERVATIONS_AGREE_WITHIN = 1e-3


def align_sources(sources: Sequence[ForecastSource]) -> list[ForecastSource]:
    """With the sites, issue dates and years that all have, and whose observations agree."""
    first, shared = sources[0], {}
    for other in sources[1:]:
        sites = (source.forecasts.indexes["site"] for source in (other, first))
        check_leading_zeros(next(sites), other.name, next(sites), first.name)
    for dimension in ("site", "issue", "year"):
        indexes = [source.forecasts.indexes[dimension] for source in sources]
        shared[dimension] = reduce(lambda kept, index: kept[kept.isin(index)], indexes).tolist()
        if not shared[dimension]:
            held = (
                f"{s.name} has {format_list(i, 3)}" for s, i in zip(sources, indexes, strict=True)
            )
            raise InputError(f"The forecasts have no {dimension} in common: {'; '.join(held)}.")
    first, *others = (replace(source, forecasts=source.forecasts.sel(shared)) for source in sources)
    for other in others:
        _check_same_observations(first, other)
    return [first, *others]


def _check_same_observations(first: ForecastSource, other: ForecastSource) -> None:
    ours = first.forecasts["observed"]
    theirs = other.forecasts["observed"] * unit_factor(other.units, first.units, other.name)
    differs = (abs(ours - theirs) > OBSERVATIONS_AGREE_WITHIN * abs(ours)).to_numpy()
    if differs.any():
        place = np.unravel_index(differs.argmax(), differs.shape)
        raise InputError(
            f"{first.name} and {other.name} differ on what was observed at "
            f"{ours[place]['site'].item()} in {ours[place]['year'].item()}: {ours[place].item():g} "
            f"and {theirs[place].item():g} {first.units}. If they forecast the same season, give "
            "one set of observations with --observed."
        )


@dataclass(frozen=True)
class Measure:
    """The finest score that every set supports, so that none gains by its size."""

    levels: tuple[float, ...]  # none: the fair CRPS
    to_first_unit: tuple[float, ...]

    @classmethod
    def of(cls, sources: Sequence[ForecastSource]) -> Self:
        values = [forecast_values(source.forecasts) for source in sources]
        stated = [
            set(value["level"].to_numpy().tolist()) if "level" in value.dims else {0.5}
            for value in values
            if "level" in value.dims or value.sizes["member"] == 1
        ]
        levels = sorted(set.intersection(*stated)) if stated else []
        if stated and not levels:
            sets = "; ".join(format_list(sorted(levels)) for levels in stated)
            raise InputError(f"The forecasts have no quantile in common: {sets}.")
        factors = (unit_factor(source.units, sources[0].units, source.name) for source in sources)
        return cls(tuple(levels), tuple(factors))

    @property
    def name(self) -> str:
        if self.levels == (0.5,):
            return "absolute error of the median"
        levels = format_list(f"{level:g}" for level in self.levels)
        return f"quantile loss at {levels}" if levels else "fair CRPS"

    def losses(self, batches: Sequence[xr.Dataset]) -> Floats:
        """(site, issue, year, forecast), NaN unless all have the case, at some shared level."""
        each = [
            reduce_pieces(batch[[forecast_values(batch).name, "observed"]], self._loss).to_numpy()
            * factor
            for batch, factor in zip(batches, self.to_first_unit, strict=True)
        ]
        losses = np.stack(each, axis=-1)
        shared = ~np.isnan(losses).any(axis=-1, keepdims=True)
        return divide_or_nan(np.where(shared, losses, 0).sum(axis=-2), shared.sum(axis=-2))

    def _loss(self, piece: xr.Dataset) -> xr.DataArray:
        """On `level`; with drop-10%, the mean over the repeats that dropped the year."""
        values = forecast_values(piece)
        cases = values[..., 0]
        observed = piece["observed"].broadcast_like(cases).transpose(*cases.dims).to_numpy()
        if self.levels:
            quantiles = quantiles_of(piece, self.levels).to_numpy()
            loss = quantile_losses(quantiles, observed, np.array(self.levels))
        else:
            members = np.sort(values.to_numpy().reshape(cases.size, -1), axis=-1)
            loss = crps(members, observed.ravel(), fair=True).reshape(*cases.shape, 1)
        if "repeat" in cases.dims:
            loss = divide_or_nan(np.nansum(loss, axis=-2), np.count_nonzero(loss == loss, axis=-2))
        return xr.DataArray(loss, dims=("site", "issue", "year", "level"))
