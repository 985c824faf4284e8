"""Read a finished hindcast's members a block at a time, with only the forecasts that were made."""

from gpuens.archive.metadata import required_attributes
from gpuens.archive.read import open_checked
from gpuens.archive.store import Store
from gpuens.archive.tiling import Block, Tiling
from gpuens.models.rows import Rows


class MemberReader:
    """Reads `volume` from a hindcast's archive. It can be sent to a worker."""

    def __init__(self, store: Store) -> None:
        self.store = store
        self.tiling = Tiling(**required_attributes(store)["tiling"])

    def read(self, block: Block) -> Rows:
        """Read one of `tiling.blocks`, or some of its sites. Damage raises an InputError."""
        values = open_checked(self.store)["volume"].isel(block.slices).to_numpy()
        return Rows.from_dense(values, values.shape[:-1])
