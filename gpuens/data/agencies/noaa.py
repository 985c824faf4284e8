"""NOAA's climate indices, kept as they are published."""

from pathlib import Path

from gpuens.data.agencies.web import Web
from gpuens.data.climate import index_by_month
from gpuens.data.files import TableSource, decode
from gpuens.data.layouts.registry import table_from_text
from gpuens.data.quality.screen import Screen
from gpuens.data.tables.column_names import YEAR

# Each index's agency, and its path there.
INDICES = {
    "oni": ("CPC", "data/indices/oni.ascii.txt"),
    "nino": ("CPC", "data/indices/sstoi.indices"),
    "soi": ("CPC", "data/indices/soi"),
    "pna": ("CPC", "products/precip/CWlink/pna/norm.pna.monthly.b5001.current.ascii.table"),
    "pdo": ("NCEI", "pub/data/cmb/ersst/v5/index/ersst.v5.pdo.dat"),
}


def index(web: Web, name: str) -> bytes:
    """Download one of `INDICES`, and check that it can be read as an index."""

    def read(content: bytes) -> bytes:
        source = TableSource(Path(name))
        index_by_month(table_from_text(decode(content, source.path), source, YEAR), Screen())
        return content

    return web.get(*INDICES[name], {}, read)
