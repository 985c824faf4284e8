"""What the scores say, in words."""

import xarray as xr

from gpuens.errors import format_count

VALIDATIONS = {
    "loo": "each year left out in turn",
    "drop10": "a tenth of the years left out at random, many times",
    "retroactive": "each year forecast from earlier ones alone",
}
COVERAGE_TOLERANCE = 0.04


def scope(archive: xr.Dataset, scores: xr.Dataset) -> str:
    overall, years = scores.isel(site=-1, issue=-1), archive["year"].to_numpy()
    return (
        f"{format_count(int(overall['forecasts']), 'forecast')} at "
        f"{format_count(int(overall['sites']), 'site')}, water years {years[0]} to {years[-1]}. "
        f"Method {archive.attrs['method']}, with {VALIDATIONS[archive.attrs['validation']]}."
    )


def findings(scores: xr.Dataset) -> list[str]:
    by_site = scores["crpss"][:-1, -1].to_series().dropna()
    by_issue = scores["crpss_median_site"][-1, :-1].to_series().dropna()
    where = "At the median site, the" if len(by_site) > 1 else "The"
    sentences = []
    if len(by_site):
        sentences.append(f"{where} forecasts' error (CRPS) is {_against(by_site.median())}.")
    if len(by_site) > 1:
        sentences.append(f"They beat it at {(by_site > 0).sum():,} of {len(by_site):,} sites.")
    if len(by_issue) > 1:
        first, last = (
            f"on {by_issue.index[n]} it is {_against(by_issue.iloc[n])}" for n in (0, -1)
        )
        sentences.append(f"By issue date: {first}, and {last}.")
    coverage = float(scores["coverage"][-1, -1])
    verdict = "too narrow" if coverage < 0.8 else "too wide"
    if abs(coverage - 0.8) <= COVERAGE_TOLERANCE:
        verdict = "about right"
    return [*sentences, f"The 80% band held {coverage:.0%} of outcomes, so it was {verdict}."]


def _against(skill: float) -> str:
    if abs(skill) < 0.005:
        return "the same as climatology's"
    return f"{abs(skill):.0%} {'below' if skill > 0 else 'above'} climatology's"
