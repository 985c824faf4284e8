"""A file to read, and any settings that follow its name, as in `flow.xlsx::sheet=Monthly`."""

import codecs
import glob
from dataclasses import dataclass, field, replace
from os import PathLike, fspath
from pathlib import Path
from typing import Self

from gpuens.errors import InputError, suggestion

MARK = "::"
MAX_FILES = 10_000
CHOICES = {"dates": ("mdy", "dmy", "ymd"), "decimal": (".", ",")}
SETTINGS = (
    *CHOICES,
    *("encoding", "missing", "sheet", "header", "column", "id", "level", "last_month", "season"),
)


@dataclass(frozen=True)
class TableSource:
    path: Path
    settings: dict[str, str] = field(default_factory=dict)

    @classmethod
    def parse(cls, given: str | PathLike[str]) -> Self:
        name, *parts = fspath(given).split(MARK)
        if "\0" in name:
            raise InputError(f"{name!r} is not a file's name.")
        settings = {}
        for key, _, value in (part.partition("=") for part in parts):
            if key not in SETTINGS:
                raise InputError(f"{name}: no setting '{key}'. {suggestion(key, SETTINGS)}")
            if not value or value not in CHOICES.get(key, (value,)):
                wanted = " or ".join(f"'{choice}'" for choice in CHOICES.get(key, ())) or "a value"
                raise InputError(f"{name}: {MARK}{key}= needs {wanted}.")
            settings[key] = value
        try:
            b"".decode(codecs.lookup(settings.get("encoding", "utf-8")).name)
        except LookupError:
            raise InputError(f"{name}: there is no encoding '{settings['encoding']}'.") from None
        return cls(Path(name), settings)

    @property
    def name(self) -> str:
        """With its settings, and without its folder."""
        return self.path.name + "".join(f"{MARK}{k}={v}" for k, v in sorted(self.settings.items()))

    def __str__(self) -> str:
        return str(self.path)

    def expanded(self) -> list[Self]:
        """Each file that a * in its name matches."""
        if "*" not in self.path.name or self.path.exists():
            return [self]
        pattern = "*".join(map(glob.escape, self.path.name.split("*")))
        # Hidden files, and the locks that Excel keeps beside an open workbook, are not data.
        found = [p for p in sorted(self.path.parent.glob(pattern)) if p.name[0] not in ".~"]
        if not 0 < len(found) <= MAX_FILES:
            raise InputError(f"{self.path}: {len(found):,} files match; 1 to {MAX_FILES:,} may.")
        return [replace(self, path=path) for path in found]


def how_to_set(key: str, *values: str) -> str:
    return f"Add {' or '.join(f'{MARK}{key}={value}' for value in values)} to the file's name"
