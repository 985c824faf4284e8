"""Job files: their keys, defaults and limits, and loading one.

`load_job` reads a TOML file or a dictionary into a `JobSpec`. Each table of the file is a `Section`
here, whose fields are that table's keys.
"""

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
from gpuens.data.quality.flags import RULES, Rule
from gpuens.errors import InputError, suggestion

MAX_JOB_BYTES = 1 << 20
MAX_MEMBERS = 1_000_000
MAX_YEARS = 500
MAX_TRACE_MONTHS = 240
MAX_CLIMATE_MONTHS = 24
MAX_CLIMATE_PREDICTORS = 20
MAX_SERIES = 20
MAX_SERIES_DAYS = 3660  # of a lag or an age
MAX_WINDOW = {"days": 731, "months": 24}
WATER_YEAR_WINDOW = "water year"
MAX_SEARCH_KM = 5000

# How far a site looks for stations, unless the job says. The published methods look less far.
BLEND_SEARCH_KM = 400.0
PUBLISHED_SEARCH_KM = 100.0

# The default issue dates of a job with a predictor table, with station records, and with traces.
TABLE_ISSUES = ("04-01",)
RECORD_ISSUES = ("01-01", "02-01", "03-01", "04-01")
TRACE_ISSUES = ("11-01", "01-01", "04-01")
# From 1 October to 30 September, without 29 February.
EVERY_DAY = tuple(f"{date(2000, 10, 1) + timedelta(day):%m-%d}" for day in range(365))
# The keys of [data] that name raw records, as opposed to a predictor table.
RECORD_FILES = (
    "sites",
    "seasonal",
    "monthly",
    "daily_flow",
    "stations",
    "station_daily",
    "site_stations",
)

JobSource: TypeAlias = str | PathLike[str] | Mapping[str, Any]


def _parse_issue_date(text: object) -> str:
    """Check a month and day, and pad them: "4-1" becomes "04-01"."""
    match = re.fullmatch(r"\s*(\d{1,2})-(\d{1,2})\s*", text) if isinstance(text, str) else None
    if not match:
        raise ValueError(f"'{text}' is not an issue date. Write month and day in quotes: \"04-01\"")
    try:
        return date(2001, int(match[1]), int(match[2])).strftime("%m-%d")
    except ValueError:
        raise ValueError(f"'{text}' is not a month and day that every year has") from None


def in_water_year_order(issues: tuple[str, ...]) -> tuple[str, ...]:
    """Sort issue dates from October to September, and drop any repeats."""

    def position(issue: str) -> tuple[int, int]:
        month, day = month_and_day(issue)
        return int(month_position(month)), day

    return tuple(sorted(set(issues), key=position))


def _every_day_if_daily(issues: object) -> object:
    return EVERY_DAY if isinstance(issues, str) and issues.lower() == "daily" else issues


def _file_beside_job(name: object, info: ValidationInfo) -> TableSource:
    """Resolve a file's name, with any `::key=value` settings, against the job's folder."""
    if not isinstance(name, str | PathLike) or not str(name).strip():
        raise ValueError(f"should be a file's name in quotes, but is {name!r}")
    source = TableSource.parse(name)
    folder = (info.context or {}).get("folder", Path())
    # Path's own expanduser raises for a name that only looks like a user's, such as ~$flow.xlsx.
    path = folder / os.path.expanduser(str(source.path).replace("\\", "/"))  # noqa: PTH111
    check_confined(path)
    return replace(source, path=path)


def _files_beside_job(value: object, info: ValidationInfo) -> tuple[TableSource, ...]:
    """Resolve one name or a list of them. An empty list is refused, as not being a name."""
    names = value if isinstance(value, list | tuple) and value else [value]
    return tuple(_file_beside_job(name, info) for name in names)


def _string_as_target_unit(units: object) -> object:
    return {"target": units} if isinstance(units, str) else units


def _number_as_id(station: object) -> object:
    return str(station) if type(station) is int else station


