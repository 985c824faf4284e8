"""Read a finished hindcast's members a block at a time, with only the forecasts that were made."""

from functools import cached_property

import xarray as xr

from gpuens.archive.metadata import required_attributes
from gpuens.archive.read import explain_read_error, open_checked
from gpuens.archive.row_reader import row_readers
from gpuens.archive.store import Store
from gpuens.archive.tiling import Block, Tiling
from gpuens.models.rows import Rows


class MemberReader:
    """Reads `volume` from a hindcast's archive: through Zarr, unless it is stored in rows."""

    def __init__(self, store: Store) -> None:
        self.store = store
        self.tiling = Tiling(**required_attributes(store)["tiling"])
        self._rows = row_readers(store).get("volume")

    def read(self, block: Block) -> Rows:
        """Read one of `tiling.blocks`, or a part of one. Damage raises an InputError."""
        if self._rows is None:
            values = self._volume.isel(block.slices).to_numpy()
            return Rows.from_dense(values, values.shape[:-1])
        try:
            return self._rows.read(block)
        except (OSError, ValueError) as error:
            raise explain_read_error(self.store, "volume/", error) from None

    @cached_property
    def _volume(self) -> xr.DataArray:
        return open_checked(self.store)["volume"]
