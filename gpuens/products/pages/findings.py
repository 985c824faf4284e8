"""What a hindcast's scores say in words.

Every verdict is on the forecasts that the method made itself, and allows for sampling error.
"""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
import pandas as pd
import xarray as xr

from gpuens.backends.base import Floats
from gpuens.errors import format_count
from gpuens.products.text.formats import format_share
from gpuens.verification.cases import Columns
from gpuens.verification.fallbacks import fell_back, is_climatology
from gpuens.verification.significance import CONFIDENCE, SiteSkills, share_interval, site_skills

NOMINAL_COVERAGE = 0.8
COVERAGE_TOLERANCE = 0.04
NEGLIGIBLE_SKILL = 0.005  # which would be shown as 0%


@dataclass(frozen=True)
class Findings:
    """A few sentences on the whole hindcast, and a word or two on each site."""

    sentences: list[str]
    verdicts: list[str]


def yearly_totals(batch: xr.Dataset, cases: Columns, issues: Sequence[str]) -> Columns:
    """Total the scores of the method's own forecasts in each year.

    `crps` and `climatology_crps` are on (site, issue, year), for the `issues` and then all issue
    dates together. `covered` and `forecasts` are on (year).
    """
    shape = (batch.sizes["site"], len(issues) + 1, batch.sizes["year"])
    totals = {name: np.zeros(shape) for name in ("crps", "climatology_crps")}
    if not cases:
        return totals | {name: np.zeros(shape[-1]) for name in ("covered", "forecasts")}
    is_own = (fell_back(batch, cases) != 1) & ~np.isnan(cases["observed"])
    used = is_own & ~np.isnan(cases["crps"] + cases["climatology_crps"])
    # The dates that are not among the `issues` get -1, and so go straight to the total.
    issue = pd.Index(issues).get_indexer(batch.indexes["issue"])[cases["issue"]]
    for name, total in totals.items():
        np.add.at(total, (cases["site"][used], issue[used], cases["year"][used]), cases[name][used])
        total[:, -1] = total.sum(axis=1)
    used = is_own & ~np.isnan(cases["coverage"])
    return totals | {
        "covered": np.bincount(cases["year"][used], cases["coverage"][used], shape[-1]),
        "forecasts": np.bincount(cases["year"][used], minlength=shape[-1]),
    }


def findings(
    archive: xr.Dataset, scores: xr.Dataset, batches: Sequence[Columns], issues: Sequence[str]
) -> Findings:
    """Judge a hindcast from its scores by site and issue date, and its `yearly_totals`."""
    loss, reference = (
        np.concatenate([batch[name] for batch in batches]) for name in ("crps", "climatology_crps")
    )
    sites = scores[["forecasts", "fallback_share"]].isel(site=slice(-1), issue=-1).to_dataframe()
    skills = site_skills(loss[:, -1], reference[:, -1])
    verdicts = np.select(
        [
            sites["forecasts"] == 0,
            (sites["fallback_share"] == 1) | is_climatology(archive),
            np.abs(skills.skill) < NEGLIGIBLE_SKILL,
            ~skills.has_enough_years,
            ~skills.is_significant,
            skills.skill > 0,
        ],
        ["no forecasts", "climatology", "same", "too few years", "unclear", "better"],
        "worse",
    )
    sentences = _not_made(scores, archive.attrs["method"])
    if is_climatology(archive):
        sentences.append(
            "The method is climatology itself, so any skill comes from flow already observed."
        )
    elif not np.isnan(skills.median):
        sentences += _skill_sentences(skills, verdicts)
        sentences += _issue_sentences(loss, reference, issues)
    covered, forecasts = (
        np.sum([batch[name] for batch in batches], axis=0) for name in ("covered", "forecasts")
    )
    if forecasts.any():
        sentences.append(coverage_sentence(covered, forecasts))
    return Findings(sentences, verdicts.tolist())


def _not_made(scores: xr.Dataset, method: str) -> list[str]:
    """Say how many forecasts are missing, and how many fell back to climatology."""
    shares, missing = (scores[name][:, -1].to_numpy() for name in ("fallback_share", "missing"))
    sentences = []
    if missing[-1]:
        sentences.append(
            f"The scores leave out {format_count(int(missing[-1]), 'missing forecast')}, at "
            f"{format_count(int(np.count_nonzero(missing[:-1])), 'site')}."
        )
    if shares[-1] == 1:
        sentences.append(
            f"Every forecast is a fallback to climatology, so this page says nothing of {method}."
        )
    elif shares[-1] > 0:
        wholly = int((shares[:-1] == 1).sum())
        where = f", and in all of those at {format_count(wholly, 'site')}" if wholly else ""
        sentences.append(
            f"Climatology stood in for {method} in {format_share(shares[-1])} of the forecasts"
            f"{where}. This summary leaves those fallbacks out."
        )
    return sentences


def _skill_sentences(skills: SiteSkills, verdicts: np.ndarray) -> list[str]:
    """Give the median site's skill, and count the sites won."""
    if (sites := np.count_nonzero(~np.isnan(skills.skill))) == 1:
        return [f"The forecasts' error (CRPS) is {_against(skills)}."]
    won, lost = ((verdicts == verdict).sum() for verdict in ("better", "worse"))
    return [
        f"At the median site, the forecasts' error (CRPS) is {_against(skills)}.",
        f"They beat climatology by more than luck at {won:,} of {sites:,} sites, and lose to it "
        f"at {lost:,}.",
    ]


def _issue_sentences(loss: Floats, reference: Floats, issues: Sequence[str]) -> list[str]:
    """Give the skill on the first and last of the `issues` on which the method made forecasts."""
    if len(made := np.flatnonzero(reference[:, :-1].any(axis=(0, 2)))) < 2:
        return []
    first, last = (
        f"{issues[n]} the error is {_against(site_skills(loss[:, n], reference[:, n]))}"
        for n in made[[0, -1]]
    )
    return [f"On {first}.", f"On {last}."]


def _against(skills: SiteSkills) -> str:
    """Word the median site's skill as an error beside climatology's: 0.3 is 30% below it."""
    if abs(skill := skills.median) < NEGLIGIBLE_SKILL:
        return "the same as climatology's"
    size = f"{abs(skill):.0%} {'below' if skill > 0 else 'above'} climatology's"
    low, high = sorted(np.sign(skill) * np.array(skills.median_interval))
    if np.isnan(low):
        return f"{size}, with too few years to tell it from luck"
    return f"{size}{'' if low > 0 else ', which could be luck'} {_interval(low, high)}"


def coverage_sentence(covered: Floats, forecasts: Floats) -> str:
    """Judge the 80% band, from each year's number of `forecasts` and of observations `covered`."""
    coverage, (low, high) = covered.sum() / forecasts.sum(), share_interval(covered, forecasts)
    held = f"The 80% band held {coverage:.0%} of observations"
    if np.isnan(low):
        return f"{held}, in too few years to judge it."
    if low <= NOMINAL_COVERAGE <= high:
        return f"{held} {_interval(low, high)}, which is within sampling error of 80%."
    degree = "too" if abs(coverage - NOMINAL_COVERAGE) > COVERAGE_TOLERANCE else "a little"
    side = "narrow" if coverage < NOMINAL_COVERAGE else "wide"
    return f"{held} {_interval(low, high)}, so it was {degree} {side}."


def _interval(low: float, high: float) -> str:
    return f"({CONFIDENCE:.0%} interval {low:z.0%} to {high:z.0%})"
