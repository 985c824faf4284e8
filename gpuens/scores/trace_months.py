"""One variable of an archive of traces, and each of its months as a set of forecasts to score."""

from dataclasses import replace

import xarray as xr

from gpuens.archive.layout import record_name
from gpuens.data.calendar import months_of
from gpuens.errors import InputError, suggestion
from gpuens.scores.sources import ForecastSource, holds_traces


def one_variable(source: ForecastSource, variable: str) -> ForecastSource:
    """As `volume` and its `record`, if it has one. Its gauges or reservoirs are the sites."""
    archive = source.forecasts
    if not holds_traces(archive):
        raise InputError(f"{source.name} holds no traces.")
    choices = [
        str(name) for name, values in archive.items() if {"month", "member"} <= set(values.dims)
    ]
    if variable not in choices:
        raise InputError(f"{source.name} has no '{variable}'. {suggestion(variable, choices)}")
    names = {variable: "volume", record_name(variable): "record", "in_training": "in_training"}
    kept = xr.Dataset(
        {new: archive[old] for old, new in names.items() if old in archive}, attrs=archive.attrs
    )
    place = archive[variable].dims[0]
    return replace(source, forecasts=kept if place == "site" else kept.rename({place: "site"}))


def observed_in(traces: xr.Dataset, month: str) -> xr.DataArray:
    """(site, year): what happened in that month of each year's traces."""
    ahead, part = divmod(int(months_of([month])[0]), 12)
    record = traces["record"].isel(month_of_year=part, drop=True).reset_coords(drop=True)
    later = record.reindex(record_year=traces["year"].to_numpy() + ahead)
    return later.rename(record_year="year").assign_coords(year=traces["year"])


def monthly_sources(source: ForecastSource, variable: str) -> dict[str, ForecastSource]:
    """A month's climatology is that calendar month in the fold's training years."""
    source = one_variable(source, variable)
    if "record" not in (traces := source.forecasts):
        raise InputError(f"{source.name} has no record of '{variable}' to score it against.")
    traces = traces.assign({name: traces[name].compute() for name in ("record", "in_training")})
    in_training = traces["in_training"].expand_dims(
        site=traces.sizes["site"], issue=traces.sizes["issue"]
    )
    sources = {}
    for month in traces["month"].to_numpy().tolist():
        part = int(months_of([month])[0] % 12)
        forecasts = traces.sel(month=month, drop=True).isel(month_of_year=part, drop=True)
        sources[month] = replace(
            source,
            forecasts=forecasts.assign(
                observed=observed_in(traces, month), in_training=in_training
            ),
        )
    return sources
