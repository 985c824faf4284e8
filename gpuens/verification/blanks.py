"""Forecasts that lack some of their quantiles or members."""

import logging
from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from gpuens.archive.read import forecast_values
from gpuens.errors import InputError, format_count, format_list
from gpuens.verification.sources import ForecastSource

# What becomes of the forecasts with a blank quantile.
ON_THE_REST = "They are scored on the rest, and left out of any score that needs the blank one."
LEFT_OUT = "They are left out."
ON_THE_SHARED = "Each case is compared at the levels that all the sets have for it."

log = logging.getLogger(__name__)


def with_blanks_noted(
    source: ForecastSource, levels: Sequence[float] | None, consequence: str
) -> ForecastSource:
    """Warn of the cases that lack a member or one of `levels`, and note it in `incomplete`.

    Without `levels`, a table's own are needed. The `consequence` is that of a blank quantile.
    """
    values = forecast_values(source.forecasts)
    if not values.variable._in_memory:  # gpuens stores an ensemble whole or not at all
        return source
    is_blank, kind = values.isnull(), "quantile" if "level" in values.dims else "member"
    is_case = ~is_blank.all(values.dims[-1:]) & source.forecasts["observed"].notnull()
    if levels and kind == "quantile":
        stated = values["level"].to_numpy().tolist()
        if absent := [level for level in levels if level not in stated]:
            raise InputError(
                f"{source.name} has no quantile at {format_list(absent)}, but at "
                f"{format_list(stated)}."
            )
        is_blank = is_blank.sel(level=list(levels))
    if not (lacks := is_case & is_blank.any(values.dims[-1:])).any():
        return source
    first = lacks[np.unravel_index(lacks.to_numpy().argmax(), lacks.shape)]
    example = " ".join(str(first[name].item()) for name in ("site", "issue", "year"))
    note = (
        f"{source.name}: a {kind} is blank in {int(lacks.sum()):,} of "
        f"{format_count(int(is_case.sum()), 'forecast')}, such as {example}. "
        f"{consequence if kind == 'quantile' else 'They are scored on the other members.'}"
    )
    log.warning(note)
    return replace(source, forecasts=source.forecasts.assign_attrs(incomplete=note))
