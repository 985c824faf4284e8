"""Tables laid out with spaces, as NOAA's indices are, turned into comma-separated text."""

import re
from pathlib import Path

from gpuens.errors import InputError
from gpuens.records.labels import is_among
from gpuens.records.spellings import month_number

# A wide negative value runs into the one before it, as in 2027-999.9-999.9.
CELL = re.compile(r'"[^"]*"|[-+]?[\d.]+(?=-\d+\.\d)|\S+')
NUMBER = re.compile(r"[-+]?[\d.]+")
YEAR_AND_MONTHS = 13
WANTED_TABLE = "standardized"  # of the SOI file's two, this is the index


def spaced_to_csv(text: str, path: Path, key: tuple[str, ...]) -> str | None:
    """Line for line. None if there is no such table."""
    lines = text.split("\n")
    rows = [list(CELL.finditer(line)) for line in lines]
    words = [[cell[0] for cell in row] for row in rows]
    starts = [number for number in range(len(rows) - 1) if _starts_a_table(words, number, key)]
    has_header = bool(starts)
    if not starts:
        numeric = [n for n, row in enumerate(words) if len(row) > 1 and _numbers(row) == len(row)]
        # PSL's files begin with a line of their first and last years.
        starts = numeric[[len(words[n]) for n in numeric[:2]] == [2, YEAR_AND_MONTHS] :][:1]
    if not starts:
        return None
    first, end = _chosen_table(lines, starts, path)
    width = len(words[first])
    by_month = width == YEAR_AND_MONTHS and (not has_header or bool(month_number(words[first][1])))
    result, edges = [""] * first, None
    for number in range(first, end):
        cells = words[number]
        is_remark = len(cells) != width and not re.match(r"\s*\d{3}", lines[number])
        if (is_remark and 2 * _numbers(cells) < len(cells)) or len(cells) < 2:
            cells = ['"' + lines[number].strip().replace('"', "") + '"'] * bool(cells)
        elif len(cells) == width:
            edges = [cell.end() for cell in rows[number]] if "  " in lines[number] else None
        elif len(cells) < width:
            by_edge = {cell.end(): cell[0] for cell in rows[number]}
            if edges and by_edge.keys() <= set(edges):
                cells = [by_edge.get(edge, "") for edge in edges]
            elif not by_month or any(map(_numbers, words[number + 1 : number + 2])):
                raise InputError(
                    f"{path}, line {number + 1}: a value is missing, and spaces do not show which. "
                    "Write NA in its place."
                )
        result.append(",".join(f'"{c}"' if "," in c and c[0] != '"' else c for c in cells))
    return "\n".join(result)


def _numbers(cells: list[str]) -> int:
    return sum(cell[0].isdigit() or bool(NUMBER.fullmatch(cell)) for cell in cells)


def _starts_a_table(words: list[list[str]], number: int, key: tuple[str, ...]) -> bool:
    header = words[number]
    if len(header) < 2 or _numbers(header) == len(header):
        return False
    below = next((row for row in words[number + 1 : number + 4] if _numbers(row)), [])
    return len(below) == len(header) and any(is_among(word, key) for word in header)


def _chosen_table(lines: list[str], starts: list[int], path: Path) -> tuple[int, int]:
    if len(starts) == 1:
        return starts[0], len(lines)
    for start, end in zip(starts, [*starts[1:], len(lines)], strict=True):
        if WANTED_TABLE in " ".join(lines[max(start - 4, 0) : start]).lower():
            return start, end
    raise InputError(f"{path}, lines {starts[0] + 1} and {starts[1] + 1}: two tables. Keep one.")
