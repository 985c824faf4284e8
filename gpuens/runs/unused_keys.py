"""Warnings of the keys of a job that its data, its method or the command leave without effect.

They are not errors, since one job serves several commands and methods.
"""

from collections.abc import Iterator

from gpuens.data.job import JobSpec
from gpuens.errors import warn_unused
from gpuens.models.base import Method

# What each command has no use for, though another has.
UNUSED_BY_COMMAND = {
    "hindcast": ("traces",),
    "forecast": ("traces", "validation", "years"),
    "guidance": ("traces", "validation", "issues"),
}
Unused = Iterator[tuple[str, str]]  # each key, with its purpose


def warn_of_unused_keys(job: JobSpec, method: Method) -> None:
    """Name each key that has no effect with this job's files and method, whatever the command."""
    for key, purpose in (*_unused_units(job), *_unused_by_method(job, method), *_unused_alone(job)):
        warn_unused(key, purpose)


def warn_of_other_commands_keys(job: JobSpec, command: str) -> None:
    """Name each key that is for other commands than this one."""
    keys, settings = UNUSED_BY_COMMAND[command], job.hindcast
    given = settings.model_fields_set.intersection(keys)
    if "traces" in keys and job.traces and job.traces.model_fields_set:
        warn_unused("[traces]", "is for gpuens traces")
    if "validation" in given and settings.validation != "retroactive":
        warn_unused(
            "[hindcast] validation", "is for hindcasts: a forecast learns from earlier years"
        )
    if "years" in given and settings.years:
        warn_unused("[hindcast] years", "is for hindcasts: a forecast is for one year")
    if "issues" in given and job.data.is_daily:
        warn_unused("[hindcast] issues", "is for other commands: guidance is for every day")


def _unused_units(job: JobSpec) -> Unused:
    files = {*job.data.files, *(job.region.files if job.region else ())}
    if job.traces and job.traces.early:
        files.add("monthly")
    roles = {
        "target": ("table", "seasonal"),
        "monthly": ("monthly",),
        "daily_flow": ("daily_flow",),
        "swe": ("station_daily",),
        "precip": ("station_daily",),
    }
    for key, unit in job.data.units:
        if unit and files.isdisjoint(roles[key]):
            tables = " or ".join(f"'{role}'" for role in roles[key])
            yield (
                f"The unit of '{key}'",
                f"names that of a column of {tables}, and converts nothing",
            )


def _unused_by_method(job: JobSpec, method: Method) -> Unused:
    name = job.hindcast.method
    for other, options in job.options.items():
        if options and not (other == name == method.name):
            yield f"[options.{other}]", f"is for that method, and this is {name}"
    for section in method.unused_sections(job):
        for predictor in getattr(job, section):
            yield f"[{section}.{predictor}]", f"is a predictor that {name} does not take"


def _unused_alone(job: JobSpec) -> Unused:
    """List the keys that act only beside another."""
    if "repeats" in job.hindcast.model_fields_set and job.hindcast.validation != "drop10":
        yield "[hindcast] repeats", "counts the repeats of the validation drop10"
    for name, climate in job.climate.items():
        if "size" in climate.model_fields_set and not climate.search:
            yield f"[climate.{name}] size", "sizes the boxes of a search"