def _check_rule(rule: object) -> object:
    if rule not in RULES:
        raise ValueError(f"there is no rule {rule!r}. {suggestion(str(rule), RULES)}")
    return rule


def _parse_window(text: object) -> str:
    """Check a window, and spell it in one way: "1 Month" becomes "1 months"."""
    words = " ".join(str(text).lower().replace("_", " ").split())
    if words == WATER_YEAR_WINDOW:
        return words
    if not (match := re.fullmatch(r"(\d{1,9}) ?(day|month)s?", words)):
        raise ValueError(f'should be like "30 days", "3 months" or "water year", but is {text!r}')
    count, unit = int(match[1]), f"{match[2]}s"
    if not 1 <= count <= MAX_WINDOW[unit]:
        raise ValueError(f"a window may have 1 to {MAX_WINDOW[unit]} {unit}, not {count}")
    return f"{count} {unit}"


def _check_box(box: tuple[float, float, float, float]) -> tuple[float, float, float, float]:
    _, _, south, north = box
    if not (-90 <= south <= north <= 90 and max(map(abs, box)) <= 360):
        raise ValueError("give [west, east, south, north] in degrees east and north")
    return box


def _check_year_range(years: tuple[int, int]) -> tuple[int, int]:
    if not 0 <= years[1] - years[0] < MAX_YEARS:
        raise ValueError(f"give the first year, then the last, at most {MAX_YEARS} years in all")
    return years


def _check_season(season: tuple[int, int]) -> tuple[int, int]:
    if month_position(season[0]) > month_position(season[1]):
        raise ValueError("a season must lie within one water year, October to September")
    return season


Validation = Literal["loo", "drop10", "retroactive"]
Degrees = Annotated[float, Field(gt=0, le=360)]
Year = Annotated[StrictInt, Field(ge=1, le=9999)]
Month = Annotated[StrictInt, Field(ge=1, le=12)]
Issue = Annotated[str, BeforeValidator(_parse_issue_date)]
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
Box = Annotated[tuple[float, float, float, float], AfterValidator(_check_box)]
Days = Annotated[StrictInt, Field(ge=0, le=MAX_SERIES_DAYS)]
Window = Annotated[str, BeforeValidator(_parse_window)]
YearRange = Annotated[tuple[Year, Year], AfterValidator(_check_year_range)]


class KnownKeysModel(BaseModel):
    """A model that refuses an unknown key, and suggests the nearest of its own."""

    @model_validator(mode="before")
    @classmethod
    def _check_known_keys(cls, content: Any) -> Any:
        if isinstance(content, dict):
            for key in map(str, content):
                if key not in cls.model_fields:
                    raise ValueError(f"unknown key {key!r}. {cls._hint(key)}")
        return content

    @classmethod
    def _hint(cls, key: str) -> str:
        return suggestion(key, cls.model_fields)


class Section(KnownKeysModel):
    """A table of a TOML file, immutable once read. A misplaced key is told where it belongs."""

    model_config = ConfigDict(frozen=True, allow_inf_nan=False, defer_build=True)

    @classmethod
    def _hint(cls, key: str) -> str:
        if not cls.model_fields:
            return "There are no options here."
        for name, section in (("data", Data), ("hindcast", Hindcast)):
            if key in section.model_fields:
                return f"It belongs under [{name}]."
        if cls is Hindcast:
            return f"{super()._hint(key)} A method's options go under [options.METHOD]."
        return super()._hint(key)


class Units(Section):
    """[data.units]: the units of columns whose names carry none. A lone string is `target`'s."""

    target: str | None = None
    monthly: str | None = None
    daily_flow: str | None = None
    swe: str | None = None
    precip: str | None = None


