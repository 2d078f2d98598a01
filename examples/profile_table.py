"""Reads a table of copy-number profiles, as people and spreadsheets save it.

Whatever could be read in two ways raises a `TableError` that names the cause and the cure.
"""

import codecs
import csv
import io
import re
import unicodedata
from collections.abc import Sequence
from dataclasses import dataclass
from itertools import islice
from pathlib import Path

import numpy as np
import pandas

# Column names, lower case and without punctuation or units. The first that is present wins.
ROLES = {
    "chromosome": "chromosome chrom chr chromosomename chrname seqnames seqname contig",
    "position": "start chromstart startpos startposition locstart position pos maploc mapinfo "
    "physicalposition location coordinate midpoint bp kb mb",
    "end": "end chromend endpos endposition locend stop",
    "weight": "weight weights",
    "probe": "clone probe probeid probename marker snp name id gene",
}
ANNOTATIONS = (
    "depth coverage reads gc rmask spread probes baf mappability width length strand band "
    "cytoband index row bin unnamed0"
)
MISSING = {"", "na", "n/a", "#n/a", "<na>", "nan", "null", "none", ".", "-"}
NUMBER = re.compile(r"[+-]?(\d+([.,]\d*)?|[.,]\d+)([eE][+-]?\d+)?")
THOUSANDS = re.compile(r"0|[1-9]\d{0,2}([.,' \u2019]\d{3})*")

Row = tuple[int, list[str]]  # the line number and the cells


class TableError(ValueError):
    """The table cannot be read without guessing."""


@dataclass
class Profiles:
    """The rows of a table, in genome order."""

    values: pandas.DataFrame  # a column per profile
    about: pandas.DataFrame  # a column for each of the ROLES that the table has
    columns: dict[str, list[str]]  # what each column of the file was used for
    notes: list[str]


def read_profiles(
    path: Path,
    *,
    chromosome: str | None = None,
    position: str | None = None,
    weight: str | None = None,
    profiles: Sequence[str] = (),
    ignore: Sequence[str] = (),
    encoding: str | None = None,
) -> Profiles:
    """Columns that are not named are recognised by their headers. "none" means there is none."""
    cells = _cells(_rows(_decode(path, encoding)), chromosome)
    profiles = list(dict.fromkeys(_column(cells, name) for name in profiles))
    taken = profiles + [_column(cells, name) for name in ignore]
    roles = _roles(cells, {"chromosome": chromosome, "position": position, "weight": weight}, taken)
    profiles, guessed = profiles or _profiles(cells, [*taken, *roles.values()]), not profiles

    measured = profiles + ([roles["weight"]] if "weight" in roles else [])
    decimal = _decimal_mark(cells[measured])
    values = pandas.DataFrame({name: _numbers(cells[name]) for name in profiles})
    about = pandas.DataFrame(index=cells.index)
    for role, name in roles.items():
        if role == "chromosome":
            about[role] = _chromosomes(cells[name])
        elif role == "weight":
            about[role] = _numbers(cells[name])
            _refuse(cells[name], about[role] < 0, "is a negative weight")
        else:
            about[role] = cells[name] if role == "probe" else _positions(cells[name], decimal)
    if not values.notna().any(axis=1)[about.get("weight", values.count(axis=1)) > 0].any():
        raise TableError("no row has both a value and a weight above 0")

    order, notes = _genome_order(about)
    values, about = values.loc[order], about.loc[order]
    if guessed:
        _check_not_positions(values, about)
    used = {"profiles": profiles} | {role: [name] for role, name in roles.items()}
    used["not used"] = [name for name in cells if name not in (*profiles, *roles.values())]
    return Profiles(values.reset_index(drop=True), about.reset_index(drop=True), used, notes)


def _decode(path: Path, encoding: str | None) -> str:
    data = path.read_bytes()
    if data.startswith((b"PK\x03\x04", b"\xd0\xcf\x11\xe0", b"\x1f\x8b")):
        raise TableError("this is a workbook or an archive: unpack it, or save it as CSV")
    if data.startswith((codecs.BOM_UTF32_LE, codecs.BOM_UTF32_BE)):
        encoding = "utf-32"
    elif data.startswith((codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE)):
        encoding = "utf-16"
    elif encoding is None and data.count(0) > len(data) / 4:  # every other byte of ASCII in UTF-16
        encoding = "utf-16-le" if data[1::2].count(0) > data[::2].count(0) else "utf-16-be"
    try:
        text = data.decode(encoding or "utf-8")
    except LookupError:
        raise TableError(f"--encoding {encoding} is not a known encoding") from None
    except UnicodeDecodeError as error:
        line = data.count(b"\n", 0, error.start) + 1
        raise TableError(
            f"line {line} is not {error.encoding} text: name the encoding, as in --encoding cp1252"
        ) from None
    # Typeset minus signs, no-break spaces and invisible marks come with pasted numbers.
    plain = {0x2212: "-", 0x2013: "-", 0xA0: " ", 0x202F: " ", 0xFEFF: "", 0x200B: "", 0x1A: ""}
    return unicodedata.normalize("NFC", text.translate(plain))


