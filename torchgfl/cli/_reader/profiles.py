"""Gives each column of a table its role, and reads it."""

from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path

import numpy as np
import pandas

from .columns import decimal_mark, read_chromosomes, read_numbers, read_positions, refuse
from .dates import read_times
from .header import ROLES, TIME_NAMES, find_column, header_key, read_cells
from .order import row_order
from .text import CLOCK, DATE, NUMBER, TableError, decode, split_rows

_ROW_LABELS = "index row unnamed0"
_ANNOTATIONS = (
    "depth coverage reads gc rmask spread probes baf mappability width length strand band "
    "cytoband bin"
)
_DRESSED_NUMBER = r"[+-]?[$€£]?(?:\d{1,3}(?:[.,'\s\u2019]\d{3})+|\d+)(?:[.,]\d+)?\s?[%$€£]?"
# A column is no profile if this share of so many steps rise, or if it counts beyond the last.
_RISING_SHARE = 0.8
_RISING_STEPS = 10
_MOST_COPIES = 20


@dataclass
class Profiles:
    """The rows of a table, in the order of the genome or of time."""

    values: pandas.DataFrame  # a column per profile or series
    about: pandas.DataFrame  # a column for each role that the table has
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
    time: str | None = None,
    date_format: str | None = None,
) -> Profiles:
    """Columns that are not named are recognised by their headers. "none" means there is none."""
    cells = read_cells(split_rows(decode(path, encoding)), chromosome=chromosome, time=time)
    named = list(dict.fromkeys(find_column(cells, name) for name in profiles))
    taken = named + [find_column(cells, name) for name in ignore]
    given = {"chromosome": chromosome, "position": position, "weight": weight, "time": time}
    roles = _roles(cells, given, taken)
    dated = "time" in roles
    chosen = named or _profiles(cells, [*taken, *roles.values()], dated=dated)

    measured = chosen + ([roles["weight"]] if "weight" in roles else [])
    decimal = decimal_mark(cells[measured])
    values = pandas.DataFrame({name: read_numbers(cells[name]) for name in chosen})
    about = _read_roles(cells, roles, decimal=decimal, date_format=date_format)
    if not values.notna().any(axis=1)[about.get("weight", values.count(axis=1)) > 0].any():
        raise TableError("no row has both a value and a weight above 0")

    order, notes = row_order(about)
    values, about = values.loc[order], about.loc[order]
    if not named and not dated:
        _check_not_positions(values, about)
    used = {"profiles": chosen} | {role: [name] for role, name in roles.items()}
    used["not used"] = [name for name in cells if name not in (*chosen, *roles.values())]
    return Profiles(values.reset_index(drop=True), about.reset_index(drop=True), used, notes)


def _read_roles(
    cells: pandas.DataFrame, roles: dict[str, str], *, decimal: str, date_format: str | None
) -> pandas.DataFrame:
    about = pandas.DataFrame(index=cells.index)
    for role, name in roles.items():
        column = cells[name]
        if role == "chromosome":
            about[role] = read_chromosomes(column)
            about["contig"] = column  # as the file spells it
        elif role == "weight":
            about[role] = read_numbers(column)
            refuse(column, about[role] < 0, "is a negative weight")
        elif role == "probe":
            about[role] = column
        elif role == "time":
            if "clock" in roles:
                column = (column + " " + cells[roles["clock"]]).rename(name)
            about[role] = read_times(column, decimal=decimal, date_format=date_format)
        elif role != "clock":
            about[role] = read_positions(column, decimal)
    return about


def _roles(
    cells: pandas.DataFrame, given: dict[str, str | None], taken: list[str]
) -> dict[str, str]:
    named = {
        role: find_column(cells, name) for role, name in given.items() if name and name != "none"
    }
    free = [name for name in cells if name not in (*taken, *named.values())]
    by_key = {header_key(name): name for name in reversed(free)}
    roles = {}
    for role, keys in ROLES.items():
        if role in named:
            roles[role] = named[role]
        elif not given.get(role) and (found := [by_key[k] for k in keys.split() if k in by_key]):
            roles[role] = found[0]
    if "time" in named or not ("chromosome" in roles or given["chromosome"] or given["time"]):
        return _roles_in_series(cells, named, free)
    if "position" not in roles:
        roles.pop("end", None)
    return roles


def _roles_in_series(
    cells: pandas.DataFrame, named: dict[str, str], free: list[str]
) -> dict[str, str]:
    """Only the times are guessed: in a series, a column named weight is one of the measurements."""
    if "position" in named:
        raise TableError("--position is for genomes: name the column of a series with --time")
    time = named.get("time") or _time_column(cells, free)
    roles = {**named, "time": time}
    clocks = [name for name in free if cells[name].str.fullmatch(CLOCK, case=False).mean() > 0.5]
    if len(clocks) == 1 and clocks != [time] and not cells[time].str.contains(":").any():
        roles["clock"] = clocks[0]
    return roles


def _time_column(cells: pandas.DataFrame, free: list[str]) -> str:
    by_name = [name for name in free if header_key(name) in TIME_NAMES.split()]
    by_content = [name for name in free if cells[name].str.fullmatch(DATE).mean() > 0.5]
    found = [name for name in by_content if name in by_name] or by_content or by_name
    if not found:
        raise TableError(
            "found no column of dates: name one with --time, or give --chromosome none"
        )
    if len(found) > 1:
        raise TableError(
            f"the columns {found} all hold times: name one with --time, or join them into one date"
        )
    return found[0]


def _profiles(cells: pandas.DataFrame, taken: list[str], *, dated: bool) -> list[str]:
    """CNVkit's log2, or else every column with numbers that is not a known annotation."""
    others = [TIME_NAMES, "id"] if dated else [*ROLES.values(), _ANNOTATIONS]
    known = {"", *" ".join([_ROW_LABELS, *others]).split()}
    free = [name for name in cells if name not in taken and header_key(name) not in known]
    # One number is enough, so that stray text is reported and cannot hide a profile.
    found = [name for name in free if name.lower() == "log2" and not dated] or [
        name for name in free if _holds_numbers(cells[name])
    ]
    if not found:
        raise TableError(f"no profile of numbers among {list(cells)[:12]}: give --profiles")
    return found


def _holds_numbers(column: pandas.Series) -> bool:
    """Those with thousands marks or signs count too, so that they are refused and not lost."""
    dressed = column.str.fullmatch(_DRESSED_NUMBER) & ~column.str.fullmatch(DATE)
    return any(map(NUMBER.fullmatch, column)) or bool(dressed.mean() > 0.5)


def _check_not_positions(values: pandas.DataFrame, about: pandas.DataFrame) -> None:
    """Coordinates and counts under an unknown name would pass for a profile."""
    groups = about.get("chromosome", np.zeros(len(values)))
    for name, column in values.items():
        steps, known = column.groupby(groups).diff().dropna(), column.dropna()
        rising = len(steps) >= _RISING_STEPS and (steps > 0).mean() > _RISING_SHARE
        if rising or ((known % 1 == 0).all() and known.median() > _MOST_COPIES):
            raise TableError(
                f"column {name!r} looks like positions or counts: say what it is with --position, "
                "--ignore or --profiles"
            )
