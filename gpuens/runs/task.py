"""One task, as a worker runs it: compute a block, store it, and sign for it."""

import time
from dataclasses import dataclass

import numpy as np
from zarr.abc.store import Store

from gpuens.archive.tiling import Block
from gpuens.archive.writing import Receipt, rounded_to_bits, write_block, write_receipt
from gpuens.backends.choice import choose_backend
from gpuens.members.block import Recipe, compute_block
from gpuens.members.status import Status
from gpuens.predictors.inputs import Inputs


@dataclass(frozen=True)
class Task:
    block: Block
    inputs: Inputs  # of the block's sites alone
    recipe: Recipe
    store: Store
    backend: str


def run_task(task: Task) -> Receipt:
    """Only the receipt goes back to the client; the members go straight to the store."""
    backend = choose_backend(task.backend, task.recipe.settings.precision)
    started = time.perf_counter()
    with backend.task_scope():
        variables = compute_block(task.inputs, task.block.years, task.recipe, backend)
    computed = time.perf_counter()
    if bits := task.recipe.settings.keep_bits:
        variables["volume"] = rounded_to_bits(variables["volume"], bits)
    write_block(task.store, task.block, variables)
    status = variables["status"].reshape(len(task.inputs.sites), -1)
    receipt = {
        "backend": f"{backend.name} ({backend.detail})" if backend.detail else backend.name,
        "seconds": {"compute": computed - started, "write": time.perf_counter() - computed},
        "status_by_site": {
            Status(code).name.lower(): (status == code).sum(axis=1).tolist()
            for code in np.unique(status).tolist()
        },
    }
    write_receipt(task.store, task.block, receipt)
    return receipt
