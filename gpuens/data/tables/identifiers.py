"""Match one file's IDs of sites or stations to another's."""

import re
from collections import Counter
from collections.abc import Iterable, Mapping, Sequence

from gpuens.errors import InputError


def matched_positions(
    identifiers: Iterable[str], known: Sequence[str], aliases: Mapping[str, str] | None = None
) -> dict[str, int]:
    """Map each ID to its index in `known`, or to -1.

    An ID without an exact match may match by the agency's number, as 1005 does 1005:CO:SNTL, if
    that number occurs only once on each side. `aliases` maps known IDs to other IDs of theirs.
    """
    position = {name: index for index, name in enumerate(known)}
    identifiers = set(identifiers)
    spellings = [*zip(known, known, strict=True), *(aliases or {}).items()]
    unclaimed = {
        (_agency_number(spelling), name) for name, spelling in spellings if name not in identifiers
    }
    unmatched = {name: _agency_number(name) for name in identifiers if name not in position}
    known_count, own_count = Counter(number for number, _ in unclaimed), Counter(unmatched.values())
    by_number = {
        number: name for number, name in unclaimed if known_count[number] == own_count[number] == 1
    }
    for name, number in unmatched.items():
        # Two whole triplets with one number are two stations.
        if number in by_number and not (":" in name and ":" in by_number[number]):
            position[name] = position[by_number[number]]
    return {name: position.get(name, -1) for name in identifiers}


def check_leading_zeros(
    sites: Iterable[str], name: str, others: Iterable[str], other_name: str
) -> None:
    """Refuse a site whose ID differs from one among `others` only by leading zeros.

    Spreadsheets turn gauge 09361500 into 9361500, which would quietly match nothing.
    """
    ours, theirs = set(sites), set(others)
    unmatched = {site.lstrip("0"): site for site in theirs - ours}
    for site in sorted(ours - theirs):
        if other := unmatched.get(site.lstrip("0")):
            raise InputError(
                f"{name}: site '{site}' is '{other}' in {other_name}. Restore the leading zeros, "
                "and save the column as text."
            )


def _agency_number(identifier: str) -> str:
    """Take the agency's own number from 1005:CO:SNTL, 1005_CO_SNTL or USGS-09361500."""
    triplet = re.fullmatch(r"(\w+?)[:_][A-Z]{2}[:_][A-Z]{3,4}", identifier)
    return triplet[1] if triplet else re.sub(r"(?i)^usgs[-_ ]", "", identifier)
