"""A command's plots, as PNG files."""

from collections.abc import Iterable
from pathlib import Path
from typing import Any

import gpuens
from gpuens.data.files import file_names


def write_plots(result: Any, kinds: Iterable[str], folder: Path | None, **choice: Any) -> None:
    from gpuens.products.plots.plot import save_png

    prefix = f"{file_names([choice['site']])[0]}_" if "site" in choice else ""
    for kind in kinds if folder else ():
        save_png(gpuens.plot(result, kind, **choice), Path(folder or "", f"{prefix}{kind}.png"))