class Data(Section):
    """[data]: the input files, which are either a predictor table or raw records."""

    table: DataFile | None = None
    target: str | None = None
    predictors: dict[Issue, tuple[str, ...]] | None = None  # the columns known on each date
    units: Annotated[Units, BeforeValidator(_string_as_target_unit)] = Units()
    sites: DataFile | None = None
    seasonal: DataFiles | None = None
    monthly: DataFiles | None = None
    daily_flow: DataFiles | None = None
    stations: DataFile | None = None
    station_daily: DataFiles | None = None
    site_stations: DataFile | None = None
    search_km: Annotated[float, Field(gt=0, le=MAX_SEARCH_KM, strict=True)] | None = None
    exclude_stations: tuple[Annotated[str, BeforeValidator(_number_as_id)], ...] | None = None
    skip_checks: tuple[Annotated[Rule, BeforeValidator(_check_rule)], ...] | None = None

    @property
    def files(self) -> dict[str, tuple[TableSource, ...]]:
        """The files that the job names, by key."""
        files = {}
        for key in ("table", *RECORD_FILES):
            if value := getattr(self, key):
                files[key] = value if isinstance(value, tuple) else (value,)
        return files

    @property
    def is_daily(self) -> bool:
        """Whether there are daily records, from which any day can be an issue date."""
        return bool(self.station_daily or self.daily_flow)

    @model_validator(mode="after")
    def _check_one_kind_of_input(self) -> Self:
        if self.table:
            if others := [key for key in RECORD_FILES if getattr(self, key)]:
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
        if self.search_km and not self.stations:
            raise ValueError("'search_km' needs the stations' positions: give 'stations'")
        if self.exclude_stations and not self.station_daily:
            raise ValueError("'exclude_stations' needs stations: give 'station_daily'")
        return self


class Hindcast(Section):
    """[hindcast]: the method, the cross-validation, the cases and the ensemble's size."""

    method: str = "blend"
    validation: Validation = "loo"
    issues: Issues | None = None
    years: YearRange | None = None
    train_years: YearRange | None = None
    season: Annotated[tuple[Month, Month], AfterValidator(_check_season)] = (4, 7)
    members: Annotated[StrictInt, Field(ge=1, le=MAX_MEMBERS)] = 1000
    repeats: Annotated[StrictInt, Field(ge=1, le=10_000)] = 100
    seed: Annotated[StrictInt, Field(ge=0, lt=2**63)] = 0
    keep_bits: Annotated[StrictInt, Field(ge=1, le=23)] | None = None  # of the float32 mantissa
    precision: Literal["float64", "float32"] = "float64"


class Climate(Section):
    """[climate.NAME]: a predictor from a climate index, or from a box of a gridded field.

    It is the mean of the latest `periods` months or seasons, held back by `lag` more months.
    """

    file: DataFile
    periods: Annotated[StrictInt, Field(ge=1, le=MAX_CLIMATE_MONTHS)] = 1
    lag: Annotated[StrictInt, Field(ge=0, le=MAX_CLIMATE_MONTHS)] = 0
    box: Box | None = None
    search: Box | StrictBool = False  # each fold picks a box: in this region, or anywhere
    size: tuple[Degrees, Degrees] = (20, 10)  # of that box, in longitude and latitude

    @model_validator(mode="after")
    def _check_box_or_search(self) -> Self:
        if self.box and self.search:
            raise ValueError("give either 'box' or 'search', not both")
        return self


class UserSeries(Section):
    """[series.NAME]: any dated series as a predictor, by site or for all sites.

    On an issue date it has its latest usable value, or a sum or mean over a window up to that.
    """

    file: DataFiles
    column: str | None = None
    lag_days: Days | None = None  # from a row's last day to its first use; by default 1
    known_on: str | None = None  # the column of first usable dates, if not named known_on
    max_age_days: Days | None = None  # by default a value lasts until the next is a week late
    sum_over: Window | None = None
    mean_over: Window | None = None
    dated_by: Literal["day", "month"] | None = None  # what a date such as 2005-04-01 stands for
    for_all_sites: StrictBool = False  # though the table names its one place

    @model_validator(mode="after")
    def _check_keys_agree(self) -> Self:
        if self.sum_over and self.mean_over:
            raise ValueError("give either 'sum_over' or 'mean_over', not both")
        if self.max_age_days is not None and self.max_age_days < (self.lag_days or 0):
            raise ValueError("'max_age_days' is less than 'lag_days', so no row could be used")
        return self


