"""Count the cores that this process may use.

Dask can too, but importing it would add a twentieth to the time of a westwide hindcast.
"""

import math
import os
from contextlib import suppress
from pathlib import Path

CGROUPS, OWN_CGROUP = Path("/sys/fs/cgroup"), Path("/proc/self/cgroup")


def available_cores() -> int:
    """Count the cores that this process is allowed on, within any container's limit."""
    allowed = len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count()
    return min([allowed or 1, *_quotas()])


def _quotas() -> list[int]:
    """List the limits, in whole cores, of this process's control group and those above it."""
    files = [(CGROUPS / "cpu/cpu.cfs_quota_us", CGROUPS / "cpu/cpu.cfs_period_us")]  # version 1
    own = Path()
    with suppress(OSError):
        own = Path(OWN_CGROUP.read_text().strip().rpartition(":")[2].lstrip("/"))
    quotas = []
    for paths in [*files, *([CGROUPS / group / "cpu.max"] for group in (own, *own.parents))]:
        with suppress(OSError, ValueError):  # with no limit, the quota is "max" or -1
            quota, period = map(int, " ".join(path.read_text() for path in paths).split())
            quotas += [math.ceil(quota / period)] if quota > 0 else []
    return quotas
