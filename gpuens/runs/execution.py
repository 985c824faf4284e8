"""How a run's work is done. None of it changes the result."""

from collections.abc import Callable
from dataclasses import dataclass
from numbers import Integral
from os import PathLike

from gpuens.backends.select import check_backend_name
from gpuens.errors import InputError
from gpuens.runs.clusters import check_workers


@dataclass(frozen=True)
class ExecutionOptions:
    output: str | PathLike[str] | None
    backend: str
    workers: int | None
    scheduler: str | None
    year_block: int | None
    overwrite: bool
    progress: Callable[[int, int], None] | None
    dry_run: bool = False

    def __post_init__(self) -> None:
        check_backend_name(self.backend)
        check_workers(self.workers, self.scheduler)
        block = self.year_block
        if block is not None and not (isinstance(block, Integral) and block >= 1):
            raise InputError(f"The year block must be a whole number, 1 or more, not {block!r}.")
        if self.scheduler and self.output is None and not self.dry_run:
            raise InputError("A scheduler's workers need an output folder to write to.")