def _rows(text: str) -> list[Row]:
    """Split at the separator that gives the most numbers, and drop the blank rows."""

    def split(separator: str, limit: int | None = None) -> list[Row]:
        lines = io.StringIO(text, newline=None)
        reader = csv.reader(lines, delimiter=separator, skipinitialspace=True)
        rows = ((reader.line_num, [cell.strip() for cell in row]) for row in reader)
        return list(islice((row for row in rows if any(row[1])), limit))

    def numbers(separator: str) -> tuple[int, int]:
        cells = [cell for _, row in split(separator, 500) for cell in row]
        count = sum(bool(NUMBER.fullmatch(cell)) for cell in cells)
        return count, 0 if count else len(cells)

    try:
        return split(max("\t;,| ", key=numbers))
    except csv.Error as error:
        raise TableError(f"this is not a text table, or a quote is not closed ({error})") from None


def _key(name: str) -> str:
    return re.sub(r"[(\[].*|[ _.](bp|kb|mb)$|[\W_]", "", name.lower())


def _header(rows: list[Row], chromosome: str | None) -> int:
    """Which row is the header. Titles above it fill fewer cells than the data do."""
    filled = [sum(map(bool, row)) for _, row in rows[:500]]
    wide = [i for i, count in enumerate(filled) if count >= min(2, np.median(filled))]
    wanted = [_key(chromosome)] if chromosome else ROLES["chromosome"].split()
    for i in wide:
        if chromosome != "none" and any(_key(cell) in wanted for cell in rows[i][1]):
            return i
    first = next((i for i in wide if not rows[i][1][0].startswith("#")), 0)
    line, names = rows[first]
    if chromosome != "none":
        raise TableError(
            f"found no header with a column {chromosome or 'chromosome'!r}; line {line} has "
            f"{names[:8]}. Name the column with --chromosome, or give --chromosome none"
        )
    if any(map(NUMBER.fullmatch, names)):
        raise TableError(f"line {line} holds numbers: the table needs a header of column names")
    return first


def _cells(rows: list[Row], chromosome: str | None) -> pandas.DataFrame:
    """The text under the header, indexed by line number."""
    if not rows:
        raise TableError("the file is empty")
    first = _header(rows, chromosome)
    header = rows[first][1]
    body = [row for row in rows[first + 1 :] if not row[1][0].startswith("# ")]
    if not body:
        raise TableError("there are no rows under the header")
    width = max(i for i, name in enumerate(header) if name) + 1
    for line, row in body:
        if row[0].lower() in ("total", "sum", "mean", "average"):
            raise TableError(f"line {line} is a {row[0]!r} row and not a probe: delete it")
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


def _column(cells: pandas.DataFrame, name: str) -> str:
    alike = [name] if name in cells else [c for c in cells if c.lower() == name.lower()]
    if len(alike) != 1:
        raise TableError(f"there is no column {name!r}; the header has {list(cells)[:12]}")
    return alike[0]


def _roles(
    cells: pandas.DataFrame, given: dict[str, str | None], taken: list[str]
) -> dict[str, str]:
    named = {role: _column(cells, name) for role, name in given.items() if name and name != "none"}
    free = {_key(c): c for c in reversed(list(cells)) if c not in (*taken, *named.values())}
    roles = {}
    for role, keys in ROLES.items():
        if role in named:
            roles[role] = named[role]
        elif not given.get(role) and (found := [free[k] for k in keys.split() if k in free]):
            roles[role] = found[0]
    if "position" not in roles:
        roles.pop("end", None)
    return roles


def _profiles(cells: pandas.DataFrame, taken: list[str]) -> list[str]:
    """CNVkit's log2, or else every column with numbers that is not a known annotation."""
    known = {"", *" ".join([*ROLES.values(), ANNOTATIONS]).split()}
    free = [name for name in cells if name not in taken and _key(name) not in known]
    # One number is enough, so that stray text is reported and cannot hide a profile.
    found = [name for name in free if name.lower() == "log2"] or [
        name for name in free if any(map(NUMBER.fullmatch, cells[name]))
    ]
    if not found:
        raise TableError(f"no profile of numbers among {list(cells)[:12]}: give --profiles")
    return found


