"""The `.cu` files, and the options that each is compiled with. Needs neither CuPy nor a GPU."""

import hashlib
import re
from dataclasses import dataclass
from functools import cache
from pathlib import Path
from typing import Any

from gpuens.backends.base import KERNELS, Form, ModelSearch, Precision
from gpuens.backends.kernels import Field, KernelFunction

MAX_GPU_ROWS = 512  # nine columns of this many doubles fit the shared memory of any block
BLOCK_THREADS = 128
MIN_BLOCKS = 6  # on a multiprocessor, which is 37% occupancy and leaves a thread 80 registers
C_TYPES = {
    "float64": "double",
    "float32": "float",
    "int32": "int",
    "uint16": "unsigned short",
    "bool": "bool",
}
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
    """A `.cu` file with the BUILD_ macros that specialize it, or a generated entry point."""

    name: str  # of both the file and its entry point
    definitions: tuple[str, ...] = ()
    generated: str = ""

    @property
    def source(self) -> str:
        return self.generated or (kernel_folder() / f"{self.name}.cu").read_text(encoding="utf-8")

    @property
    def options(self) -> tuple[str, ...]:
        # CuPy's cache is keyed by source and options, and would miss a change to a header.
        definitions = (*self.definitions, f"HEADERS_{_headers_digest()}")
        return ("--std=c++17", f"-I{kernel_folder()}", *(f"-DBUILD_{item}" for item in definitions))


@cache
def kernel_build(kernel: KernelFunction[Any]) -> KernelBuild:
    """Write the entry point that fills a kernel's struct, and runs it.

    It takes the number of items, the sizes that `size_names` lists, and then each field. Fields are
    set by name, so the compiler refuses a struct that differs from the NumPy function.
    """
    parameters = ["int items", *(f"int n_{name}" for name in size_names(kernel))]
    statements = [f"gpuens::{kernel.struct} kernel;"]
    for field in kernel.fields:
        parameters.append(f"{_parameter_type(field)} field_{field.name}")
        shape = ", ".join(re.sub(r"\b(?=[a-z])", "n_", size) for size in field.dimensions)
        value = f"{{field_{field.name}, {{{shape}}}}}" if shape else f"field_{field.name}"
        statements.append(f"kernel.{field.name} = {value};")
    statements.append(f"gpuens::run_items<{kernel.team}>(kernel, items, n_worker);")
    lines = [
        f'#include "../{kernel.header}"',
        '#include "run_items.cuh"',
        f'extern "C" __global__ void __launch_bounds__({BLOCK_THREADS}, {MIN_BLOCKS})',
        f"{kernel.name}({', '.join(parameters)}) {{",
        *(f"    {statement}" for statement in statements),
        "}",
    ]
    return KernelBuild(kernel.name, generated="\n".join(lines))


@cache
def size_names(kernel: KernelFunction[Any]) -> list[str]:
    """List the dimensions whose lengths a kernel's entry point takes."""
    dimensions = " ".join(" ".join(field.dimensions) for field in kernel.fields)
    return sorted({"worker", *re.findall(r"[a-z]\w*", dimensions)})


def _parameter_type(field: Field) -> str:
    if not field.dimensions:
        return "double" if field.dtype.kind == "f" else "int"
    return f"{'' if field.is_written else 'const '}{C_TYPES[field.dtype.name]}*"


def fit_build(form: Form, search: ModelSearch, rows: int, precision: Precision) -> KernelBuild:
    """Specialize the local-fit kernel for a search's forms of this size and degree.

    A thread's stack holds a few sums for each span, and a sort key for each of the `rows`. Spans of
    1 and over take in every row, and so need no keys.
    """
    keys = next(size for size in (48, 128, MAX_GPU_ROWS) if rows <= size)
    definitions = (
        f"REAL={C_TYPES[precision]}",
        f"SIZE={len(form.columns)}",
        f"DEGREE={form.degree}",
        f"KERNEL={KERNELS.index(search.kernel)}",
        f"VARIANCE={int(search.wants_variance)}",
        f"SPANS={len(search.spans)}",
        f"KEYS={keys if search.spans[0] < 1 else 0}",
    )
    return KernelBuild("fit_forms", definitions)


SELECT_MODELS = KernelBuild("select_models")
ORDERED_PRODUCT = KernelBuild("ordered_product", (f"ROWS={PRODUCT_ROWS}",))
