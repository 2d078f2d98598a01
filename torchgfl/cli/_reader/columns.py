"""Reads a column of text as numbers, positions or chromosomes."""

import re

import numpy as np
import pandas

from .text import NUMBER, TableError

MISSING = {"", "na", "n/a", "#n/a", "<na>", "nan", "null", "none", ".", "-"}
THOUSANDS = re.compile(r"0|[1-9]\d{0,2}([.,' \u2019]\d{3})*")
_FILL_VALUES = (-999, -9999)


def refuse(column: pandas.Series, bad: pandas.Series, why: str) -> None:
    if bad.any():
        line = bad.idxmax()
        raise TableError(f"line {line}, column {column.name!r}: {column[line]!r} {why}")


def decimal_mark(cells: pandas.DataFrame) -> str:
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


def read_numbers(column: pandas.Series) -> pandas.Series:
    missing = column.str.lower().isin(MISSING)
    cure = "correct it, write NA for a missing value, or --ignore the column"
    refuse(column, ~missing & ~column.str.fullmatch(NUMBER), f"is not a number: {cure}")
    numbers = column.str.replace(",", ".").mask(missing, "nan").astype(float)
    refuse(column, np.isinf(numbers) | numbers.isin(_FILL_VALUES), f"is no measurement: {cure}")
    return numbers


def read_positions(column: pandas.Series, decimal: str) -> pandas.Series:
    refuse(column, column.str.lower().isin(MISSING), "is no position: fill in or delete the row")
    if column.str.fullmatch(THOUSANDS).all():
        marks = column.str.findall(r"\D")
        if any(found not in ([], [decimal]) for found in marks):
            column = column.str.replace(r"\D", "", regex=True)
        elif not all(marks):  # 468 beside 2.241: the two readings put them in different orders
            refuse(column, marks.map(bool), "may be thousands or decimals: save plain numbers")
    numbers = read_numbers(column)
    return numbers.astype("int64") if ((numbers % 1 == 0) & (numbers < 1e18)).all() else numbers


def read_chromosomes(column: pandas.Series) -> pandas.Series:
    """One spelling for chr1, Chr01, 1 and 1.0."""
    names = column.str.replace(r"(?i)^chr(om(osome)?)?[ _]?", "", regex=True)
    names = names.str.replace(r"^0*(\d+)([.,]0+)?$", r"\1", regex=True)
    bad = names.str.lower().isin(MISSING) | ~names.str.fullmatch(r"[\w.|:-]+")
    refuse(column, bad, "is no chromosome: correct it or delete the row")
    return names.where(names.str.len() > 2, names.str.upper())
