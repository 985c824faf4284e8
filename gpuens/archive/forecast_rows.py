"""Load forecasts as rows, leaving out those that were not made. Under drop10, most were not."""

from collections.abc import Iterator
from dataclasses import dataclass, replace

import numpy as np
import xarray as xr

from gpuens.archive.read import explain_read_error, forecast_values, pieces, stored_positions
from gpuens.archive.row_reader import RowReader
from gpuens.backends.base import Booleans, Integers


@dataclass(frozen=True)
class ForecastRows:
    """Some forecasts, one in each row. A row may be all NaN."""

    index: tuple[Integers, ...]  # their positions along (site, issue, year[, repeat])
    values: np.ndarray  # (row, member or level)
    in_training: Booleans | None = None  # (row, record_year)


def forecast_rows(batch: xr.Dataset) -> Iterator[ForecastRows]:
    """Load a batch of sites a piece at a time, with their folds' training years if it has them."""
    values = forecast_values(batch)
    in_training = batch.variables["in_training"].values if "in_training" in batch else None
    if stored := stored_positions(values):
        parts = _rows_from_blocks(*stored)
    else:
        parts = _rows_from_pieces(values.reset_coords(drop=True).to_dataset())
    for rows in parts:
        yield rows if in_training is None else replace(rows, in_training=in_training[rows.index])


def _rows_from_pieces(forecasts: xr.Dataset) -> Iterator[ForecastRows]:
    for sites, years, piece in pieces(forecasts):
        values = forecast_values(piece).values
        shape, rows = values.shape[:-1], values.reshape(-1, values.shape[-1])
        cells = np.arange(len(rows))
        if np.isnan(rows[:, 0]).any():
            cells = cells[~np.isnan(rows).all(axis=1)]
            rows = rows[cells]
        site, issue, year, *repeat = np.unravel_index(cells, shape)
        yield ForecastRows((site + sites.start, issue, year + years.start, *repeat), rows)


def _rows_from_blocks(reader: RowReader, positions: list[Integers]) -> Iterator[ForecastRows]:
    """Read the blocks that hold some stored `positions`, and number the rows as those are."""
    sites, _, years, *_ = positions
    for part in reader.blocks(sites, years):
        try:
            rows = reader.read(part)
        except (OSError, ValueError) as error:
            raise explain_read_error(reader.store, f"{reader.array.name}/", error) from None
        site, issue, year, *repeat = np.unravel_index(rows.cell, rows.shape)
        stored = (site + part.sites.start, issue, year + part.years.start, *repeat)
        index = np.array([_find(*pair) for pair in zip(stored, positions, strict=True)])
        is_chosen = (index >= 0).all(axis=0)
        kept = slice(None) if is_chosen.all() else is_chosen  # a slice makes no copy
        yield ForecastRows(tuple(index[:, kept]), rows.values[kept])


def _find(positions: Integers, among: Integers) -> Integers:
    """Return where each of the `positions` is `among` some others, or -1."""
    place = np.full(max(positions.max(initial=0), among.max()) + 1, -1)
    place[among] = np.arange(len(among))
    return np.asarray(place[positions])
