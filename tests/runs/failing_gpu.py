"""A stand-in for a GPU, which computes on the CPU until it fails in a chosen way."""

from unittest.mock import Mock

from gpuens.backends import select
from gpuens.runs import gpus, runner

FAULT = "cudaErrorIllegalAddress: an illegal memory access was encountered"
FAULTS = ("at start", "compiling", "once", "sticky")


class FailingGpu(type(select.host_backend())):
    """Its `fault` strikes in its third task. None of them is one of gpuens's own errors."""

    name = "cuda"

    def __init__(self, fault):
        super().__init__()
        self.fault, self.tasks, self.detail = fault, 0, "made up"

    def task_scope(self):
        self.tasks += 1
        return super().task_scope()

    def launch(self, launch):
        is_struck = {"compiling": self.tasks >= 3, "once": self.tasks == 3}.get(self.fault)
        # The self-check does not use this kernel, and so cannot tell.
        if is_struck and "member" in launch.kernel.name:
            raise RuntimeError(FAULT)
        super().launch(launch)

    def to_host(self, array):
        if self.fault == "sticky" and self.tasks >= 3:
            raise RuntimeError(FAULT)
        return super().to_host(array)


def install(fault, patch=setattr):
    """Give this process one GPU, which `auto` finds worth starting."""
    device = FAULT if fault == "at start" else FailingGpu(fault)
    for module in (select, gpus, runner):
        patch(module, "count_gpus", lambda: 1)
    patch(select, "checked_gpu", lambda *_: device)
    patch(gpus, "MEMBER_SECONDS", 1)
    patch(gpus, "_compiled_marker", lambda *_: Mock())
    return device
