"""Match one file's IDs of sites or stations to another's."""

import re
from collections import Counter
from collections.abc import Iterable, Mapping, Sequence

from gpuens.errors import InputError


def _bare(identifier: str) -> str:
    """The agency's own number: of 1005:CO:SNTL, 1005_CO_SNTL or USGS-09361500."""
    triplet = re.fullmatch(r"(\w+?)[:_][A-Z]{2}[:_][A-Z]{3,4}", identifier)
    return triplet[1] if triplet else re.sub(r"(?i)^usgs[-_ ]", "", identifier)


def matched_positions(
    found: Iterable[str], known: Sequence[str], aliases: Mapping[str, str] | None = None
) -> dict[str, int]:
    """Where each stands among `known`, or -1. Another spelling counts if it can mean only one."""
    position = {identifier: index for index, identifier in enumerate(known)}
    found = set(found)
    others = [(_bare(name), name) for name in known if name not in found]
    others += [(_bare(alias), name) for name, alias in (aliases or {}).items() if name not in found]
    bare = {name: _bare(name) for name in found if name not in position}
    meanings, uses = Counter(key for key, _ in set(others)), Counter(bare.values())
    meant = {key: name for key, name in others if meanings[key] == uses[key] == 1}

    def conflicts(name: str, other: str) -> bool:
        """Two whole triplets with one number are two stations."""
        return ":" in name and ":" in other

    for name, key in bare.items():
        if key in meant and not conflicts(name, meant[key]):
            position[name] = position[meant[key]]
    return {name: position.get(name, -1) for name in found}


def check_leading_zeros(
    sites: Iterable[str], name: str, others: Iterable[str], other_name: str
) -> None:
    """Spreadsheets turn gauge 09361500 into 9361500, which would quietly match nothing."""
    ours, theirs = set(sites), set(others)
    unmatched = {site.lstrip("0"): site for site in theirs - ours}
    for site in sorted(ours - theirs):
        if other := unmatched.get(site.lstrip("0")):
            raise InputError(
                f"{name}: site '{site}' is '{other}' in {other_name}. Restore the leading zeros, "
                "and save the column as text."
            )