def _refuse(column: pandas.Series, bad: pandas.Series, why: str) -> None:
    if bad.any():
        line = bad.idxmax()
        raise TableError(f"line {line}, column {column.name!r}: {column[line]!r} {why}")


def _decimal_mark(cells: pandas.DataFrame) -> str:
    marked: dict[str, list[tuple[int, str]]] = {".": [], ",": []}
    for _, column in cells.items():
        for line, cell in column.items():
            if number := NUMBER.fullmatch(cell):
                marked.get((number[2] or number[1])[0], []).append((line, cell))
    points, commas = marked.values()
    if points and commas:
        line, cell = min(points, commas, key=len)[0]
        raise TableError(f"line {line}: {cell!r} has another decimal mark than the other numbers")
    if commas and all(THOUSANDS.fullmatch(cell) for _, cell in commas):
        line, cell = commas[0]
        raise TableError(f"line {line}: {cell!r} may be thousands or decimals: save without commas")
    return "," if commas else "."


def _numbers(column: pandas.Series) -> pandas.Series:
    missing = column.str.lower().isin(MISSING)
    cure = "correct it, write NA for a missing value, or --ignore the column"
    _refuse(column, ~missing & ~column.str.fullmatch(NUMBER), f"is not a number: {cure}")
    numbers = column.str.replace(",", ".").mask(missing, "nan").astype(float)
    _refuse(column, np.isinf(numbers) | numbers.isin([-999, -9999]), f"is no measurement: {cure}")
    return numbers


def _positions(column: pandas.Series, decimal: str) -> pandas.Series:
    _refuse(column, column.str.lower().isin(MISSING), "is no position: fill in or delete the row")
    if column.str.fullmatch(THOUSANDS).all():
        marks = column.str.findall(r"\D")
        if any(found not in ([], [decimal]) for found in marks):
            column = column.str.replace(r"\D", "", regex=True)
        elif not all(marks):  # 468 beside 2.241: the two readings put them in different orders
            _refuse(column, marks.map(bool), "may be thousands or decimals: save plain numbers")
    numbers = _numbers(column)
    return numbers.astype("int64") if ((numbers % 1 == 0) & (numbers < 1e18)).all() else numbers


def _chromosomes(column: pandas.Series) -> pandas.Series:
    """One spelling for chr1, Chr01, 1 and 1.0."""
    names = column.str.replace(r"(?i)^chr(om(osome)?)?[ _]?", "", regex=True)
    names = names.str.replace(r"^0*(\d+)([.,]0+)?$", r"\1", regex=True)
    bad = names.str.lower().isin(MISSING) | ~names.str.fullmatch(r"[\w.|:-]+")
    _refuse(column, bad, "is no chromosome: correct it or delete the row")
    return names.where(names.str.len() > 2, names.str.upper())


def _genome_order(about: pandas.DataFrame) -> tuple[pandas.Index, list[str]]:
    """The line numbers in genome order, and what the user should know about it."""
    names = about.get("chromosome", pandas.Series("", about.index))
    # Numbers first, then X and Y, then the rest.
    ordered = sorted(
        set(names), key=lambda c: (int(c) if c.isdecimal() else np.inf, c not in ("X", "Y"), c)
    )
    keys = pandas.DataFrame({"rank": names.map({c: i for i, c in enumerate(ordered)})})
    if "position" not in about:
        starts = names[names != names.shift()]
        why = "comes back after other chromosomes: sort the rows, or give --position"
        _refuse(starts, starts.duplicated(), why)
        note = "No positions, so each chromosome's rows are taken in the order of the file."
        return keys.sort_values("rank", kind="stable").index, [note]
    keys["position"] = about["position"]
    repeats = keys.duplicated()
    if repeats.mean() > 1 / 3:  # a few probes do share a position
        raise TableError(
            f"{repeats.sum()} rows repeat a position, from line {repeats.idxmax()} on: give each "
            "sample its own column, or keep the order of the file with --position none"
        )
    back = keys.groupby("rank")["position"].diff() < 0
    note = f"Sorted by position. Rows out of order: {back.sum()}, from line {back.idxmax()} on."
    return keys.sort_values(["rank", "position"]).index, [note] if back.any() else []


def _check_not_positions(values: pandas.DataFrame, about: pandas.DataFrame) -> None:
    """Coordinates and counts under an unknown name would pass for a profile."""
    groups = about.get("chromosome", np.zeros(len(values)))
    for name, column in values.items():
        steps, known = column.groupby(groups).diff().dropna(), column.dropna()
        rising = len(steps) >= 10 and (steps > 0).mean() > 0.8
        if rising or ((known % 1 == 0).all() and known.median() > 20):
            raise TableError(
                f"column {name!r} looks like positions or counts: say what it is with --position, "
                "--ignore or --profiles"
            )
