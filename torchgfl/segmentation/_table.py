"""Reads what `segment` is given as a matrix of floats, and dresses results in the same kind."""

import math
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor

from .._utils.room import require_room
from ._cells import read_floats, read_numbers
from ._frames import (
    columns_of,
    is_frame,
    is_pandas,
    library_of,
    loaded_pandas,
    make_frame,
    make_series,
    without_columns,
)

# The copy that the result keeps, and the working arrays of one item, at their leanest.
_KEPT_BYTES_A_CELL = 4
_WORKING_BYTES_A_CELL = 12
_WORKING_BYTES_A_ROW = 100


class Table(NamedTuple):
    """Values, and what is needed to answer in the caller's own terms.

    Pickles name this class by its module, and hold its fields.
    """

    values: np.ndarray  # (..., n, p), NaN where missing
    one_channel: bool
    index: Any = None  # pandas labels
    columns: Any = None
    like: Tensor | None = None  # empty, with the type and device to answer in
    library: str | None = None  # to answer in, if polars or Arrow

    def channel_names(self) -> list[Any]:
        if self.columns is None:
            return list(range(self.values.shape[-1]))
        return list(self.columns)

    def vector(self, values: np.ndarray, *, name: str) -> Any:
        """One value per segment or change-point."""
        if self.library is not None:
            return make_series(self.library, values, name=name)
        if self.index is None:
            return self._plain(values)
        return loaded_pandas().Series(values, name=name)

    def matrix(self, values: np.ndarray, *, by_position: bool) -> Any:
        """A column per channel, and a row per position or per segment."""
        if self.one_channel:
            return self._one_column(values[:, 0], by_position=by_position)
        return self.frame(values, by_position=by_position)

    def frame(self, values: np.ndarray, *, by_position: bool) -> Any:
        """As `matrix`, with two axes even for one channel."""
        if self.library is not None:
            names = [name or "" for name in self.columns]
            return make_frame(self.library, dict(zip(names, values.T.copy(), strict=True)))
        if self.index is None:
            return self._plain(values)
        index = self.index if by_position else None
        return loaded_pandas().DataFrame(values, index=index, columns=self.columns)

    def _one_column(self, values: np.ndarray, *, by_position: bool) -> Any:
        if self.columns is None:
            return self._plain(values)
        column = self.vector(values, name=self.columns[0])
        if by_position and self.index is not None:
            column.index = self.index
        return column

    def _plain(self, values: np.ndarray) -> Any:
        if self.like is None:
            return values
        dtype = torch.bool if values.dtype == bool else self.like.dtype
        return torch.from_numpy(values).to(dtype).to(self.like.device)


def column_or_value(y: Any, value: Any) -> Any:
    """The column of y that a string names. Anything else is returned as it is."""
    if not isinstance(value, str):
        return value
    columns = dict(columns_of(y)) if is_frame(y) else {}
    if value not in columns:
        raise ValueError(f"y has no column named {value!r}: pass a value for each row")
    return columns[value]


def read_table(y: Any, *, apart: list[Any]) -> Table:
    """y, without the columns that the strings in `apart` name."""
    names = list({name for name in apart if isinstance(name, str)})
    if names:
        y = without_columns(y, names)
    _check_room(getattr(y, "shape", ()))
    if is_frame(y) or is_pandas(y, "Series") or library_of(y):
        table = _read_frame(y)
    else:
        table = _read_array(y)
    _check_no_inf(table)
    return table


def _check_room(shape: tuple[int, ...]) -> None:
    n, p = shape[-2:] if len(shape) > 1 else (math.prod(shape), 1)
    require_room(
        _KEPT_BYTES_A_CELL * math.prod(shape)
        + n * (_WORKING_BYTES_A_CELL * p + _WORKING_BYTES_A_ROW),
        purpose=f"segmenting y of shape {tuple(shape)}",
        remedy="Pass fewer rows or channels at a time, or average neighbouring rows first.",
    )


def _read_frame(frame: Any) -> Table:
    columns = columns_of(frame)
    values: np.ndarray = np.empty((len(frame), len(columns)), np.float32)
    for c, (name, column) in enumerate(columns):
        floats = read_floats(column, name=f"column {name!r} of y")
        if floats.itemsize > values.itemsize:
            narrow = values[:, :c]
            values = np.empty(values.shape)
            values[:, :c] = narrow
        values[:, c] = floats
    library = library_of(frame)
    names = [name for name, _ in columns]
    return Table(
        values=values,
        one_channel=not is_frame(frame),
        index=None if library else frame.index,
        columns=frame.columns if is_pandas(frame, "DataFrame") else names,
        library=library,
    )


def _read_array(y: Any) -> Table:
    values = read_floats(y, name="y")
    if values.ndim == 0:
        raise ValueError(f"y must have shape (n,) or (..., n, p), got the scalar {values}")
    one_channel = values.ndim == 1
    if one_channel:
        values = values[:, None]
    return Table(values=values, one_channel=one_channel, like=_empty_like(y))


def _empty_like(y: Any) -> Tensor | None:
    if not isinstance(y, Tensor):
        return None
    if y.is_floating_point():
        return y.new_empty(0)
    return y.new_empty(0, dtype=torch.get_default_dtype())


def _check_no_inf(table: Table) -> None:
    infinite = np.isinf(table.values)
    if not infinite.any():
        return
    *item, row, c = np.argwhere(infinite)[0].tolist()
    if table.index is not None:
        row = table.index[row]
    place = f"row {row}, column {table.channel_names()[c]!r}"
    if item:
        place += f" of item {item}"
    raise ValueError(f"y holds inf at {place}: use NaN for a missing value")


def read_masses(sample_weights: Any, table: Table) -> np.ndarray:
    """(..., n), with 0 for a missing row."""
    shape = table.values.shape[:-1]
    if sample_weights is None:
        return np.broadcast_to(1.0, shape)
    check_alignment(sample_weights, name="sample_weights", table=table)
    masses = read_numbers(sample_weights, name="sample_weights")
    bad = (masses < 0) | np.isinf(masses)
    if bad.any():
        raise ValueError(
            f"sample_weights must be finite and >= 0, got {masses[bad][0]} "
            f"at index {', '.join(map(str, np.argwhere(bad)[0]))}"
        )
    try:
        return np.broadcast_to(np.nan_to_num(masses), shape)
    except ValueError:
        raise ValueError(
            f"sample_weights must broadcast to (..., n) = {shape}, got shape {masses.shape}"
        ) from None


def check_alignment(value: Any, *, name: str, table: Table) -> None:
    """Rows are matched by position, so a Series in another order would be silently wrong."""
    if table.index is None or not is_pandas(value, "Series") or value.index.equals(table.index):
        return
    if len(value) == len(table.index) and value.index.isin(table.index).all():
        raise ValueError(f"{name} has the index of y in another order: reindex it first")
