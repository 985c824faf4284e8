"""The keys of a job that have no effect on a run.

One job serves several commands and methods, so a key that another run would use is only mentioned.
A key that no run could use draws a warning.
"""

import logging
from collections.abc import Iterator

from gpuens.data.job import JobSpec
from gpuens.errors import format_list, warn_unused
from gpuens.models.base import Method

# The tables to whose columns each key of [data.units] applies.
UNIT_ROLES = {
    "target": ("table", "seasonal"),
    "monthly": ("monthly",),
    "daily_flow": ("daily_flow",),
    "swe": ("station_daily",),
    "precip": ("station_daily",),
}

log = logging.getLogger(__name__)


def warn_of_unused_keys(job: JobSpec) -> None:
    """Name each key that has no effect with this job's files, whatever the command or method."""
    files = {*job.data.files, *(job.region.files if job.region else ())}
    if job.traces and job.traces.early:
        files.add("monthly")
    for key, unit in job.data.units:
        if unit and files.isdisjoint(UNIT_ROLES[key]):
            tables = " or ".join(f"'{role}'" for role in UNIT_ROLES[key])
            purpose = f"names that of a column of {tables}, and converts nothing"
            warn_unused(f"The unit of '{key}'", purpose)
    for name, climate in job.climate.items():
        if "size" in climate.model_fields_set and not climate.search:
            warn_unused(f"[climate.{name}] size", "sizes the boxes of a search")


def log_keys_for_other_runs(command: str, job: JobSpec, *methods: Method) -> None:
    """List, in one line, the keys that act only with another command, method or validation."""
    if keys := [*_for_other_commands(command, job), *_for_other_methods(job, methods)]:
        log.info(f"Not used by this command or method: {format_list(keys, len(keys))}.")


def _for_other_commands(command: str, job: JobSpec) -> Iterator[str]:
    settings, is_real_time = job.hindcast, command in ("forecast", "guidance")
    is_unused = {
        "validation": is_real_time and settings.validation != "retroactive",
        "repeats": is_real_time or settings.validation != "drop10",
        "years": command == "forecast" and settings.years is not None,
        "issues": command == "guidance" and job.data.is_daily,
    }
    for key in is_unused:
        if is_unused[key] and key in settings.model_fields_set:
            yield f"[hindcast] {key}"
    if command not in ("traces", "check") and job.traces and job.traces.model_fields_set:
        yield "[traces]"


def _for_other_methods(job: JobSpec, methods: tuple[Method, ...]) -> Iterator[str]:
    names = {method.name for method in methods}
    yield from (f"[options.{name}]" for name in job.options if name not in names)
    for section, predictors in (("series", job.series), ("climate", job.climate)):
        if all(section in method.unused_sections(job) for method in methods):
            yield from (f"[{section}.{name}]" for name in predictors)
