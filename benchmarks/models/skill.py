"""The skill of every method on the real records."""

from collections.abc import Iterator
from pathlib import Path

import numpy as np
import pandas as pd

import gpuens
from benchmarks.common.figures import Figure
from benchmarks.common.jobs import real_data, real_job
from benchmarks.models.scoring import FIRST_OF_MONTHS, hindcast, loss_by_site, protocol
from gpuens.data.job import load_job
from gpuens.data.load import read_records
from gpuens.predictors.issue_dates import inputs_as_of_issues

# The first is the reference for skill, and the last is the default, which alone has targets.
METHODS = ("climatology", "knn", "multimodel", "ols", "pcr", "zscore", "blend")
M4_COLUMNS = {"deschutes": "ObsFlow_kaf", "gila": "ObsMarMayFlow_kaf"}
TABLE_STATIONS = 3  # of each element


def westwide_table(path: Path) -> Path:
    """Write a table of the nearest stations' 1 April readings, for sites with long records."""
    job = load_job(real_job("westwide"), hindcast={"method": "pcr", "issues": ["04-01"]})
    inputs, parts = inputs_as_of_issues(read_records(job), job), []
    for site, outcome, links in zip(inputs.sites, inputs.outcome, inputs.site_station, strict=True):
        columns: dict[str, np.ndarray] = {}
        for element, readings in zip(
            inputs.elements, inputs.readings[links[links >= 0], 0].swapaxes(0, 1), strict=True
        ):
            whole = readings[np.isfinite(readings).sum(axis=1) >= len(inputs.years) - 2]
            columns |= {f"{element}{n}": one for n, one in enumerate(whole[:TABLE_STATIONS])}
        if np.isfinite(outcome).sum() >= 30 and len(columns) == 2 * TABLE_STATIONS:
            labels = {"site_id": site, "year": inputs.years, "volume_kaf": outcome}
            parts.append(pd.DataFrame(labels | columns).dropna(subset="volume_kaf"))
    pd.concat(parts).to_csv(path, index=False)
    return path


def measure(scratch: Path) -> Iterator[Figure]:
    table = westwide_table(scratch / "westwide_table.csv")
    for method in METHODS:
        is_default = method == "blend"
        overall = gpuens.verify(hindcast("rodeo", method=method)).sel(issue="all")
        loss, limit = float(overall["quantile_loss"]), 81.4 if is_default else None
        yield Figure(f"{method}, Rodeo quantile loss", loss, "kaf", at_most=limit)
        yield Figure(f"{method}, Rodeo coverage", float(overall["coverage"]))
        crpss = protocol("rodeo", method=method)["crpss"][0]
        yield Figure(f"{method}, protocol CRPSS", float(crpss.mean()))

        west_loss = loss_by_site(hindcast("westwide", method=method))
        table_loss = loss_by_site(
            gpuens.hindcast(table, target="volume_kaf", method=method, members=200)
        )
        if method == "climatology":
            west_reference, table_reference = west_loss, table_loss
            yield Figure("westwide sites scored", len(west_loss))
            yield Figure("westwide tables scored", len(table_loss))
        skill = (1 - west_loss / west_reference).mean("site").to_numpy()
        for issue, value in zip(FIRST_OF_MONTHS, skill, strict=True):
            yield Figure(f"{method}, westwide skill, {issue}", value)
        limit = 0.247 if is_default else None
        yield Figure(f"{method}, westwide skill", skill.mean(), at_least=limit)
        table_skill = float((1 - table_loss / table_reference).mean())
        yield Figure(f"{method}, skill on westwide tables", table_skill)

        for river, column in M4_COLUMNS.items():
            run = gpuens.hindcast(real_data() / "m4" / f"{river}.txt", target=column, method=method)
            rmse = float(np.sqrt(((run["point"] - run["observed"]) ** 2).mean()))
            yield Figure(f"{method}, M4 {river} RMSE", rmse, "kaf")
