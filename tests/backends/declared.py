"""Every kernel that gpuens declares with `@kernel`, whichever modules the tests have imported."""

from importlib import import_module
from pathlib import Path

import gpuens
from gpuens.backends.cuda_kernels import KernelBuild, kernel_build
from gpuens.backends.kernels import KERNELS_BY_NAME

PACKAGE = Path(gpuens.__file__).parent
DECLARATIONS = {  # how many, by module
    ".".join(file.relative_to(PACKAGE.parent).with_suffix("").parts): count
    for file in sorted(PACKAGE.rglob("*.py"))
    if (count := file.read_text("utf-8").count("\n@kernel("))
}
for module in DECLARATIONS:
    import_module(module)
KERNELS = {name: k for name, k in sorted(KERNELS_BY_NAME.items()) if k.__module__ in DECLARATIONS}

# Compiled as one file, they share the cost of starting a compiler and reading the headers.
ALL_IN_ONE = KernelBuild(
    "declared", generated="\n".join(kernel_build(kernel).source for kernel in KERNELS.values())
)
