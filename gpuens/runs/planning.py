"""A job, read and cut into tasks."""

import math
from abc import ABC, abstractmethod
from collections.abc import Callable, Mapping
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import xarray as xr

from gpuens.archive.layout import TaskArray, allocate
from gpuens.archive.metadata import ROOT
from gpuens.archive.tiling import MEMBER_BYTES, Block, Tiling
from gpuens.backends.base import Backend
from gpuens.models.ensemble import RunConfig
from gpuens.runs.task import Computed, Task

STORED_SHARE = 0.9  # of the members' bytes; their exponents compress, and nothing else
BYTES_A_FILE = 4096


@dataclass(frozen=True)
class Plan(ABC):
    config: RunConfig
    labels: xr.Dataset  # the coordinates, and the arrays that no task writes
    tiling: Tiling
    attributes: Mapping[str, Any]

    @abstractmethod
    def arrays(self) -> dict[str, TaskArray]: ...

    @abstractmethod
    def work(self, block: Block) -> Callable[[Backend], Computed]: ...

    @abstractmethod
    def compressed_bytes(self, block: Block) -> float:
        """A rough figure, on the high side."""

    @cached_property
    def layout(self) -> dict[str, bytes]:
        return allocate(self.labels, self.arrays(), self.tiling, self.attributes)

    @property
    def member_bytes(self) -> int:
        sizes = (array.sizes for array in self.arrays().values() if "member" in array.sizes)
        return MEMBER_BYTES * sum(math.prod(size.values()) for size in sizes)

    def task(self, block: Block, backend: str) -> Task:
        metadata = {key: self.layout[key] for key in (f"{name}/{ROOT}" for name in self.arrays())}
        return Task(block, self.work(block), backend, self.config.settings.precision, metadata)

    def stored_bytes(self, blocks: list[Block]) -> int:
        files = len(blocks) * (len(self.arrays()) + 1)
        return int(sum(map(self.compressed_bytes, blocks))) + files * BYTES_A_FILE