class Region(Section):
    """[region]: other sites to learn from. Their flow is a predictor, and none is forecast."""

    sites: DataFiles
    seasonal: DataFiles | None = None
    monthly: DataFiles | None = None
    daily_flow: DataFiles | None = None

    @property
    def files(self) -> dict[str, tuple[TableSource, ...]]:
        """The files that the region names, by key."""
        return {key: files for key, files in self if files}

    @model_validator(mode="after")
    def _check_has_flows(self) -> Self:
        if not (self.seasonal or self.monthly or self.daily_flow):
            raise ValueError("give the sites' flows: 'seasonal', 'monthly' or 'daily_flow'")
        return self


class Unregulated(Section):
    """[traces.unregulated.NAME]: a gauge's flow, to regress on the natural flow of `site`."""

    site: str
    file: DataFile


class Traces(Section):
    """[traces]: the length of monthly traces, their models, and the reservoirs that they feed."""

    months: Annotated[StrictInt, Field(ge=1, le=MAX_TRACE_MONTHS)] = 32
    index_gauge: StrictBool | None = None  # forecast the sum of the sites, and not each one
    disaggregation: Literal["proportion", "rotation"] = "proportion"
    states: Annotated[StrictInt, Field(ge=1, le=10)] = 2
    family: Literal["normal", "gamma"] = "gamma"
    early: dict[Issue, DataFile] = {}  # monthly forecasts made elsewhere, for before the season
    unregulated: dict[str, Unregulated] = {}
    reservoirs: DataFile | None = None


class JobSpec(Section):
    """A whole job, checked, with its files' names resolved against its folder."""

    title: str = "Seasonal streamflow hindcast"
    data: Data
    hindcast: Hindcast = Hindcast()
    climate: Annotated[dict[str, Climate], Field(max_length=MAX_CLIMATE_PREDICTORS)] = {}
    series: Annotated[dict[str, UserSeries], Field(max_length=MAX_SERIES)] = {}
    region: Region | None = None
    traces: Traces | None = None
    options: dict[str, dict[str, Any]] = {}  # by method; each method checks its own

    @property
    def issues(self) -> tuple[str, ...]:
        """The issue dates: those of [hindcast], else of [data.predictors], else the defaults."""
        if self.hindcast.issues:
            return self.hindcast.issues
        if self.data.predictors:
            return in_water_year_order(tuple(self.data.predictors))
        if self.traces:
            return TRACE_ISSUES
        return TABLE_ISSUES if self.data.table else RECORD_ISSUES

    @property
    def search_km(self) -> float:
        """How far a site looks for stations: as [data] says, or else as suits the method."""
        by_method = BLEND_SEARCH_KM if self.hindcast.method == "blend" else PUBLISHED_SEARCH_KM
        return self.data.search_km or by_method

    def with_settings(self, **settings: object) -> Self:
        """Return a copy with these keys of [hindcast] replaced. The values are not validated."""
        return self.model_copy(update={"hindcast": self.hindcast.model_copy(update=settings)})

    @model_validator(mode="after")
    def _check_region_has_positions(self) -> Self:
        if self.region and self.data.table:
            raise ValueError("a [region] goes with records, and this job has a 'table'")
        if self.region and not self.data.sites:
            raise ValueError("a [region] needs the job's own sites' positions: give [data] sites")
        return self

    @model_validator(mode="after")
    def _check_issues_have_predictors(self) -> Self:
        if self.series and self.data.predictors is not None:
            return self  # the series change between the listed dates
        for issue in self.issues:
            if self.data.predictors and issue not in self.data.predictors:
                raise ValueError(f"[data.predictors] has no list for the issue date {issue}")
        if self.data.table and not self.data.predictors and len(self.issues) > 1:
            raise ValueError(
                "with several issue dates, [data.predictors] must say which columns are known "
                "on each" + (". Leave it empty to use the series alone" if self.series else "")
            )
        return self


