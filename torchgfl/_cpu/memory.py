"""Between tensors and the kernels' view of memory."""

import ctypes
import mmap
import sys

import numpy as np
import torch
from torch import Tensor

from .item import Matrices
from .jit import entry
from .threads import Chunks, share

_HUGE_PAGE = 1 << 21
_USE_HUGE_PAGES = 14  # MADV_HUGEPAGE: only a hint, which a kernel may ignore
_WORTH_A_KERNEL, _TILE = 1 << 16, 16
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
        _madvise(out.data_ptr() + skipped, out.nbytes - skipped, _USE_HUGE_PAGES)
    return out


def compact(tensor: Tensor) -> Tensor:
    """A contiguous tensor, of one item if they all share their memory."""
    if tensor.is_contiguous():
        return tensor
    tensor = tensor[:1] if tensor.stride(0) == 0 else tensor
    return (
        transposed(tensor.mT)
        if tensor.ndim == 3 and tensor.mT.is_contiguous()
        else tensor.contiguous()
    )


def transposed(tensor: Tensor) -> Tensor:
    """`tensor.mT.contiguous()` for a contiguous batch, and faster if it is large."""
    if tensor.numel() < _WORTH_A_KERNEL or tensor.dtype not in (torch.float32, torch.float64):
        return tensor.mT.contiguous()
    out = new_output(tensor.mT)
    source, target = tensor.numpy(force=True), out.numpy()

    def work(chunks: Chunks) -> None:
        for first, last in chunks:
            _transpose(source[first:last], target[first:last])

    share(work, len(source), source.size // 8, torch.get_num_threads())
    return out


@entry
def _transpose(source: np.ndarray, target: np.ndarray) -> None:
    count, rows, columns = source.shape
    for b in range(count):
        for top in range(0, rows, _TILE):
            for left in range(0, columns, _TILE):
                for j in range(np.uint64(left), np.uint64(min(left + _TILE, columns))):
                    for i in range(np.uint64(top), np.uint64(min(top + _TILE, rows))):
                        target[b, j, i] = source[b, i, j]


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
