"""NOAA's climate indices, kept as they are published."""

from contextlib import suppress
from dataclasses import dataclass, replace
from pathlib import Path

import numpy as np

from gpuens.data.agencies.web import Web
from gpuens.data.climate import index_by_month
from gpuens.data.files import TableSource, decode
from gpuens.data.layouts.registry import table_from_text
from gpuens.data.quality.screen import Screen
from gpuens.data.tables.column_names import YEAR
from gpuens.errors import InputError, RunError

# Each index's agency, and its path there.
INDICES = {
    "oni": ("CPC", "data/indices/oni.ascii.txt"),
    "nino": ("CPC", "data/indices/sstoi.indices"),
    "soi": ("CPC", "data/indices/soi"),
    "pna": ("CPC", "products/precip/CWlink/pna/norm.pna.monthly.b5001.current.ascii.table"),
    "pdo": ("NCEI", "pub/data/cmb/ersst/v5/index/ersst.v5.pdo.dat"),
}
# A later version of an index, and its path. The earlier one may be gone, or no longer extended.
SUCCESSORS = {"pdo": ("ERSST v6", "pub/data/cmb/ersst/v5/v6/index/ersst.v6.pdo.dat")}


@dataclass(frozen=True)
class Index:
    """The copy of an index to keep, if there is one, and what to say of it."""

    content: bytes | None
    last_month: str = ""  # as YYYY-MM
    fault: str = ""  # why it is not a new copy
    version: str = ""  # if it is one of `SUCCESSORS`


def index(web: Web, name: str, stored: Path) -> Index:
    """Download one of `INDICES`, in the version that runs latest, or else keep the `stored` copy.

    A failure is not raised, since most jobs use no index.
    """

    def read(content: bytes) -> Index:
        source = TableSource(Path(name))
        with suppress(InputError):  # its remedies are for a file of the user's own
            table = table_from_text(decode(content, source.path), source, YEAR)
            if len(values := index_by_month(table, Screen())):
                return Index(content, str(np.datetime64(int(values.index[-1]), "M")))
        raise ValueError(f"the reply cannot be read as an index: {content[:60]!r}")

    agency, path = INDICES[name]
    versions = [("", path), *([SUCCESSORS[name]] if name in SUCCESSORS else [])]
    newest, faults = Index(None), []
    for version, path in versions:
        try:
            if (copy := web.get(agency, path, {}, read)).last_month > newest.last_month:
                newest = replace(copy, version=version)
        except RunError as error:
            faults.append(str(error))
    if newest.content:
        faults.append(f"The copy that came ends in {newest.last_month}.")
    with suppress(OSError, ValueError):  # there is no stored copy, or it cannot be read
        if (old := read(stored.read_bytes())).last_month > newest.last_month:
            faults.append(f"The older download is kept, which ends in {old.last_month}.")
            return replace(old, fault=" ".join(faults))
    return newest if newest.content else Index(None, fault=" ".join(faults))
