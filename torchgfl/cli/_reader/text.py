"""From a file's bytes to rows of cells."""

import bz2
import codecs
import csv
import gzip
import io
import lzma
import re
import unicodedata
import zlib
from itertools import islice
from pathlib import Path

NUMBER = re.compile(r"[+-]?(\d+([.,]\d*)?|[.,]\d+)([eE][+-]?\d+)?")
_DAY = r"\d{1,2}(?:st|nd|rd|th)?"
_MONTH = r"(?:jan|feb|mar|apr|may|jun|jul|aug|sep|oct|nov|dec)[a-z]{0,6}\.?"
_DATES = (
    r"\d{4}[-/.]\d{1,2}[-/.]\d{1,2}",
    r"\d{1,2}[-/.]\d{1,2}[-/.]\d{2}(?:\d{2})?",
    r"\d{4}[-/]\d{1,2}",
    r"\d{1,2}/\d{4}",
    rf"{_DAY}\.?[- /]?{_MONTH}[- /,]{{0,2}}\d{{2}}(?:\d{{2}})?",
    rf"{_MONTH} {_DAY},? \d{{4}}",
    rf"{_MONTH}[- ]\d{{4}}",
)
CLOCK = r"\d{1,2}:\d{2}(?::\d{2}(?:[.,]\d+)?)?(?: ?[ap]m)?(?: ?(?:z|utc|[+-]\d{2}:?(?:\d{2})?))?"
DATE = re.compile(rf"(?P<day>{'|'.join(_DATES)})(?:(?:t|,? +)(?P<clock>{CLOCK}))?", re.IGNORECASE)

PACKED_SUFFIXES = (".gz", ".bgz", ".bz2", ".xz")
_UNPACKERS = {
    b"\x1f\x8b": gzip.decompress,
    b"BZh91AY": bz2.decompress,
    b"\xfd7zXZ": lzma.decompress,
}
_WORKBOOKS = (b"PK\x03\x04", b"\xd0\xcf\x11\xe0")
# Typeset minus signs, no-break spaces and invisible marks come with pasted numbers.
_PLAIN = {0x2212: "-", 0x2013: "-", 0xA0: " ", 0x202F: " ", 0xFEFF: "", 0x200B: "", 0x1A: ""}
_SEPARATORS = "\t;,| "
_NUMBERS_IN_A_DATE = 4  # a date counts for more than the pieces that spaces would cut it into
SAMPLE_ROWS = 500

Row = tuple[int, list[str]]  # the line number and the cells


class TableError(ValueError):
    """The table cannot be read without guessing."""


def _unpacked(data: bytes) -> bytes:
    for signature, unpack in _UNPACKERS.items():
        if data.startswith(signature):
            try:
                return unpack(data)
            except (EOFError, OSError, ValueError, lzma.LZMAError, zlib.error) as error:
                raise TableError(f"the compressed file is damaged or cut short ({error})") from None
    return data


def decode(path: Path, encoding: str | None) -> str:
    data = _unpacked(path.read_bytes())
    if data.startswith(_WORKBOOKS) or data[257:263] in (b"ustar\0", b"ustar "):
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
    return unicodedata.normalize("NFC", text.translate(_PLAIN))


def split_rows(text: str) -> list[Row]:
    """Split at the separator that gives the most numbers, and drop the blank rows."""

    def split(separator: str, limit: int | None = None) -> list[Row]:
        lines = io.StringIO(text, newline=None)
        reader = csv.reader(lines, delimiter=separator, skipinitialspace=True)
        rows = ((reader.line_num, [cell.strip() for cell in row]) for row in reader)
        return list(islice((row for row in rows if any(row[1])), limit))

    def numbers(separator: str) -> tuple[int, int]:
        cells = [cell for _, row in split(separator, SAMPLE_ROWS) for cell in row]
        count = sum(bool(NUMBER.fullmatch(cell)) for cell in cells)
        count += _NUMBERS_IN_A_DATE * sum(bool(DATE.fullmatch(cell)) for cell in cells)
        return count, 0 if count else len(cells)

    try:
        return split(max(_SEPARATORS, key=numbers))
    except csv.Error as error:
        raise TableError(f"this is not a text table, or a quote is not closed ({error})") from None
