"""The models of the API's requests and responses. Their docstrings appear in /openapi.json."""

import json
from collections.abc import Mapping
from datetime import datetime
from typing import Annotated, Any, Generic, Literal, Self, TypeVar

from pydantic import BaseModel, ConfigDict, Field, StrictInt, model_validator

from gpuens.data.job import KnownKeysModel
from gpuens.errors import InputError

Item = TypeVar("Item")
Kind = Literal["hindcast", "forecast", "guidance", "traces"]
State = Literal["queued", "running", "finished", "failed", "cancelled"]
Text = Annotated[str, Field(max_length=500, pattern=r"^[^\x00-\x1f]*$")]
TextList = Annotated[list[Text], Field(max_length=5000)]

ACTIVE = ("queued", "running")  # the states of a job that has not ended
# The options of a request that each kind of job takes.
OPTIONS: Mapping[Kind, tuple[str, ...]] = {
    "hindcast": ("method", "members", "seed", "target", "units", "validation"),
    "forecast": ("method", "members", "seed", "target", "units", "year"),
    "guidance": ("method", "members", "seed", "target", "units", "year", "issue", "official"),
    "traces": ("method", "members", "seed", "validation", "year", "months"),
}
DEMO_JOB_NAME = "demo/american_fork.toml"


class RefusedError(InputError):
    """A refusal with its own HTTP status. Any other InputError is answered with 422."""

    def __init__(self, status: int, message: str) -> None:
        super().__init__(message)
        self.status = status


class Body(KnownKeysModel):
    """A request's JSON body."""

    model_config = ConfigDict(extra="forbid")  # so that the OpenAPI schema says it too


class Fetch(Body):
    """Arguments of `gpuens.fetch`, which brings the job's folder up to date before it runs."""

    sites: TextList = Field(default=[])
    states: TextList = Field(default=[])
    since: StrictInt | None = None
    season: tuple[StrictInt, StrictInt] | None = None
    skip: TextList | None = None


class JobRequest(Body):
    """A job to run, with the options of the command that `kind` names."""

    model_config = ConfigDict(
        json_schema_extra={"examples": [{"job": DEMO_JOB_NAME, "members": 100}]}
    )

    job: Text | dict[str, Any] = Field(
        description="The name of an uploaded job file or table, or a job file's keys."
    )
    kind: Kind = "hindcast"
    label: Text | None = None
    fetch: Fetch | None = None
    target: Text | None = None
    units: Text | None = None
    method: Text | None = None
    validation: Text | None = None
    members: StrictInt | None = None
    seed: StrictInt | None = None
    year: Annotated[StrictInt, Field(ge=100, le=9999)] | None = None
    issue: Annotated[str, Field(pattern=r"^[01][0-9]-[0-3][0-9]$")] | None = None
    official: Text | None = None
    months: StrictInt | None = None

    @property
    def options(self) -> dict[str, Any]:
        """The options that are set, as keywords for the public function that `kind` names."""
        return self.model_dump(exclude={"job", "kind", "label", "fetch"}, exclude_none=True)

    @model_validator(mode="after")
    def _check_consistency(self) -> Self:
        if unused := sorted(self.options.keys() - OPTIONS[self.kind]):
            raise ValueError(f"'{unused[0]}' is not an option of {self.kind}")
        if self.fetch and not (isinstance(self.job, str) and "/" in self.job):
            raise ValueError("with 'fetch', name the job in its folder, as animas/job.toml")
        try:
            json.dumps(self.job, ensure_ascii=False, allow_nan=False).encode()
        except (ValueError, RecursionError):
            raise ValueError("the job holds a value that JSON does not allow") from None
        return self


class Progress(BaseModel):
    """The stage of a running job, and how many of that stage's steps are done."""

    stage: str = "starting"
    done: int = 0
    total: int = 0


class Job(BaseModel):
    """The service's record of a submitted job."""

    id: str
    state: State
    request: JobRequest
    error: str | None = Field(
        description="Why it failed or, if it finished, that some sites failed."
    )
    schedule: str | None
    submitted: datetime
    started: datetime | None
    ended: datetime | None
    progress: Progress | None = None
    archive: str | None = Field(None, description="Where `xarray.open_zarr` finds its archive.")
    page: str | None = Field(None, description="Where its page of plots is.")


class ScheduleRequest(Body):
    """A job to submit at the times of a cron expression."""

    model_config = ConfigDict(
        json_schema_extra={
            "examples": [
                {"cron": "0 2 * * *", "timezone": "UTC", "request": {"job": DEMO_JOB_NAME}}
            ]
        }
    )

    cron: Text = Field(description="Minute, hour, day of month, month and day of week.")
    timezone: Text = Field(description="A time zone, such as America/Los_Angeles.")
    request: JobRequest
    keep: Annotated[StrictInt, Field(ge=1, le=100_000)] | None = Field(
        None, description="Delete its jobs that are older than this many finished ones."
    )


class Schedule(ScheduleRequest):
    """A stored schedule, with the time of its next run."""

    name: str
    next_run: datetime
    last_skipped: datetime | None = Field(
        description="When it was last skipped, because its previous job had not ended."
    )


class StoredFile(BaseModel):
    """A file's name within its folder, and its size."""

    name: str
    bytes: int


class Log(BaseModel):
    """A part of a job's log, and the byte offset at which the next part starts."""

    text: str
    next_offset: int


class Paged(BaseModel, Generic[Item]):
    """One page of a list of `total` items. The last page's `next_offset` is null."""

    items: list[Item]
    total: int
    next_offset: int | None

    @classmethod
    def of(cls, items: list[Item], total: int, offset: int) -> Self:
        """Make the page whose `items` start at `offset` in the whole list."""
        end = offset + len(items)
        return cls(items=items, total=total, next_offset=end if end < total else None)


class Forecast(BaseModel):
    """One forecast, labelled by the archive's dimensions. A missing one has null numbers."""

    site: str | None = Field(None, description="The site or, in traces, a gauge or reservoir.")
    issue: str
    year: int
    repeat: int | None = None
    month: str | None = None
    quantiles: list[float] | None = None
    members: list[float] | None = None
    outages: list[dict[str, Any]] = Field([], description="Usual inputs that are lost or stale.")
    quality_flags: list[dict[str, Any]] = Field([], description="Faults in its year's records.")


class Forecasts(Paged[Forecast]):
    """A page of forecasts, with their unit and the levels of any quantiles."""

    units: str | None
    levels: list[float] | None = None
    data_end: str | None = Field(None, description="The records' end, if it left out issue dates.")


class Problem(BaseModel):
    """The cause of a refusal."""

    detail: str
