"""Between tensors and the kernels' view of memory."""

import ctypes
import mmap
import sys

import numpy as np
import torch
from torch import Tensor

from .item import Matrices

_HUGE_PAGE = 1 << 21
_ABSENT = np.empty((0, 0))
_NO_LENGTHS = np.empty(0, np.int64)

if sys.platform == "linux":
    _madvise = ctypes.CDLL(None).madvise
    _madvise.argtypes = (ctypes.c_void_p, ctypes.c_size_t, ctypes.c_int)


def new_output(like: Tensor) -> Tensor:
    """An empty contiguous tensor. A large one asks for huge pages, as NumPy's arrays do.

    Faulting in 4 KiB pages would take longer than solving a sparse problem.
    """
    out = like.new_empty(like.shape)
    if sys.platform == "linux" and out.nbytes >= 2 * _HUGE_PAGE:
        skipped = -out.data_ptr() % mmap.PAGESIZE
        _madvise(out.data_ptr() + skipped, out.nbytes - skipped, mmap.MADV_HUGEPAGE)
    return out


def compact(tensor: Tensor) -> Tensor:
    """A contiguous tensor, of one item if they all share their memory."""
    if tensor.is_contiguous():
        return tensor
    return (tensor[:1] if tensor.stride(0) == 0 else tensor).contiguous()


def matrices(tensor: Tensor) -> Matrices:
    """Describe a compact tensor, which the caller must keep alive."""
    count, n, p = tensor.shape
    itemsize = tensor.element_size()
    return Matrices(tensor.data_ptr(), n * p * itemsize if count > 1 else 0, n, p, itemsize)


def table(tensor: Tensor | None) -> np.ndarray:
    """A float64 array with a row per item, one row for all, or none for an absent tensor."""
    return _ABSENT if tensor is None else compact(tensor).double().numpy(force=True)


def integers(tensor: Tensor | None) -> np.ndarray:
    return _NO_LENGTHS if tensor is None else tensor.long().contiguous().numpy()


def zeros(*shape: int) -> tuple[Tensor, np.ndarray]:
    """One float64 array seen both ways. NumPy's zeros cost nothing until they are touched."""
    array = np.zeros(shape)
    return torch.from_numpy(array), array
