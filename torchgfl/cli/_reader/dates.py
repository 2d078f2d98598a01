"""Reads a column of text as dates, or as numbers that stand for times."""

import re

import pandas

from .columns import MISSING, read_positions, refuse
from .text import DATE, NUMBER, TableError

_MONTHS = "jan feb mar apr may jun jul aug sep oct nov dec".split()  # noqa: SIM905
_COMPACT = r"(?:19|20)\d\d(?:0[1-9]|1[0-2])(?:[0-2]\d|3[01])?"  # 20240131 or 202401
_PIECE = re.compile(r"\d+|" + "|".join(_MONTHS), re.IGNORECASE)
_CENTURY_TURN = 69  # a year of two digits below this is after 2000, as in strptime
_CURE = "write it as 2024-01-31, or give --date-format, as in --date-format %d/%m/%Y"


def read_times(column: pandas.Series, *, decimal: str, date_format: str | None) -> pandas.Series:
    """Dates with several offsets from UTC are brought to UTC."""
    refuse(column, column.str.lower().isin(MISSING), "is no time: fill in or delete the row")
    if date_format:
        return _parse(column, column, date_format, why=f"does not fit --date-format {date_format}")
    if column.str.fullmatch(_COMPACT).all():
        return _parse(
            column, column.str.ljust(7, "0").str.ljust(8, "1"), "%Y%m%d", why="is no date"
        )
    if column.str.fullmatch(NUMBER).mean() > 0.5:
        return read_positions(column, decimal)
    refuse(column, ~column.str.fullmatch(DATE), f"is no date: {_CURE}")
    parts = column.str.extract(DATE).fillna("")
    days = parts["day"].unique()
    day_first = _is_day_first(column, parts["day"])
    text = parts["day"].map({day: _iso_day(day, day_first=day_first) for day in days})
    clocks = parts["clock"].map({clock: _iso_clock(clock) for clock in parts["clock"].unique()})
    zoned = clocks.str.contains(r"[Z+-]")
    if zoned.any():
        refuse(column, ~zoned, "has no offset from UTC, unlike other times")
    return _parse(column, text + clocks, "ISO8601", why=f"is no date: {_CURE}")


def _parse(column: pandas.Series, text: pandas.Series, pattern: str, *, why: str) -> pandas.Series:
    try:
        dates = pandas.to_datetime(text, format=pattern, errors="coerce", utc=True)
    except ValueError as error:
        raise TableError(f"--date-format {pattern} cannot be used: {error}") from None
    refuse(column, dates.isna(), why)
    if pandas.to_datetime(text.iloc[:1], format=pattern).dt.tz is None:
        return dates.dt.tz_localize(None)
    return dates


def _is_day_first(column: pandas.Series, days: pandas.Series) -> bool:
    """For dates such as 01/02/2024, from those that can be read in one way alone."""
    pieces = days.str.extract(r"^(\d{1,2})([-/.])(\d{1,2})[-/.](\d+)$").dropna()
    first, second = pieces[0].astype(int), pieces[2].astype(int)
    if (first > 12).any() or (second > 12).any():
        _check_year_is_last(column, pieces)
        return bool((first > 12).any())
    if not (pieces[1] == ".").all():  # with dots, the day always leads
        either = (first != second).reindex(column.index, fill_value=False)
        refuse(column, either, f"may have the day or the month first: {_CURE}")
    return True


def _check_year_is_last(column: pandas.Series, pieces: pandas.DataFrame) -> None:
    """In 24-01-31 it is not: the last number changes faster than the first."""
    short = pieces[pieces[3].str.len() == 2]
    if short[3].nunique() > short[0].nunique() and (short[2].astype(int) <= 12).all():
        suspects = pandas.Series(column.index.isin(short.index), column.index)
        refuse(column, suspects, f"may have the year first or last: {_CURE}")


def _iso_day(text: str, *, day_first: bool) -> str:
    pieces = [piece.lower() for piece in _PIECE.findall(text)]
    if len(pieces[0]) == 4:
        year, month, day = [*pieces, "1"][:3]
    elif len(pieces) == 2:
        (month, year), day = pieces, "1"
    elif pieces[1] in _MONTHS or (day_first and pieces[0] not in _MONTHS):
        day, month, year = pieces
    else:
        month, day, year = pieces
    if month in _MONTHS:
        month = str(_MONTHS.index(month) + 1)
    if len(year) == 2:
        year = ("20" if int(year) < _CENTURY_TURN else "19") + year
    return f"{year}-{month:0>2}-{day:0>2}"


def _iso_clock(text: str) -> str:
    found = re.fullmatch(r"(\d+)([\d:.,]+) ?([AP]M)? ?(.*)", text.upper())
    if found is None:
        return ""
    hour, rest, half, zone = found.groups()
    if half and int(hour) <= 12:
        hour = int(hour) % 12 + 12 * (half == "PM")
    return f"T{hour:0>2}{rest.replace(',', '.')}{zone.replace('UTC', 'Z')}"
