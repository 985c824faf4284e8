"""A network of reservoirs, as its TOML file states it. Volumes are kaf, and heights feet."""

from collections.abc import Sequence
from graphlib import CycleError, TopologicalSorter
from itertools import pairwise
from typing import Annotated, Self

from pydantic import BeforeValidator, Field, ValidationError, model_validator

from gpuens.data.files import TableSource
from gpuens.data.job import DataFile, Month, Section, explain_invalid, read_toml
from gpuens.errors import InputError, suggestion

MAX_RESERVOIRS = 200


def _every_month(given: object) -> object:
    return given if isinstance(given, Sequence) else [given] * 12


ByMonth = Annotated[  # January to December
    tuple[Annotated[float, Field(ge=0)], ...],
    BeforeValidator(_every_month),
    Field(min_length=12, max_length=12),
]
Column = Annotated[tuple[float, ...], Field(min_length=2, max_length=10_000)]


class Tier(Section):
    above: float  # the elevation from which it holds
    release: ByMonth


class Reservoir(Section):
    inflow: str  # what would flow past it with no reservoir upstream
    downstream: str | None = None
    elevation: Column  # from the dead pool to where it spills
    storage: Column
    evaporation: ByMonth = (0.0,) * 12
    bank_storage: Annotated[float, Field(ge=0, le=1)] = 0.0
    guide: ByMonth | None = None
    min_release: ByMonth = (0.0,) * 12
    max_release: ByMonth | None = None
    tiers: tuple[Tier, ...] = ()
    tier_month: Month | None = None
    initial_elevation: float | None = None
    record: DataFile | None = None

    @model_validator(mode="after")
    def _is_consistent(self) -> Self:
        rises = all(a < b for column in (self.elevation, self.storage) for a, b in pairwise(column))
        if len(self.elevation) != len(self.storage) or not rises:
            raise ValueError("'elevation' and 'storage' must be of one length, and both rise")
        if any(
            least > most
            for least, most in zip(self.min_release, self.max_release or (), strict=False)
        ):
            raise ValueError("'min_release' is above 'max_release'")
        if self.initial_elevation is None and self.record is None:
            raise ValueError("give 'initial_elevation', or a 'record' of storage")
        for level in (*(self.guide or ()), self.initial_elevation):
            if level is not None and not self.elevation[0] <= level <= self.elevation[-1]:
                raise ValueError(f"the elevation {level:g} is outside its table")
        return self


class Network(Section):
    title: str = ""
    reservoirs: Annotated[dict[str, Reservoir], Field(min_length=1, max_length=MAX_RESERVOIRS)]

    def above(self, name: str) -> list[str]:
        return [
            other for other, reservoir in self.reservoirs.items() if reservoir.downstream == name
        ]

    @property
    def upstream_first(self) -> list[str]:
        return list(
            TopologicalSorter({name: self.above(name) for name in self.reservoirs}).static_order()
        )

    @model_validator(mode="after")
    def _drains(self) -> Self:
        for name, reservoir in self.reservoirs.items():
            if (below := reservoir.downstream) and below not in self.reservoirs:
                raise ValueError(
                    f"{name} drains to '{below}'. {suggestion(below, self.reservoirs)}"
                )
        try:
            _ = self.upstream_first
        except CycleError as error:
            raise ValueError(f"water flows in a circle: {', '.join(error.args[1])}") from None
        return self


def load_network(source: TableSource) -> Network:
    try:
        return Network.model_validate(
            read_toml(source.path), context={"folder": source.path.parent}
        )
    except ValidationError as error:
        raise InputError(explain_invalid(error, str(source), {})) from None
