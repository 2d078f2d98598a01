"""Reads what `segment` is given as a float64 matrix, and dresses results in the same kind."""

from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor

from ._cells import is_pandas, loaded_pandas, read_numbers


class Table(NamedTuple):
    """Values, and what is needed to answer in the caller's own terms.

    Pickles name this class by its module, and hold its fields.
    """

    values: np.ndarray  # (..., n, p), NaN where missing
    one_channel: bool
    index: Any = None  # pandas labels
    columns: Any = None
    like: Tensor | None = None  # empty, with the type and device to answer in

    def channel_names(self) -> list[Any]:
        if self.columns is None:
            return list(range(self.values.shape[-1]))
        return list(self.columns)

    def vector(self, values: np.ndarray, *, name: str) -> Any:
        """One value per segment."""
        if self.index is None:
            return self._plain(values)
        return loaded_pandas().Series(values, name=name)

    def matrix(self, values: np.ndarray, *, by_position: bool) -> Any:
        """A column per channel, and a row per position or per segment."""
        if self.one_channel:
            values = values[:, 0]
        if self.index is None:
            return self._plain(values)
        index = self.index if by_position else None
        if self.one_channel:
            return loaded_pandas().Series(values, index=index, name=self.columns[0])
        return loaded_pandas().DataFrame(values, index=index, columns=self.columns)

    def _plain(self, values: np.ndarray) -> Any:
        if self.like is None:
            return values
        return torch.from_numpy(values).to(self.like.dtype).to(self.like.device)


def column_or_value(y: Any, value: Any) -> Any:
    """The column of y that a string names. Anything else is returned as it is."""
    if not isinstance(value, str):
        return value
    if not is_pandas(y, "DataFrame") or value not in y.columns:
        raise ValueError(f"y has no column named {value!r}: pass a value for each row")
    return y[value]


def without_columns(y: Any, *given: Any) -> Any:
    """y without the columns that the strings among `given` name."""
    names = [value for value in given if isinstance(value, str)]
    if not names:
        return y
    return y.drop(columns=names)


def read_table(y: Any) -> Table:
    if is_pandas(y, "Series"):
        values = _read_frame(y.to_frame())
        table = Table(values=values, one_channel=True, index=y.index, columns=[y.name])
    elif is_pandas(y, "DataFrame"):
        table = Table(values=_read_frame(y), one_channel=False, index=y.index, columns=y.columns)
    else:
        table = _read_array(y)
    _check_no_inf(table)
    return table


def _read_frame(frame: Any) -> np.ndarray:
    values = np.empty(frame.shape)
    for c, (name, column) in enumerate(frame.items()):
        values[:, c] = read_numbers(column, name=f"column {name!r} of y")
    return values


def _read_array(y: Any) -> Table:
    values = read_numbers(y, name="y")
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
