"""Job files: their keys, defaults and limits, and loading one."""

import os
import re
import tomllib
from collections.abc import Mapping
from dataclasses import replace
from datetime import date, timedelta
from os import PathLike
from pathlib import Path
from typing import Annotated, Any, Literal, Self, TypeAlias

from pydantic import (
    AfterValidator,
    BaseModel,
    BeforeValidator,
    ConfigDict,
    Field,
    PlainSerializer,
    PlainValidator,
    StrictBool,
    StrictInt,
    ValidationError,
    ValidationInfo,
    model_validator,
)
from pydantic_core import ErrorDetails

from gpuens.data.calendar import month_and_day, month_position
from gpuens.data.files import TableSource, check_confined, confining_folder, decode, read_bytes
from gpuens.errors import InputError, suggestion

MAX_MEMBERS = 1_000_000
MAX_YEARS = 500
MAX_TRACE_MONTHS = 240
MAX_CLIMATE_MONTHS = 24
MAX_CLIMATE_PREDICTORS = 20
TABLE_ISSUES = ("04-01",)
RECORD_ISSUES = ("01-01", "02-01", "03-01", "04-01")
TRACE_ISSUES = ("11-01", "01-01", "04-01")
EVERY_DAY = tuple(f"{date(2000, 10, 1) + timedelta(day):%m-%d}" for day in range(365))
RECORD_FILES = (
    "sites",
    "seasonal",
    "monthly",
    "daily_flow",
    "stations",
    "station_daily",
    "site_stations",
)
Validation = Literal["loo", "drop10", "retroactive"]
Degrees = Annotated[float, Field(gt=0, le=360)]
Year = Annotated[StrictInt, Field(ge=1, le=9999)]
Month = Annotated[StrictInt, Field(ge=1, le=12)]


JobSource: TypeAlias = str | PathLike[str] | Mapping[str, Any]
MAX_JOB_BYTES = 1 << 20


def _issue_date(text: object) -> str:
    match = re.fullmatch(r"\s*(\d{1,2})-(\d{1,2})\s*", text) if isinstance(text, str) else None
    if not match:
        raise ValueError(f"'{text}' is not an issue date. Write month and day in quotes: \"04-01\"")
    try:
        return date(2001, int(match[1]), int(match[2])).strftime("%m-%d")
    except ValueError:
        raise ValueError(f"'{text}' is not a month and day that every year has") from None


def in_water_year_order(issues: tuple[str, ...]) -> tuple[str, ...]:
    def position(issue: str) -> tuple[int, int]:
        month, day = month_and_day(issue)
        return int(month_position(month)), day

    return tuple(sorted(set(issues), key=position))


def _every_day_if_daily(issues: object) -> object:
    return EVERY_DAY if isinstance(issues, str) and issues.lower() == "daily" else issues


def _file_beside_job(given: object, info: ValidationInfo) -> TableSource:
    if not isinstance(given, str | PathLike) or not str(given).strip():
        raise ValueError(f"should be a file's name in quotes, but is {given!r}")
    source, folder = TableSource.parse(given), (info.context or {}).get("folder", Path())
    # Path's own expanduser raises for a name that only looks like a user's, such as ~$flow.xlsx.
    path = folder / os.path.expanduser(str(source.path).replace("\\", "/"))  # noqa: PTH111
    check_confined(path)
    return replace(source, path=path)


def _files_beside_job(given: object, info: ValidationInfo) -> tuple[TableSource, ...]:
    listed = given if isinstance(given, list | tuple) and given else [given]
    return tuple(_file_beside_job(name, info) for name in listed)


def _on_the_globe(box: tuple[float, float, float, float]) -> tuple[float, float, float, float]:
    if not (-90 <= box[2] <= box[3] <= 90 and max(map(abs, box)) <= 360):
        raise ValueError("give [west, east, south, north] in degrees east and north")
    return box


def _ascending(years: tuple[int, int]) -> tuple[int, int]:
    if not 0 <= years[1] - years[0] < MAX_YEARS:
        raise ValueError(f"give the first year, then the last, at most {MAX_YEARS} years in all")
    return years


def _within_water_year(season: tuple[int, int]) -> tuple[int, int]:
    if month_position(season[0]) > month_position(season[1]):
        raise ValueError("a season must lie within one water year, October to September")
    return season


Issue = Annotated[str, BeforeValidator(_issue_date)]
Issues = Annotated[
    tuple[Issue, ...],
    Field(min_length=1),
    BeforeValidator(_every_day_if_daily),
    AfterValidator(in_water_year_order),
]
# Stored as names, not paths: a job whose folder has moved is the same job.
DataFile = Annotated[
    TableSource, PlainValidator(_file_beside_job), PlainSerializer(lambda file: file.name)
]
DataFiles = Annotated[
    tuple[TableSource, ...],
    PlainValidator(_files_beside_job),
    PlainSerializer(lambda files: ", ".join(file.name for file in files)),
]
Box = Annotated[tuple[float, float, float, float], AfterValidator(_on_the_globe)]
YearRange = Annotated[tuple[Year, Year], AfterValidator(_ascending)]


