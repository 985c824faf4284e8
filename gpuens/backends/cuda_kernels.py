"""The `.cu` files, and the options that each is compiled with. Needs neither CuPy nor a GPU."""

import hashlib
from dataclasses import dataclass
from functools import cache
from pathlib import Path

from gpuens.backends.base import KERNELS, Form, Kernel, Precision

MAX_GPU_ROWS = 512  # nine columns of this many doubles fit the shared memory of any block
C_TYPES = {"float64": "double", "float32": "float"}
PRODUCT_ROWS = 4  # of a matrix product, that one thread computes


@cache
def kernel_folder() -> Path:
    """Find the `.cu` files: inside an installed package, or beside it in a checkout."""
    package = Path(__file__).parents[1]
    installed = package / "kernels"
    return (installed if installed.is_dir() else package.parent / "kernels") / "cuda"


@cache
def _headers_digest() -> str:
    folder = kernel_folder()
    headers = sorted([*folder.glob("*.cuh"), *folder.parent.glob("*.hpp")])
    return hashlib.sha256(b"".join(header.read_bytes() for header in headers)).hexdigest()[:16]


@dataclass(frozen=True)
class KernelBuild:
    """A `.cu` file with the BUILD_ macros that specialize it."""

    name: str  # of both the file and its entry point
    definitions: tuple[str, ...] = ()

    @property
    def source(self) -> str:
        return (kernel_folder() / f"{self.name}.cu").read_text(encoding="utf-8")

    @property
    def options(self) -> tuple[str, ...]:
        # CuPy's cache is keyed by source and options, and would miss a change to a header.
        definitions = (*self.definitions, f"HEADERS_{_headers_digest()}")
        return ("--std=c++17", f"-I{kernel_folder()}", *(f"-DBUILD_{item}" for item in definitions))


def fit_build(
    form: Form, kernel: Kernel, variance: bool, rows: int, precision: Precision
) -> KernelBuild:
    """Specialize the local-fit kernel for forms of this size and degree, with `rows` rows."""
    capacity = next(size for size in (48, 128, MAX_GPU_ROWS) if rows <= size)
    definitions = (
        f"REAL={C_TYPES[precision]}",
        f"SIZE={len(form.columns)}",
        f"DEGREE={form.degree}",
        f"KERNEL={KERNELS.index(kernel)}",
        f"VARIANCE={int(variance)}",
        f"CAPACITY={capacity}",
    )
    return KernelBuild("fit_forms", definitions)


def selection_build(precision: Precision) -> KernelBuild:
    """Specialize the kernel that weights the fitted candidates."""
    return KernelBuild("select_models", (f"REAL={C_TYPES[precision]}",))


NEIGHBOUR_WEIGHTS = KernelBuild("neighbour_weights")
STATION_INDEX = KernelBuild("station_index")
MIXTURE_CDF = KernelBuild("mixture_cdf")
DRAW = KernelBuild("draw")
ORDERED_PRODUCT = KernelBuild("ordered_product", (f"ROWS={PRODUCT_ROWS}",))
