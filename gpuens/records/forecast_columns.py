"""Which columns of someone's forecast file hold quantiles, exceedances or members."""

import re
from dataclasses import dataclass
from enum import Enum

from gpuens.records.units import split_unit

EXCEEDANCE_WORDS = {"f", "exceedance", "exceedence", "exc", "poe"}
QUANTILE_WORDS = {"q", "quantile", "percentile", "non", "nonexceedance"}
MEMBER_WORDS = {"m", "member", "ens", "trace"}
NEUTRAL_WORDS = {"p", "th", "pct", "percent", "chance", "forecast", "volume", "probability"}


class Convention(Enum):
    QUANTILE = "quantiles"
    EXCEEDANCE = "exceedance levels"
    UNSTATED = "levels"
    MEMBER = "members"


@dataclass(frozen=True)
class NumberedColumn:
    header: str
    convention: Convention
    number: float  # a share between 0 and 1, or a member's number


def numbered_column(header: str) -> NumberedColumn | None:
    """`volume_10` and `q0.1` are the 0.1 quantile, as is `f90`; `10%` could be either end."""
    name = split_unit(header)[0]
    numbers, words = re.findall(r"\d+(?:_\d+)?", name), set(re.findall(r"[^\W\d_]+", name))
    telling = words - NEUTRAL_WORDS
    if len(numbers) != 1 or telling - EXCEEDANCE_WORDS - QUANTILE_WORDS - MEMBER_WORDS:
        return None
    number = float(numbers[0].replace("_", "."))
    if telling & MEMBER_WORDS:
        return NumberedColumn(header, Convention.MEMBER, number)
    if not 0 < number < 100:
        return None
    if telling & QUANTILE_WORDS or words == {"volume"}:
        convention = Convention.QUANTILE
    else:
        convention = Convention.EXCEEDANCE if telling else Convention.UNSTATED
    return NumberedColumn(header, convention, number if number < 1 else number / 100)