def load_job(source: JobSource, **overrides: Mapping[str, object]) -> JobSpec:
    """Read and check a job: a TOML file, a dictionary of its keys, or a lone predictor table.

    Each keyword names a section, as in `hindcast={"seed": 9}`, and its values replace the job's own
    unless they are None. A lone table needs `data={"target": COLUMN}`.
    """
    overrides = {
        section: {key: value for key, value in values.items() if value is not None}
        for section, values in overrides.items()
    }
    if isinstance(source, Mapping):
        folder, content = confining_folder() or Path(), dict(source)
    elif is_job(source):
        folder, content = Path(source).parent, read_toml(Path(source))
    elif "target" in overrides.get("data", {}):
        folder, content = Path(), {"data": {"table": source}}
    else:
        raise InputError(
            f"{source}: give a job file that ends in .toml, or a table with the column to forecast "
            "(--target COLUMN). gpuens check lists a table's columns."
        )
    for section, values in overrides.items():
        in_job = content.get(section, {})
        # Even an empty [traces] has a meaning: it asks for traces, with the defaults.
        if (values or section == "traces") and isinstance(in_job, Mapping):
            content[section] = {**in_job, **values}
    try:
        return JobSpec.model_validate(content, context={"folder": folder})
    except ValidationError as error:
        raise InputError(explain_invalid(error, source_name(source), overrides)) from None


def is_job(source: JobSource) -> bool:
    """Tell a job from a table. A job's name may end in .toml.txt, since Notepad adds the .txt."""
    return isinstance(source, Mapping) or str(source).lower().endswith((".toml", ".toml.txt"))


def source_name(source: JobSource) -> str:
    """Name a job in a message."""
    return "the job" if isinstance(source, Mapping) else str(source)


def read_toml(path: Path) -> dict[str, Any]:
    """Parse a TOML file in any common encoding, with a hint for the usual mistakes."""
    text = decode(read_bytes(path, MAX_JOB_BYTES), path)
    # Text pasted from a web page has no-break spaces. Mend each line up to its first quote.
    text = re.sub(r"(?m)^[^\"'\n]*", lambda key: key[0].replace("\xa0", " "), text)
    try:
        return tomllib.loads(text)
    except (tomllib.TOMLDecodeError, RecursionError) as error:
        hint = ""
        if any(quote in text for quote in "\u201c\u201d\u2018\u2019"):
            hint = " It has curly quotes; TOML needs straight ones."
        elif "\\" in text:
            hint = " Write paths with / in place of \\."
        raise InputError(f"{path}: not valid TOML: {error}.{hint}") from None


def explain_invalid(
    error: ValidationError,
    name: str,
    overrides: Mapping[str, Mapping[str, object]],
    section: str = "",
) -> str:
    """Word pydantic's first complaint as `name: [section] key: cause`.

    A value that came from `overrides` is not the file's fault, so then only its key is named.
    `section` says where the validated model lies in the file, if it is not the whole file.
    """
    fault = error.errors()[0]
    # Leave out positions in lists, and pydantic's mark for a dictionary's key.
    location = (section, *fault["loc"])
    keys = [part for part in location if isinstance(part, str) and part not in ("", "[key]")]
    if not keys:
        return f"{name}: {_describe_fault(fault)}"
    table, *inner = keys
    if inner and inner[0] in overrides.get(table, {}):
        return f"{inner[0]}: {_describe_fault(fault)}"
    where = f"[{table}] {'.'.join(inner)}".strip()
    return f"{name}: {where}: {_describe_fault(fault)}"


def _describe_fault(fault: ErrorDetails) -> str:
    """Put one of pydantic's complaints in the words of a TOML file."""
    if fault["type"] == "value_error":
        cause = fault["msg"].removeprefix("Value error, ")
    elif fault["type"] == "missing":
        cause = "needs more values" if isinstance(fault["loc"][-1], int) else "is missing"
    else:
        expected = fault["msg"].replace("Input should", "should").replace("valid tuple", "list")
        cause = f"{expected.replace('Tuple', 'the list')}, but is {fault['input']!r}"
    return cause if cause.endswith((".", "?")) else f"{cause}."
