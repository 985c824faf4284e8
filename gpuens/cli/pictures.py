"""A command's plots, as PNG files."""

import re
from collections.abc import Iterable
from pathlib import Path
from typing import Any

import gpuens
from gpuens.output_files import replaced_whole


def write_plots(result: Any, kinds: Iterable[str], folder: Path | None, **choice: Any) -> None:
    prefix = re.sub(r"[^\w-]", "_", f"{choice['site']}_") if "site" in choice else ""
    for kind in kinds if folder else ():
        with replaced_whole(Path(folder or "", f"{prefix}{kind}.png")) as scratch:
            gpuens.plot(result, kind, **choice).save(scratch, scale_factor=2)
