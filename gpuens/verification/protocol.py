"""The community protocol of Sturtevant, Wood, Frans, Ferguson and Pagano (HydrometBench P2)."""

from __future__ import annotations

import json
from dataclasses import replace
from importlib.resources import files
from os import PathLike

import numpy as np
import pandas as pd
import xarray as xr

from gpuens.errors import InputError, format_count, format_list
from gpuens.verification.blanks import LEFT_OUT, with_blanks_noted
from gpuens.verification.distributions import RODEO_LEVELS
from gpuens.verification.groups import Groups
from gpuens.verification.metrics import Scoring
from gpuens.verification.observations import ready_to_score
from gpuens.verification.sources import (
    ForecastSource,
    Location,
    open_site_table,
    open_source,
    with_declared_units,
)
from gpuens.verification.verify import CONVENTION, NOTES, Verifier
from gpuens.verification.workers import WorkerPool

ISSUES = ["01-01", "02-01", "03-01", "04-01"]
YEARS = range(2004, 2024)
CLIMATOLOGY_YEARS = slice(1994, 2023)
FIRST_TRAINING_YEAR = 1990
RODEO_SITES = 26
OURS = "These forecasts"
# CRPSS, and nRMSE in percent, as its authors give them.
PUBLISHED = {
    "River Forecast Centers": ((0.174, 0.297, 0.409, 0.548), (33.4, 29.9, 24.2, 17.8)),
    "NRCS": ((0.150, 0.197, 0.345, 0.465), (33.5, 31.1, 25.5, 21.0)),
    "Best Rodeo entry": ((0.158, 0.236, 0.304, 0.469), (36.5, 32.2, 27.8, 21.6)),
}
SITE_SCORES = "protocol_site_scores.csv"
NAMES_IN_SITE_SCORES = dict(zip(("rfc", "nrcs", "rodeo_best"), PUBLISHED, strict=True))
MATCHING = (
    "The sites are matched, but the years differ: at a site, an agency's score rests on the 10 to "
    "20 years for which it has a forecast."
)
CREDIT = (
    "Published rows: Sturtevant, Wood, Frans, Ferguson and Pagano. Of the 520 cases a month, the "
    "River Forecast Centers' official forecasts cover about 330, and the NRCS's 362 to 428."
)