class Section(BaseModel):
    model_config = ConfigDict(frozen=True, allow_inf_nan=False)

    @model_validator(mode="before")
    @classmethod
    def _check_known_keys(cls, given: Any) -> Any:
        for key in given if isinstance(given, dict) else ():
            if key not in cls.model_fields:
                raise ValueError(f"unknown key '{key}'. {cls._hint(str(key))}")
        return given

    @classmethod
    def _hint(cls, key: str) -> str:
        if not cls.model_fields:
            return "There are no options here."
        for name, section in (("data", Data), ("hindcast", Hindcast)):
            if key in section.model_fields:
                return f"It belongs under [{name}]."
        hint = " A method's options go under [options.METHOD]." * (cls is Hindcast)
        return suggestion(key, cls.model_fields) + hint


class Units(Section):
    """For columns whose names carry no unit. A lone string is the unit of `target`."""

    target: str | None = None
    monthly: str | None = None
    daily_flow: str | None = None
    swe: str | None = None
    precip: str | None = None


class Data(Section):
    table: DataFile | None = None
    target: str | None = None
    predictors: dict[Issue, tuple[str, ...]] | None = None
    units: Annotated[
        Units, BeforeValidator(lambda given: {"target": given} if isinstance(given, str) else given)
    ] = Units()
    sites: DataFile | None = None
    seasonal: DataFiles | None = None
    monthly: DataFiles | None = None
    daily_flow: DataFiles | None = None
    stations: DataFile | None = None
    station_daily: DataFiles | None = None
    site_stations: DataFile | None = None

    @property
    def files(self) -> dict[str, tuple[TableSource, ...]]:
        named = {role: getattr(self, role) for role in ("table", *RECORD_FILES)}
        return {role: v if isinstance(v, tuple) else (v,) for role, v in named.items() if v}

    @property
    def is_daily(self) -> bool:
        return bool(self.station_daily or self.daily_flow)

    @model_validator(mode="after")
    def _one_kind_of_input(self) -> Self:
        if self.table:
            if others := [role for role in RECORD_FILES if getattr(self, role)]:
                raise ValueError(f"give either 'table' or records ('{others[0]}'), not both")
            if not self.target:
                raise ValueError("a 'table' needs 'target', the column to forecast")
        elif not (self.seasonal or self.monthly or self.daily_flow):
            raise ValueError("give 'table', or flows: 'seasonal', 'monthly' or 'daily_flow'")
        elif self.target and not self.seasonal:
            raise ValueError("'target' names a column of 'seasonal', and there is none")
        elif self.predictors is not None:
            raise ValueError("'predictors' names the columns of a 'table', and there is none")
        elif not self.station_daily and (self.stations or self.site_stations):
            raise ValueError("stations need their records: give 'station_daily'")
        return self


class Hindcast(Section):
    method: str = "blend"
    validation: Validation = "loo"
    issues: Issues | None = None
    years: YearRange | None = None
    train_years: YearRange | None = None
    season: Annotated[tuple[Month, Month], AfterValidator(_within_water_year)] = (4, 7)
    members: Annotated[StrictInt, Field(ge=1, le=MAX_MEMBERS)] = 1000
    repeats: Annotated[StrictInt, Field(ge=1, le=10_000)] = 100
    seed: Annotated[StrictInt, Field(ge=0, lt=2**63)] = 0
    keep_bits: Annotated[StrictInt, Field(ge=1, le=23)] | None = None  # of each member's 23
    precision: Literal["float64", "float32"] = "float64"


class Climate(Section):
    file: DataFile
    periods: Annotated[StrictInt, Field(ge=1, le=MAX_CLIMATE_MONTHS)] = 1
    lag: Annotated[StrictInt, Field(ge=0, le=MAX_CLIMATE_MONTHS)] = 0
    box: Box | None = None
    search: Box | StrictBool = False
    size: tuple[Degrees, Degrees] = (20, 10)

    @model_validator(mode="after")
    def _box_or_search(self) -> Self:
        if self.box and self.search:
            raise ValueError("give either 'box' or 'search', not both")
        return self


class Unregulated(Section):
    site: str  # whose natural flow it is regressed on
    file: DataFile


class Traces(Section):
    months: Annotated[StrictInt, Field(ge=1, le=MAX_TRACE_MONTHS)] = 32
    disaggregation: Literal["proportion", "rotation"] = "proportion"
    states: Annotated[StrictInt, Field(ge=1, le=10)] = 2
    family: Literal["normal", "gamma"] = "gamma"
    early: dict[Issue, DataFile] = {}
    unregulated: dict[str, Unregulated] = {}
    reservoirs: DataFile | None = None


