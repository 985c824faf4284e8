"""What the API takes and gives."""

import json
from collections.abc import Mapping
from datetime import datetime
from typing import Annotated, Any, Generic, Literal, Self, TypeVar

from pydantic import BaseModel, ConfigDict, Field, StrictInt, model_validator

from gpuens.errors import InputError, suggestion

Item = TypeVar("Item")
Kind = Literal["hindcast", "forecast", "guidance", "traces"]
State = Literal["queued", "running", "finished", "failed", "cancelled"]
Text = Annotated[str, Field(max_length=500, pattern=r"^[^\x00-\x1f]*$")]
Words = Annotated[list[Text], Field(max_length=5000)]

ACTIVE = ("queued", "running")
OPTIONS: Mapping[Kind, tuple[str, ...]] = {
    "hindcast": ("method", "members", "seed", "target", "units", "validation"),
    "forecast": ("method", "members", "seed", "target", "units", "year"),
    "guidance": ("method", "members", "seed", "target", "units", "year", "issue", "official"),
    "traces": ("method", "members", "seed", "validation", "year", "months"),
}
DEMO_JOB = "demo/american_fork.toml"


class RefusedError(InputError):
    """With its HTTP status. Any other InputError is answered with 422."""

    def __init__(self, status: int, message: str) -> None:
        super().__init__(message)
        self.status = status


class Body(BaseModel):
    model_config = ConfigDict(extra="forbid")

    @model_validator(mode="before")
    @classmethod
    def _offer_a_key(cls, given: Any) -> Any:
        for key in given if isinstance(given, dict) else ():
            if key not in cls.model_fields:
                raise ValueError(f"unknown key {key!r}. {suggestion(key, cls.model_fields)}")
        return given


class Fetch(Body):
    """The arguments of `gpuens.fetch`. They bring the job's folder up to date before it runs."""

    sites: Words = []
    states: Words = []
    since: StrictInt | None = None
    season: tuple[StrictInt, StrictInt] | None = None
    skip: Words | None = None


class JobRequest(Body):
    """The options are those of the command that `kind` names."""

    model_config = ConfigDict(json_schema_extra={"examples": [{"job": DEMO_JOB, "members": 100}]})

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
        return self.model_dump(exclude={"job", "kind", "label", "fetch"}, exclude_none=True)

    @model_validator(mode="after")
    def _suits_its_kind(self) -> Self:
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
    stage: str = "starting"
    done: int = 0
    total: int = 0


class Job(BaseModel):
    id: str
    state: State
    request: JobRequest
    error: str | None = Field(description="Of a finished job: that some of its sites failed.")
    schedule: str | None
    submitted: datetime
    started: datetime | None
    ended: datetime | None
    progress: Progress | None = None
    archive: str | None = Field(None, description="Where `xarray.open_zarr` finds its archive.")
    page: str | None = Field(None, description="Where its page of plots is.")


class ScheduleRequest(Body):
    model_config = ConfigDict(
        json_schema_extra={
            "examples": [{"cron": "0 2 * * *", "timezone": "UTC", "request": {"job": DEMO_JOB}}]
        }
    )

    cron: Text = Field(description="Minute, hour, day of month, month and day of week.")
    timezone: Text = Field(description="Such as America/Los_Angeles.")
    request: JobRequest
    keep: Annotated[StrictInt, Field(ge=1, le=100_000)] | None = Field(
        None, description="Delete its jobs that are older than this many finished ones."
    )


class Schedule(ScheduleRequest):
    name: str
    next_run: datetime
    last_skipped: datetime | None = Field(description="When it was due, and had yet to end.")


class StoredFile(BaseModel):
    name: str
    bytes: int


class Log(BaseModel):
    text: str
    next_offset: int


class Paged(BaseModel, Generic[Item]):
    items: list[Item]
    total: int
    next_offset: int | None

    @classmethod
    def of(cls, items: list[Item], total: int, offset: int) -> Self:
        end = offset + len(items)
        return cls(items=items, total=total, next_offset=end if end < total else None)


class Forecast(BaseModel):
    """It has the archive's own dimensions. A missing one has null for its numbers."""

    site: str | None = Field(None, description="Of traces: or a gauge or reservoir.")
    issue: str
    year: int
    repeat: int | None = None
    month: str | None = None
    quantiles: list[float] | None = None
    members: list[float] | None = None


class Forecasts(Paged[Forecast]):
    units: str | None
    levels: list[float] | None = None


class Problem(BaseModel):
    detail: str
