"""NOAA's climate indices, kept as they are published."""

from pathlib import Path

from gpuens.agencies.web import Web
from gpuens.records.climate_indices import index_by_month
from gpuens.records.delimited import delimited_table
from gpuens.records.labels import YEAR
from gpuens.records.screening import Screen
from gpuens.table_source import TableSource
from gpuens.text_files import decode

INDICES = {
    "oni": ("CPC", "data/indices/oni.ascii.txt"),
    "nino": ("CPC", "data/indices/sstoi.indices"),
    "soi": ("CPC", "data/indices/soi"),
    "pna": ("CPC", "products/precip/CWlink/pna/norm.pna.monthly.b5001.current.ascii.table"),
    "pdo": ("NCEI", "pub/data/cmb/ersst/v5/index/ersst.v5.pdo.dat"),
}


def index(web: Web, name: str) -> bytes:
    def read(content: bytes) -> bytes:
        source = TableSource(Path(name))
        index_by_month(delimited_table(decode(content, source.path), source, YEAR), Screen())
        return content

    return web.get(*INDICES[name], {}, read)