def verify_protocol(
    forecasts: Location,
    observed: Location | None = None,
    *,
    target: str | None = None,
    units: str | None = None,
    site_table: str | PathLike[str] | None = None,
    workers: int | None = None,
    scheduler: str | None = None,
) -> xr.Dataset:
    """Score forecasts by the community protocol, beside its published scores.

    The protocol takes the 26 sites of the Water Supply Forecast Rodeo, forecasts issued on the
    first of January to April, and leave-one-out hindcasts of 2004-2023 trained from 1990. Other
    forecasts are scored too, and the result lists how they depart from it.

    Parameters
    ----------
    forecasts : str, path or xarray.Dataset
        An archive, or a table of anyone's members, quantiles or single values.
    observed : str, path or xarray.Dataset, optional
        A table or an archive of observed volumes. A table of forecasts needs it. An archive has
        its own, which this replaces. Months or days are summed over each site's season.
    target : str, optional
        The column of `observed` that holds the volumes, if its name does not make that plain.
    units : str, optional
        The unit of forecasts that state none, such as "kaf". By default the observations' unit.
    site_table : str or path, optional
        A table of sites with `season_start_month` and `season_end_month`, which gives a table of
        forecasts its seasons.
    workers : int, optional
        How many batches of sites are scored at once. By default, up to one for each core.
    scheduler : str, optional
        The address of a running Dask scheduler, which excludes `workers`, or "slurm".

    Returns
    -------
    xarray.Dataset
        - `crpss`, `nrmse` (forecast, issue): the scores at the median site, with nRMSE in percent.
          The first row is for these forecasts. The others are the published scores of the River
          Forecast Centers, the NRCS and the best Rodeo entry, each over its own sites.
        - `forecasts` (issue): the number of cases.
        - `fallback_share`, `missing` (issue): the share of them that fell back to climatology, and
          the number of forecasts that are missing, as in `verify`.
        - `matched_crpss`, `matched_published_crpss` (against, issue): the median CRPSS of these
          forecasts, and of each of those three, over the sites that both have. NaN if none.
        - `matched_sites` (against, issue): the number of those sites.

        The attribute `departures` lists the differences from the protocol.

    Raises
    ------
    InputError
        If a file cannot be read, or no forecast on the protocol's dates has an observation.
    RunError
        If a worker or the store fails.

    Notes
    -----
    The CRPS treats the 0.1, 0.5 and 0.9 quantiles as three members. CRPSS is 1 − mean CRPS /
    climatology's, where climatology is the same quantiles of 1994-2023 without the year forecast.
    That rewards bands that are too narrow, so read it beside `verify`'s `coverage`.

    nRMSE is 100 × the RMSE of the median forecast / the mean volume of 2004-2023.

    Sites are matched by the Rodeo's IDs, such as "animas_r_at_durango". Years are not matched,
    since only each site's score is published. An agency's rests on 10 to 20 of the years.

    References
    ----------
    Sturtevant, Wood, Frans, Ferguson and Pagano, CIROH HydrometBench P2.

    Examples
    --------
    >>> import gpuens
    >>> import pandas as pd
    >>> years = pd.DataFrame({"year": range(2004, 2009)})
    >>> volume = pd.Series([80, 90, 100, 110, 120])
    >>> years.assign(volume_kaf=volume).to_csv("observed.csv", index=False)
    >>> table = years.assign(issue="04-01", q10=volume - 5, q50=volume + 5, q90=volume + 15)
    >>> table.to_csv("forecasts.csv", index=False)
    >>> scores = gpuens.verify_protocol("forecasts.csv", "observed.csv")
    >>> scores["nrmse"].sel(issue="04-01").values.tolist()
    [5.0, 17.8, 21.0, 21.6]
    >>> scores.attrs["departures"][0]
    "1 site, not the Rodeo's 26"
    """
    pool, source = WorkerPool(workers, scheduler), open_source(forecasts, units)
    if not (issues := [issue for issue in ISSUES if issue in source.forecasts.indexes["issue"]]):
        raise InputError(f"{source.name} has none of the protocol's dates, {format_list(ISSUES)}.")
    source = with_declared_units(source, units).narrowed(None, YEARS, issues)
    source = ready_to_score(source, observed, target, open_site_table(site_table, (), observed))
    source = with_blanks_noted(source, RODEO_LEVELS.tolist(), LEFT_OUT)
    # Without the folds' own years, climatology is the record less the year that is forecast.
    cases = source.forecasts.drop_vars("in_training", errors="ignore")
    cases = cases.sel(record_year=CLIMATOLOGY_YEARS)
    verifier = Verifier(Groups.of(cases, ("site", "issue")), Scoring(levels=tuple(RODEO_LEVELS)))
    scores = verifier.score_source(replace(source, forecasts=cases), pool).reindex(issue=ISSUES)
    record = pd.DataFrame(cases["record"].sel(record_year=slice(YEARS[0], None)).to_numpy())
    mean, rmse = record.mean(axis=1), pd.DataFrame(scores["rmse"][:-1].to_numpy())
    nrmse = 100 * rmse.div(mean.where(mean > 0), axis=0).median()
    overall = scores.isel(site=-1)
    rows = np.array([(overall["crpss_median_site"], nrmse), *PUBLISHED.values()])
    return xr.Dataset(
        {
            "crpss": (("forecast", "issue"), rows[:, 0]),
            "nrmse": (("forecast", "issue"), rows[:, 1], {"units": "percent"}),
            **{
                name: ("issue", overall[name].fillna(0).to_numpy().astype(int))
                for name in ("forecasts", "missing")
            },
            "fallback_share": ("issue", overall["fallback_share"].to_numpy()),
            **_matched_scores(scores["crpss_median_site"][:-1]),
        },
        {"forecast": [OURS, *PUBLISHED], "against": list(PUBLISHED), "issue": ISSUES},
        {
            "title": scores.attrs["title"],
            "departures": _departures(source),
            **{name: scores.attrs[name] for name in NOTES if name in scores.attrs},
            "matching": MATCHING,
            "references": CREDIT,
            "convention": CONVENTION,
        },
    )


def _matched_scores(crpss: xr.DataArray) -> dict[str, xr.DataArray]:
    """Set our (site, issue) CRPSS beside each published one, over the sites that both have."""
    with files(__package__).joinpath(SITE_SCORES).open(encoding="utf-8") as file:
        table = pd.read_csv(file, comment="#").rename(columns={"site_id": "site"})
    ours = crpss.to_series().rename("ours").reset_index()
    pairs = table.merge(ours, on=["site", "issue"]).dropna()
    pairs["against"] = pairs["method"].map(NAMES_IN_SITE_SCORES)
    cells = pd.MultiIndex.from_product([list(PUBLISHED), ISSUES])
    grouped = pairs.groupby(["against", "issue"])
    columns = {
        "matched_crpss": grouped["ours"].median().reindex(cells),
        "matched_published_crpss": grouped["crpss"].median().reindex(cells),
        "matched_sites": grouped.size().reindex(cells, fill_value=0),
    }
    return {
        name: xr.DataArray(values.to_numpy().reshape(-1, len(ISSUES)), dims=("against", "issue"))
        for name, values in columns.items()
    }


def _departures(source: ForecastSource) -> list[str]:
    """List the ways in which the forecasts differ from what the protocol asks."""
    forecasts, found = source.forecasts, []
    if (sites := forecasts.sizes["site"]) != RODEO_SITES:
        found.append(f"{format_count(sites, 'site')}, not the Rodeo's {RODEO_SITES}")
    if (years := forecasts.sizes["year"]) != len(YEARS):
        found.append(f"{years} of the years {YEARS[0]} to {YEARS[-1]}")
    record = forecasts["record_year"].to_numpy()
    if record[0] > CLIMATOLOGY_YEARS.start:
        found.append(f"a climatology from {record[0]}, not {CLIMATOLOGY_YEARS.start}")
    if source.is_archive:
        settings = json.loads(forecasts.attrs["job"])["hindcast"]
        if settings["validation"] != "loo":
            found.append(f"{settings['validation']} validation, not leave-one-out")
        first = max(settings.get("train_years", record)[0], record[0])
        if first != FIRST_TRAINING_YEAR:
            found.append(f"training from {first}, not {FIRST_TRAINING_YEAR}")
    return found
