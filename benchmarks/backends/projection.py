"""A projection, not a measurement: how fast an A100 might run the large job.

The emulated GPU counts what a task asks of the device, and the constants below turn the counts into
times. Only the host's times are measured. `python -m benchmarks gpu` gives the real figure.
"""

import statistics
import time
from collections import Counter
from collections.abc import Iterator
from dataclasses import replace
from pathlib import Path

from benchmarks.backends.host_time import large_plan, time_tasks
from benchmarks.common.figures import Figure
from benchmarks.common.measuring import UnavailableError
from gpuens.backends.select import choose_backend
from gpuens.runs.hindcast import HindcastPlan
from tests.backends.cupy_on_cpu.emulator import EmulatedGpu, why_unavailable
from tests.backends.cupy_on_cpu.trace import DeviceWork

CLOCK_HERTZ = 1.41e9
RESIDENT_THREADS = 108 * 768  # at the 37% occupancy that the kernels are compiled for
MEMORY_BYTES_A_SECOND = 1.5e12
LINK_BYTES_A_SECOND = 20e9  # PCIe 4, in practice
LAUNCH_SECONDS = 5e-6
# Between a thread's PTX instructions. Nothing here measures this, so it is given a wide range.
CYCLES = {"hopeful": 15, "cautious": 100}
SAMPLED_ISSUES = slice(15, None, 30)  # emulating all of a task would take minutes


def _compute(scratch: Path, backend_name: str, is_sample: bool = False) -> tuple[int, float]:
    """Compute the first task in the emulated GPU's process. Return its members and CPU seconds.

    The emulator skips the kernels, except those of a sample.
    """
    from tests.backends.cupy_on_cpu.driver import dry

    plan = large_plan(scratch)
    assert isinstance(plan, HindcastPlan)
    if is_sample:
        plan = replace(plan, inputs=plan.inputs.for_issues(SAMPLED_ISSUES))
    task = plan.task(plan.tiling.blocks[0], backend_name)
    backend = choose_backend(backend_name, check=task.check)
    started = time.process_time()
    with dry(not is_sample), backend.task_scope():
        result = task.work(backend)
    if result.failures:
        raise next(iter(result.failures.values())).error
    return result.rows["volume"].values.size, time.process_time() - started


def kernel_seconds(whole: DeviceWork, sample: DeviceWork, scale: float, cycles: float) -> float:
    """Project the time of the `whole` task's kernels, which do `scale` times the `sample`'s work.

    A kernel is bound by its threads' instructions, or else by device memory, with no cache.
    """
    threads, instructions, moved = Counter[str](), Counter[str](), Counter[str]()
    for launch in whole.of_kind("launch"):
        threads[launch["name"]] += launch["blocks"] * launch["threads"]
    for launch in sample.of_kind("launch"):
        instructions[launch["name"]] += launch["instructions"]
        moved[launch["name"]] += launch["global_bytes"] + launch["generic_bytes"]
    seconds = float(whole.launches.total()) * LAUNCH_SECONDS
    for name, total in threads.items():
        at_once = min(total / whole.launches[name], RESIDENT_THREADS)
        issuing = instructions[name] / at_once * cycles / CLOCK_HERTZ
        seconds += scale * max(issuing, moved[name] / MEMORY_BYTES_A_SECOND)
    return seconds


def measure(scratch: Path) -> Iterator[Figure]:
    if reason := why_unavailable():
        raise UnavailableError(reason)
    with EmulatedGpu(dry=True) as gpu:
        _, host, write = map(statistics.median, zip(*gpu.run(time_tasks, scratch), strict=True))
        (members, host_side), whole = gpu.run(_compute, scratch, "cuda"), gpu.work
        (sampled, _), sample = gpu.run(_compute, scratch, "cuda", is_sample=True), gpu.work
        on_cpu = min(gpu.run(_compute, scratch, "cpu")[1] for _ in range(2))

    counts, scale, millions = whole.summary(), members / sampled, members / 1e6
    yield Figure("counted: a task's members", millions, "million")
    yield Figure("counted: launches", counts["launches"])
    yield Figure("counted: synchronizations", counts["synchronizations"])
    yield Figure("counted: uploads", counts["bytes_up"] / 1e6, "MB")
    yield Figure("counted: downloads", counts["bytes_down"] / 1e6, "MB")
    for kind in ("ptx", "fp64"):
        each = sample.summary()[f"{kind}_instructions"] / sampled
        yield Figure(f"counted: {kind.upper()} instructions a member", each)

    on_core = host - host_side + on_cpu  # the same task, storing included
    yield Figure("measured: members a second of one core alone", millions / on_core, "million")
    yield Figure("measured: members a second that one core can feed", millions / host, "million")
    yield Figure("measured: members a second that one core can write", millions / write, "million")
    transfers = (counts["bytes_up"] + counts["bytes_down"]) / LINK_BYTES_A_SECOND
    yield Figure("projected: a task's transfers", 1e3 * transfers, "ms")
    for name, cycles in CYCLES.items():
        kernels = kernel_seconds(whole, sample, scale, cycles)
        yield Figure(f"projected, {name}: a task's kernels", 1e3 * kernels, "ms")
        rate = millions / (kernels + transfers)
        yield Figure(f"projected, {name}: members a second of the GPU", rate, "million")
        yield Figure(f"projected, {name}: cores that would feed it", rate * host / millions)
        yield Figure(f"projected, {name}: cores that would equal it", rate * on_core / millions)
