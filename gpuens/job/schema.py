"""The keys of a job file, with their defaults and limits."""

import re
from datetime import date, timedelta
from pathlib import Path
from typing import Annotated, Any, Literal, Self

from pydantic import (
    AfterValidator,
    BaseModel,
    BeforeValidator,
    ConfigDict,
    Field,
    StrictInt,
    ValidationInfo,
    model_validator,
)

from gpuens.errors import suggestion
from gpuens.water_year import month_and_day, month_position

MAX_MEMBERS = 1_000_000
MAX_YEARS = 500
TABLE_ISSUES = ("04-01",)
RECORD_ISSUES = ("01-01", "02-01", "03-01", "04-01")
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
    if not (isinstance(issues, str) and issues.lower() == "daily"):
        return issues
    return [f"{date(2001, 1, 1) + timedelta(day):%m-%d}" for day in range(365)]


def _beside_job(path: Path, info: ValidationInfo) -> Path:
    folder: Path = (info.context or {}).get("folder", Path())
    return folder / Path(str(path).replace("\\", "/")).expanduser()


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
DataFile = Annotated[Path, AfterValidator(_beside_job)]
Year = Annotated[StrictInt, Field(ge=1, le=9999)]
YearRange = Annotated[tuple[Year, Year], AfterValidator(_ascending)]
Month = Annotated[StrictInt, Field(ge=1, le=12)]


class Section(BaseModel):
    model_config = ConfigDict(frozen=True, allow_inf_nan=False)

    @model_validator(mode="before")
    @classmethod
    def _refuse_unknown_keys(cls, given: Any) -> Any:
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
        return suggestion(key, cls.model_fields)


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
    seasonal: DataFile | None = None
    monthly: DataFile | None = None
    daily_flow: DataFile | None = None
    stations: DataFile | None = None
    station_daily: DataFile | None = None
    site_stations: DataFile | None = None

    @property
    def files(self) -> dict[str, Path]:
        named = {role: getattr(self, role) for role in ("table", *RECORD_FILES)}
        return {role: path for role, path in named.items() if path is not None}

    @model_validator(mode="after")
    def _one_kind_of_input(self) -> Self:
        if self.table:
            if others := [role for role in RECORD_FILES if getattr(self, role)]:
                raise ValueError(f"give either 'table' or records ('{others[0]}'), not both")
            if not self.target:
                raise ValueError("a 'table' needs 'target', the column to forecast")
        elif not (self.sites and self.seasonal):
            raise ValueError("give either 'table', or both 'sites' and 'seasonal'")
        elif self.predictors is not None:
            raise ValueError("'predictors' names the columns of a 'table', and there is none")
        elif self.station_daily and not (self.stations or self.site_stations):
            raise ValueError("'station_daily' needs 'stations' or 'site_stations'")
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


class Job(Section):
    title: str = "Seasonal streamflow hindcast"
    data: Data
    hindcast: Hindcast = Hindcast()
    options: dict[str, dict[str, Any]] = {}  # by method; each method checks its own

    @property
    def issues(self) -> tuple[str, ...]:
        if self.hindcast.issues:
            return self.hindcast.issues
        if self.data.predictors:
            return in_water_year_order(tuple(self.data.predictors))
        return TABLE_ISSUES if self.data.table else RECORD_ISSUES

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
