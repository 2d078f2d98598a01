"""Finds the header, and gives the text under it as a frame."""

import re

import numpy as np
import pandas

from .text import DATE, NUMBER, SAMPLE_ROWS, Row, TableError

# Column names, lower case and without punctuation or units. The first that is present wins.
ROLES = {
    "chromosome": "chromosome chrom chr chromosomename chrname seqnames seqname contig",
    "position": "start chromstart startpos startposition locstart position pos maploc mapinfo "
    "physicalposition location coordinate midpoint bp kb mb",
    "end": "end chromend endpos endposition locend stop",
    "weight": "weight weights",
    "probe": "clone probe probeid probename marker snp name id gene",
}
TIME_NAMES = "datetime timestamp date day week month year time"


def header_key(name: str) -> str:
    return re.sub(r"[(\[].*|[ _.](bp|kb|mb)$|[\W_]", "", name.lower())


def read_cells(rows: list[Row], *, chromosome: str | None, time: str | None) -> pandas.DataFrame:
    """The text under the header, indexed by line number."""
    if not rows:
        raise TableError("the file is empty")
    first = _find_header(rows, chromosome=chromosome, time=time)
    header = rows[first][1]
    body = [row for row in rows[first + 1 :] if not row[1][0].startswith("# ")]
    if not body:
        raise TableError("there are no rows under the header")
    width = max(i for i, name in enumerate(header) if name) + 1
    for line, row in body:
        if row[0].lower() in ("total", "sum", "mean", "average"):
            raise TableError(f"line {line} is a {row[0]!r} row and no measurement: delete it")
        if len(row) < width or any(row[width:]):
            raise TableError(
                f"line {line} has {len(row)} cells, starting with {row[0][:30]!r}, but the header "
                f"names {width}: look for a note, a lost cell or name, or an unquoted separator"
            )
    names = [name or f"(column {i + 1})" for i, name in enumerate(header[:width])]
    for name in names:
        if names.count(name) > 1:
            raise TableError(f"the header has two columns named {name!r}: rename one")
    lines, data = [line for line, _ in body], [row[:width] for _, row in body]
    return pandas.DataFrame(data, lines, names, dtype=object)


def _find_header(rows: list[Row], *, chromosome: str | None, time: str | None) -> int:
    """Which row is the header. Titles above it fill fewer cells than the data do."""
    filled = [sum(map(bool, row)) for _, row in rows[:SAMPLE_ROWS]]
    wide = [i for i, count in enumerate(filled) if count >= min(2, np.median(filled))]
    names = []
    if chromosome != "none":
        names.append([header_key(chromosome)] if chromosome else ROLES["chromosome"].split())
    dated = time != "none" and (chromosome is None or time is not None)
    if dated and time:
        names.append([header_key(time)])
    for wanted in names:
        for i in wide:
            if any(header_key(cell) in wanted for cell in rows[i][1]):
                return i
    if dated and (found := _header_of_series(rows, filled=filled)) is not None:
        return found
    first = next((i for i in wide if not rows[i][1][0].startswith("#")), 0)
    line, cells = rows[first]
    if chromosome != "none":
        wanted_name = repr(chromosome or time or "chromosome")
        raise TableError(
            f"found no header with a column {wanted_name}; line {line} has {cells[:8]}. Name the "
            "column with --chromosome or --time, or give --chromosome none"
        )
    if any(map(NUMBER.fullmatch, cells)):
        raise TableError(f"line {line} holds numbers: the table needs a header of column names")
    return first


def _header_of_series(rows: list[Row], *, filled: list[int]) -> int | None:
    """The first full row with no date that names a time column, or has dates under it."""
    least = max(np.median(filled) - 1, 1)  # the column of dates may have no name
    for i in range(len(filled) - 1):
        cells, below = rows[i][1], rows[i + 1][1]
        if not any(map(NUMBER.fullmatch, below)) and not any(map(DATE.fullmatch, below)):
            continue
        if filled[i] < least or len(cells) < 2 or len(below) < len(cells) - cells.count(""):
            continue
        if any(map(DATE.fullmatch, cells)):
            return None
        if any(header_key(cell) in TIME_NAMES.split() for cell in cells):
            return i
        if any(map(DATE.fullmatch, below)):
            return i
    return None


def find_column(cells: pandas.DataFrame, name: str) -> str:
    alike = [name] if name in cells else [c for c in cells if c.lower() == name.lower()]
    if len(alike) != 1:
        raise TableError(f"there is no column {name!r}; the header has {list(cells)[:12]}")
    return alike[0]
