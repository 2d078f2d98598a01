"""Reads what `segment` is given as a float64 matrix, and dresses results in the same kind."""

import sys
import warnings
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor


class Table(NamedTuple):
    """Values, and what is needed to answer in the caller's own terms."""

    values: np.ndarray  # (..., n, p), NaN where missing
    one_channel: bool
    index: Any = None  # pandas labels
    columns: Any = None
    like: Tensor | None = None  # empty, with the type and device to answer in

    def channel_names(self) -> list[Any]:
        return list(range(self.values.shape[-1]) if self.columns is None else self.columns)

    def vector(self, values: np.ndarray, name: str) -> Any:
        """One value per segment."""
        if self.index is None:
            return self._plain(values)
        return _pandas().Series(values, name=name)

    def matrix(self, values: np.ndarray, by_position: bool) -> Any:
        """A column per channel, and a row per position or per segment."""
        if self.index is None:
            return self._plain(values[:, 0] if self.one_channel else values)
        index = self.index if by_position else None
        if self.one_channel:
            return _pandas().Series(values[:, 0], index=index, name=self.columns[0])
        return _pandas().DataFrame(values, index=index, columns=self.columns)

    def _plain(self, values: np.ndarray) -> Any:
        if self.like is None:
            return values
        return torch.from_numpy(values).to(self.like.dtype).to(self.like.device)


def _pandas() -> Any:
    return sys.modules["pandas"]


def _is_pandas(value: Any, kind: str) -> bool:
    return "pandas" in sys.modules and isinstance(value, getattr(_pandas(), kind))


def take_columns(y: Any, *given: Any) -> tuple[Any, ...]:
    """Replace each name among `given` by that column of y, and return y without those columns."""
    names = [value for value in given if isinstance(value, str)]
    for name in names:
        if not _is_pandas(y, "DataFrame") or name not in y.columns:
            raise ValueError(f"y has no column named {name!r}: pass a value for each row")
    columns = [y[value] if isinstance(value, str) else value for value in given]
    return y.drop(columns=names) if names else y, *columns


def read_table(y: Any) -> Table:
    if _is_pandas(y, "Series") or _is_pandas(y, "DataFrame"):
        frame = y.to_frame() if y.ndim == 1 else y
        values = np.empty(frame.shape)
        for c, (name, column) in enumerate(frame.items()):
            values[:, c] = _numbers(column, f"column {name!r} of y")
        table = Table(values, y.ndim == 1, y.index, [y.name] if y.ndim == 1 else y.columns)
    else:
        values = _numbers(y, "y")
        like = None
        if values.ndim == 0:
            raise ValueError(f"y must have shape (n,) or (..., n, p), got the scalar {values}")
        if isinstance(y, Tensor):
            like = y.new_empty(
                0, dtype=y.dtype if y.is_floating_point() else torch.get_default_dtype()
            )
        table = Table(values[:, None] if values.ndim == 1 else values, values.ndim == 1, like=like)
    if np.isinf(table.values).any():
        *item, row, c = np.argwhere(np.isinf(table.values))[0].tolist()
        label = row if table.index is None else table.index[row]
        raise ValueError(
            f"y holds inf at row {label}, column {table.channel_names()[c]!r}"
            f"{f' of item {item}' if item else ''}: use NaN for a missing value"
        )
    return table


def _numbers(value: Any, name: str) -> np.ndarray:
    """A float64 copy, so that later changes to the input do not reach the result."""
    if isinstance(value, Tensor):
        value = value.detach().cpu()
        value = value.resolve_conj().numpy() if value.is_complex() else value.double().numpy()
    elif _is_pandas(value, "Series"):
        if value.dtype.kind in "biuf":
            return value.to_numpy(np.float64, copy=True, na_value=np.nan)
        value = (
            value.to_numpy()
            if value.dtype.kind in "cmM"
            else value.to_numpy(object, na_value=np.nan)
        )
    elif isinstance(value, np.ma.MaskedArray):
        return np.where(np.ma.getmaskarray(value), np.nan, _numbers(value.data, name))
    try:
        array = np.asarray(value)
    except ValueError:
        raise ValueError(f"{name} must have rows of equal length: pad them with NaN") from None
    if array.dtype.kind in "biuf":
        return array.astype(np.float64, order="C")
    cells = np.asarray(value, dtype=object) if array.dtype.kind in "OUS" else array
    bad = [
        (place, cell)
        for place, cell in np.ndenumerate(cells)
        if cells.dtype != object or not _is_number(cell)
    ]
    if bad:  # one stray word makes text of a whole column, so blame that one
        place, cell = next((found for found in bad if not _reads_as_number(found[1])), bad[0])
        raise TypeError(
            f"{name} must hold real numbers, got {repr(cell)[:60]} at index {list(place)}. "
            "Leave labels out, or make them the index or the groups."
        )
    return np.array([np.nan if _is_missing(cell) else float(cell) for cell in cells.flat]).reshape(
        cells.shape
    )


def _is_missing(cell: Any) -> bool:
    return cell is None or ("pandas" in sys.modules and cell is _pandas().NA)


def _is_number(cell: Any) -> bool:
    return _is_missing(cell) or (
        hasattr(cell, "__float__") and not isinstance(cell, str | bytes | complex)
    )


def _reads_as_number(cell: Any) -> bool:
    try:
        float(str(cell))
    except ValueError:
        return False
    return True


def read_masses(sample_weights: Any, table: Table) -> np.ndarray:
    """(..., n), with 0 for a missing row."""
    shape = table.values.shape[:-1]
    if sample_weights is None:
        return np.broadcast_to(1.0, shape)
    _check_alignment(sample_weights, "sample_weights", table)
    masses = _numbers(sample_weights, "sample_weights")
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


def read_groups(groups: Any, table: Table) -> Sequence[tuple[Any, int, int]]:
    """The label, first row and end of each run."""
    n = table.values.shape[-2]
    if groups is None:
        if n:
            return [(None, 0, n)]
        return []
    _check_alignment(groups, "groups", table)
    if isinstance(groups, Tensor):
        groups = groups.tolist()
    elif _is_pandas(groups, "Series") or _is_pandas(groups, "Index"):
        groups = groups.to_numpy(object, na_value=None)
    labels = np.asarray(groups, dtype=object)
    if labels.shape != (n,):
        raise ValueError(f"groups must hold a label for each of {n} rows, got shape {labels.shape}")
    missing = (labels != labels) | (labels == None)  # noqa: E711
    if missing.any():
        raise ValueError(f"groups has no label for row {missing.argmax()}")
    starts = [0, *(np.flatnonzero(labels[1:] != labels[:-1]) + 1).tolist()][:n]
    if len(starts) > max(n / 2, len(set(labels))):
        warnings.warn(
            "torchgfl: the labels in groups are interleaved, and each run of one label is "
            "segmented alone. Sort the rows by group first.",
            stacklevel=3,
        )
    return [(labels[lo], lo, hi) for lo, hi in zip(starts, [*starts[1:], n], strict=False)]


def _check_alignment(value: Any, name: str, table: Table) -> None:
    """Rows are matched by position, so a Series in another order would be silently wrong."""
    if table.index is None or not _is_pandas(value, "Series") or value.index.equals(table.index):
        return
    if len(value) == len(table.index) and value.index.isin(table.index).all():
        raise ValueError(f"{name} has the index of y in another order: reindex it first")
