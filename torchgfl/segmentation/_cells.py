"""Turns any array-like into floats, or says which cell is not a number."""

import sys
from typing import Any

import numpy as np
import torch
from torch import Tensor

from ._frames import column_as_array, is_pandas, library_of, loaded_pandas

# Values of NumPy's `dtype.kind`.
_REAL_KINDS = "biuf"
_COMPLEX_AND_TIME_KINDS = "cmM"
_OBJECT_AND_TEXT_KINDS = "OUS"

_LONGEST_QUOTE = 60  # characters of a cell in a message


def read_numbers(value: Any, *, name: str) -> np.ndarray:
    """A float64 copy."""
    return read_floats(value, name=name).astype(np.float64, copy=False)


def read_floats(value: Any, *, name: str) -> np.ndarray:
    """A copy, so that later changes to the input do not reach the result.

    It is float64, or float32 for floats that are no wider.
    """
    if isinstance(value, np.ma.MaskedArray):
        floats = read_floats(value.data, name=name)
        floats[np.ma.getmaskarray(value)] = np.nan
        return floats
    if isinstance(value, Tensor):
        value = _tensor_as_array(value)
    elif library_of(value):
        value = column_as_array(value)
    elif is_pandas(value, "Series"):
        if value.dtype.kind in _REAL_KINDS:
            return value.to_numpy(_float_type(value.dtype), copy=True, na_value=np.nan)
        value = _series_as_array(value)
    try:
        array = np.asarray(value)
    except ValueError:
        raise ValueError(f"{name} must have rows of equal length: pad them with NaN") from None
    if array.dtype.kind in _REAL_KINDS:
        return array.astype(_float_type(array.dtype), order="C")
    if array.dtype.kind in _OBJECT_AND_TEXT_KINDS:
        array = np.asarray(value, dtype=object)
    _check_cells(array, name=name)
    return np.array([_as_float(cell) for cell in array.flat]).reshape(array.shape)


def _tensor_as_array(tensor: Tensor) -> np.ndarray:
    tensor = tensor.detach().cpu()
    if tensor.is_complex():
        return tensor.resolve_conj().numpy()
    if tensor.dtype == torch.bfloat16:
        tensor = tensor.float()
    return tensor.resolve_neg().numpy()


def _float_type(dtype: Any) -> type:
    if dtype.kind == "f" and dtype.itemsize <= 4:
        return np.float32
    return np.float64


def _series_as_array(series: Any) -> np.ndarray:
    if series.dtype.kind in _COMPLEX_AND_TIME_KINDS:
        return series.to_numpy()
    return series.to_numpy(object, na_value=np.nan)


def _check_cells(cells: np.ndarray, *, name: str) -> None:
    bad = [
        place
        for place, cell in np.ndenumerate(cells)
        if cells.dtype != object or not _is_number(cell)
    ]
    if not bad:
        return
    # One stray word makes text of a whole column, so blame that one.
    words = (place for place in bad if not _reads_as_number(cells[place]))
    place = next(words, bad[0])
    quote = repr(cells[place])[:_LONGEST_QUOTE]
    raise TypeError(
        f"{name} must hold real numbers, got {quote} at index {list(place)}. "
        "Leave labels out, or name their column in groups, or in times if they are dates."
    )


def _as_float(cell: Any) -> float:
    if _is_missing(cell):
        return np.nan
    return float(cell)


def _is_missing(cell: Any) -> bool:
    return cell is None or ("pandas" in sys.modules and cell is loaded_pandas().NA)


def _is_number(cell: Any) -> bool:
    if _is_missing(cell):
        return True
    return hasattr(cell, "__float__") and not isinstance(cell, str | bytes | complex)


def _reads_as_number(cell: Any) -> bool:
    try:
        float(str(cell))
    except ValueError:
        return False
    return True