class JobSpec(Section):
    title: str = "Seasonal streamflow hindcast"
    data: Data
    hindcast: Hindcast = Hindcast()
    climate: Annotated[dict[str, Climate], Field(max_length=MAX_CLIMATE_PREDICTORS)] = {}
    traces: Traces | None = None
    options: dict[str, dict[str, Any]] = {}  # by method; each method checks its own

    @property
    def issues(self) -> tuple[str, ...]:
        if self.hindcast.issues:
            return self.hindcast.issues
        if self.data.predictors:
            return in_water_year_order(tuple(self.data.predictors))
        if self.traces:
            return TRACE_ISSUES
        return TABLE_ISSUES if self.data.table else RECORD_ISSUES

    def with_settings(self, **settings: object) -> Self:
        """They are not checked."""
        return self.model_copy(update={"hindcast": self.hindcast.model_copy(update=settings)})

    @model_validator(mode="after")
    def _issues_have_predictors(self) -> Self:
        for issue in self.issues:
            if self.data.predictors and issue not in self.data.predictors:
                raise ValueError(f"[data.predictors] has no list for the issue date {issue}")
        if self.data.table and not self.data.predictors and len(self.issues) > 1:
            raise ValueError(
                "with several issue dates, [data.predictors] must say which columns are known "
                "on each"
            )
        return self


def load_job(source: JobSource, **overrides: Mapping[str, object]) -> JobSpec:
    """`overrides` are sections, whose values replace the job's own unless they are None."""
    given = {
        section: {key: value for key, value in values.items() if value is not None}
        for section, values in overrides.items()
    }
    if isinstance(source, Mapping):
        folder, content = confining_folder() or Path(), dict(source)
    elif is_job(source):
        folder, content = Path(source).parent, read_toml(Path(source))
    elif "target" in given.get("data", {}):
        folder, content = Path(), {"data": {"table": source}}
    else:
        raise InputError(
            f"{source}: give a job file that ends in .toml, or a table with the column to forecast "
            "(--target COLUMN). gpuens check lists a table's columns."
        )
    for section, values in given.items():
        if (values or section == "traces") and isinstance(own := content.get(section, {}), Mapping):
            content[section] = {**own, **values}
    try:
        return JobSpec.model_validate(content, context={"folder": folder})
    except ValidationError as error:
        raise InputError(explain_invalid(error, source_name(source), given)) from None


def is_job(source: JobSource) -> bool:
    """Notepad adds .txt to the name."""
    return isinstance(source, Mapping) or str(source).lower().endswith((".toml", ".toml.txt"))


def explain_invalid(
    error: ValidationError, name: str, given: Mapping[str, Mapping[str, object]], section: str = ""
) -> str:
    """The first fault, blamed on the file unless the value was `given` over the file's head."""
    fault = error.errors()[0]
    keys = [part for part in (section, *fault["loc"]) if isinstance(part, str) and part]
    keys = [key for key in keys if key != "[key]"]
    if len(keys) > 1 and keys[1] in given.get(keys[0], {}):
        return f"{keys[1]}: {_cause(fault)}"
    place = f"[{keys[0]}] {'.'.join(keys[1:])}".strip() + ": " if keys else ""
    return f"{name}: {place}{_cause(fault)}"


def source_name(source: JobSource) -> str:
    return "the job" if isinstance(source, Mapping) else str(source)


def _cause(fault: ErrorDetails) -> str:
    if fault["type"] == "value_error":
        cause = fault["msg"].removeprefix("Value error, ")
    elif fault["type"] == "missing":
        cause = "needs more values" if isinstance(fault["loc"][-1], int) else "is missing"
    else:
        expected = fault["msg"].replace("Input should", "should").replace("valid tuple", "list")
        cause = f"{expected.replace('Tuple', 'the list')}, but is {fault['input']!r}"
    return cause if cause.endswith((".", "?")) else f"{cause}."


def read_toml(path: Path) -> dict[str, Any]:
    text = decode(read_bytes(path, MAX_JOB_BYTES), path)
    text = re.sub(r"(?m)^[^\"'\n]*", lambda key: key[0].replace("\xa0", " "), text)  # if pasted
    try:
        return tomllib.loads(text)
    except (tomllib.TOMLDecodeError, RecursionError) as error:
        hint = ""
        if any(quote in text for quote in "\u201c\u201d\u2018\u2019"):
            hint = " It has curly quotes; TOML needs straight ones."
        elif "\\" in text:
            hint = " Write paths with / in place of \\."
        raise InputError(f"{path}: not valid TOML: {error}.{hint}") from None
