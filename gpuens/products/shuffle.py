"""`gpuens.schaake_shuffle`: reorder members so that sites vary together as in past years."""

from __future__ import annotations

import numpy as np
import pandas as pd
import xarray as xr

from gpuens.archive.read import Labels, Years
from gpuens.backends.base import Floats
from gpuens.backends.random import key_for, philox, uniform
from gpuens.backends.select import choose_backend
from gpuens.errors import InputError, format_bytes
from gpuens.verification.sources import Location, open_archive_source

MAX_BYTES = 4 << 30


def schaake_shuffle(
    archive: Location,
    *,
    sites: Labels = None,
    years: Years = None,
    issues: Labels = None,
    seed: int = 0,
    backend: str = "auto",
) -> xr.Dataset:
    """Reorder each site's members, so that each is wet or dry across the sites as a past year was.

    Members that are unrelated from site to site have too little spread in a sum. That is so in an
    archive of release 0.1, and in one joined from runs with different seeds. Other hindcasts need
    no shuffle, since their members are already scenarios, whose order this would replace. Every
    site keeps its own values, and so its scores.

    Parameters
    ----------
    archive : str, path or xarray.Dataset
        A hindcast or a forecast of seasonal volumes.
    sites : str or list of str, optional
        The IDs of the sites to keep. By default all.
    years : int or list of int, optional
        The water years to keep, such as `range(2004, 2024)`. By default all.
    issues : str or list of str, optional
        The issue dates to keep, as "MM-DD". By default all.
    seed : int, default 0
        The seed that assigns past years to members.
    backend : {"auto", "cuda", "cpu", "numpy"}, default "auto"
        What sorts the members: "cuda" uses a GPU, and "cpu" and "numpy" use NumPy.

    Returns
    -------
    xarray.Dataset
        The chosen part of the archive, with `volume` (site, issue, year, member) reordered along
        `member` and held in memory. A drop-10% hindcast also has `repeat`.

    Raises
    ------
    InputError
        If the archive cannot be read, holds traces, lacks a chosen label, or if the chosen members
        take over 4 GB.

    Notes
    -----
    Each member is assigned one of the fold's training years, and each year serves equally often.
    At a site with n such years, the year of rank k has the position (k − 0.5) / n; a site that
    lacks the year takes the other sites' mean position. The member with the j-th lowest position
    then gets the site's j-th lowest volume. This is the Schaake shuffle (Clark et al., 2004).

    Examples
    --------
    Two rivers were wet in the same years, but the members of one have been reversed.

    >>> import gpuens
    >>> import pandas as pd
    >>> rows = [(site, 2000 + n, 50 + n) for site in ("east", "west") for n in range(20)]
    >>> table = pd.DataFrame(rows, columns=["site_id", "year", "volume_kaf"])
    >>> table.to_csv("volumes.csv", index=False)
    >>> job = {"data": {"seasonal": "volumes.csv"}, "hindcast": {"issues": ["04-01"]}}
    >>> archive = gpuens.hindcast(job, method="climatology", members=200, workers=1)
    >>> archive.volume[1] = archive.volume[1].values[..., ::-1]
    >>> for forecasts in (archive, gpuens.schaake_shuffle(archive)):
    ...     members = forecasts["volume"].sel(year=2010).squeeze().to_pandas()
    ...     print(members.T.corr().loc["east", "west"] > 0.95)
    False
    True
    """
    forecasts = open_archive_source(archive).narrowed(sites, years, issues).forecasts
    if (size := forecasts["volume"].nbytes) > MAX_BYTES:
        raise InputError(
            f"The members take {format_bytes(size)}, over the limit of {format_bytes(MAX_BYTES)} "
            "for a shuffle. Choose fewer sites, years or issue dates."
        )
    device = choose_backend(backend)
    xp, upload = device.xp, device.to_device
    volume, train = forecasts["volume"].to_numpy().copy(), forecasts["in_training"].to_numpy()
    record, member = forecasts["record"].to_numpy(), np.arange(volume.shape[-1])
    for fold in np.ndindex(*volume.shape[1:-1]):  # (issue, year) or (issue, year, repeat)
        at_all_sites = (slice(None), *fold)
        history = np.where(train[at_all_sites], record, np.nan)
        if np.isnan(history).all():
            continue
        template = _rank_template(history)
        year = int(forecasts["year"][fold[1]])
        words = philox([member, year, 0, 0], list(key_for(seed, "shuffle")))
        # Each past year serves equally often. One number, common to all sites, breaks its ties.
        past_year = np.argsort(words[0], kind="stable") % template.shape[1]
        tie_breaker = upload(1e-9 * uniform(words[1]))
        wetness = xp.take(upload(template), upload(past_year), axis=1) + tie_breaker
        rank = xp.argsort(xp.argsort(wetness, axis=1, stable=True), axis=1)
        rising = xp.sort(upload(np.ascontiguousarray(volume[at_all_sites])), axis=1)
        volume[at_all_sites] = device.to_host(xp.take_along_axis(rising, rank, axis=1))
    return forecasts.assign(volume=forecasts["volume"].copy(data=volume))


def _rank_template(history: Floats) -> Floats:
    """Rank each site's (site, year) volumes between 0 and 1, dropping the years that none has.

    A site that lacks a year takes the other sites' mean rank in it.
    """
    volumes = pd.DataFrame(history).dropna(axis=1, how="all")
    ranks = volumes.rank(axis=1).sub(0.5).div(volumes.count(axis=1), axis=0)
    return ranks.fillna(ranks.mean()).to_numpy().copy()
