"""When each row was taken: a number or a date, read as float64."""

import datetime
import warnings
from typing import Any, NamedTuple

import numpy as np

from ._cells import read_numbers
from ._frames import column_as_array, is_pandas, library_of, loaded_pandas
from ._groups import Group
from ._table import Table, check_alignment

_TIME_INDEXES = ("DatetimeIndex", "PeriodIndex", "TimedeltaIndex")
_MOST_REPEATS = 1 / 3  # of the rows, that may share a time with the row before


class Times(NamedTuple):
    """Pickles name this class by its module, and hold its fields."""

    numbers: np.ndarray  # (n,), in any unit. They rise or fall within each group.
    labels: Any  # an array or an Index: the times as they were given
    name: Any

    def rising(self, rows: np.ndarray) -> np.ndarray:
        """Those of some rows in one group, from 0 and at most 1."""
        numbers = np.abs(self.numbers[rows] - self.numbers[rows[0]])
        if numbers[-1] == 0:
            return np.arange(len(rows), dtype=float)
        return numbers / numbers[-1]


def read_times(times: Any, table: Table, groups: list[Group]) -> Times | None:
    """From the argument, or else from an index of dates, where a fault is only a warning."""
    if times is not None:
        check_alignment(times, name="times", table=table)
        return _checked(_read(times, n=table.values.shape[-2]), groups, source="times")
    if not any(is_pandas(table.index, kind) for kind in _TIME_INDEXES):
        return None
    try:
        return _checked(_read(table.index, n=len(table.index)), groups, source="the index of y")
    except ValueError as error:
        warnings.warn(
            f"torchgfl: {error} The rows were taken as they stand, and as evenly spaced.",
            stacklevel=3,
        )
        return None


def _read(times: Any, *, n: int) -> Times:
    name = getattr(times, "name", None)
    if is_pandas(times, "Series") or is_pandas(times, "Index"):
        labels = loaded_pandas().Index(times)
        values = _pandas_values(labels)
    else:
        if library_of(times):
            times = column_as_array(times)
        elif hasattr(times, "detach"):
            times = times.detach().cpu().tolist()
        labels = values = np.array(times)
    if values.shape != (n,):
        raise ValueError(f"times must hold a time for each of {n} rows, got shape {values.shape}.")
    return Times(numbers=_as_numbers(values), labels=labels, name=name)


def _pandas_values(index: Any) -> np.ndarray:
    if is_pandas(index, "PeriodIndex"):
        index = index.to_timestamp()
    if getattr(index, "tz", None) is not None:
        index = index.tz_convert(None)
    if index.dtype.kind in "mM":
        return np.asarray(index)
    return np.asarray(index.to_numpy(object, na_value=None))


def _as_numbers(values: np.ndarray) -> np.ndarray:
    """Whole numbers are counted from the first, so that nanoseconds keep their digits."""
    if values.dtype == object and any(isinstance(value, datetime.date) for value in values):
        values = np.array([_as_datetime64(value) for value in values])
    if values.dtype.kind in "mM":
        known = values[~np.isnat(values)]
        if len(known) == 0:
            return np.full(len(values), np.nan)
        return np.where(np.isnat(values), np.nan, (values - known[0]).astype(np.int64))
    if values.dtype.kind in "iu":
        values = values.astype(np.int64) - values[:1].astype(np.int64)
    try:
        return read_numbers(values, name="times")
    except TypeError:
        raise TypeError(
            f"times must hold numbers or dates, got {values[0]!r}: parse text first, as with "
            "pandas.to_datetime"
        ) from None


def _as_datetime64(value: Any) -> np.datetime64:
    if value is None or value != value:
        return np.datetime64("NaT", "us")
    if getattr(value, "tzinfo", None) is not None:
        value = value.astimezone(datetime.timezone.utc).replace(tzinfo=None)
    return np.datetime64(value, "us")


def _checked(times: Times, groups: list[Group], *, source: str) -> Times:
    unknown = ~np.isfinite(times.numbers)
    if unknown.any():
        raise ValueError(f"{source} has no time for row {unknown.argmax()}: drop that row.")
    repeats = 0
    for group in groups:
        numbers = times.numbers[group.start : group.stop]
        gaps = np.diff(numbers)
        if (gaps < 0).any() and (gaps > 0).any():
            backwards = gaps * np.sign(np.sign(gaps).sum() + 0.5) < 0
            row = group.start + int(backwards.argmax()) + 1
            raise ValueError(
                f"{source} is not sorted: row {row} ({times.labels[row]}) follows "
                f"{times.labels[row - 1]}. Sort the rows by time, or name each series in groups."
            )
        repeats += int(np.count_nonzero(gaps == 0))
    if repeats > _MOST_REPEATS * len(times.numbers):
        warnings.warn(
            f"torchgfl: {repeats} rows repeat the time before them in {source}. If they are "
            "different series, give each its own column, or sort them apart and pass groups.",
            stacklevel=4,
        )
    return times
