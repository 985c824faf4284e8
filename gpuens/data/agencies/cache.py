"""The finished downloads of an unfinished fetch, kept so that the same command can resume."""

import hashlib
import json
import time
import uuid
from contextlib import suppress
from dataclasses import dataclass, replace
from datetime import date
from pathlib import Path

import pyarrow as pa
import pyarrow.parquet as pq

from gpuens import __version__
from gpuens.data.agencies.folder import CACHE, Download
from gpuens.data.agencies.gaps import whole_ids
from gpuens.data.agencies.web import BASE_URLS, base_url
from gpuens.data.files import atomic_write

MAX_CURRENT_SECONDS = 3600  # after this, an agency may have posted newer values
MAX_KEPT_DAYS = 7


@dataclass(frozen=True)
class KeptDownload:
    """A download that an earlier fetch made on `day`. Unless it is current, it needs an update."""

    download: Download
    day: date
    is_current: bool

    def only(self, ids: list[str]) -> Download:
        """Return the download without its other IDs."""
        rows = self.download.rows
        return replace(self.download, ids=ids, rows=rows[rows.iloc[:, 0].isin(ids)])


class DownloadCache:
    """A Parquet file for each download, hidden in the folder that is being fetched.

    Downloads are shared only by fetches with equal `settings`, servers and version of gpuens.
    """

    def __init__(self, folder: Path, today: date, *settings: object) -> None:
        key = repr((__version__, [base_url(agency) for agency in BASE_URLS], settings))
        self.path = folder / CACHE / hashlib.sha256(key.encode()).hexdigest()[:16]
        self.today, self.started = today, time.time()

    def __len__(self) -> int:
        return len(self._files())

    def keep(self, download: Download) -> None:
        """Store a download for the IDs that came whole. The others are asked for again."""
        if not (ids := whole_ids(download)):
            return
        label = [download.file, ids, str(download.first), str(self.today), self.started]
        table = pa.Table.from_pandas(download.rows, preserve_index=False)
        table = table.replace_schema_metadata({"download": json.dumps(label)})
        with atomic_write(self.path / f"{uuid.uuid4().hex}.parquet") as scratch:
            pq.write_table(table, scratch, write_page_checksum=True)

    def read(self) -> list[KeptDownload]:
        """List the kept downloads, and delete those that are damaged or too old."""
        kept = []
        for path in self._files():
            if one := self._read_one(path):
                kept.append(one)
            else:
                path.unlink()
        return kept

    def _files(self) -> list[Path]:
        return sorted(self.path.glob("[!.]*.parquet"))

    def _read_one(self, path: Path) -> KeptDownload | None:
        with suppress(OSError, ValueError, KeyError, TypeError, pa.ArrowException):
            with pq.ParquetFile(path, page_checksum_verification=True) as stored:
                table = stored.read()
            file, ids, first, day, started = json.loads(table.schema.metadata[b"download"])
            day = date.fromisoformat(day)
            if 0 <= (self.today - day).days <= MAX_KEPT_DAYS:
                download = Download(file, ids, date.fromisoformat(first), table.to_pandas())
                is_recent = 0 <= self.started - started <= MAX_CURRENT_SECONDS
                return KeptDownload(download, day, is_current=is_recent and day == self.today)
        return None
