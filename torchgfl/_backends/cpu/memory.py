"""Between tensors and the kernels' view of memory."""

import ctypes
import mmap
import sys
from typing import Any

import numpy as np
import torch
from torch import Tensor

from ..._utils.jit import entry
from ..._utils.threads import Chunks, share
from .item import Matrices

_HUGE_PAGE = 1 << 21
_USE_HUGE_PAGES = 14  # MADV_HUGEPAGE: only a hint, which a kernel may ignore
_WORTH_A_KERNEL = 1 << 16  # values to transpose
_TILE = 16
_COPIES_A_SOLVE = 8  # a value is moved about this much faster than it is solved
_ABSENT = np.empty((0, 0))
_NO_LENGTHS = np.empty(0, np.int64)

if sys.platform == "linux":
    _madvise = ctypes.CDLL(None).madvise
    _madvise.argtypes = (ctypes.c_void_p, ctypes.c_size_t, ctypes.c_int)


def on_host(value: Any) -> Any:
    """A tensor on the CPU. Anything else is returned as it is."""
    if not isinstance(value, Tensor):
        return value
    if value.is_cuda and torch.cuda.is_current_stream_capturing():
        raise RuntimeError(
            "torchgfl solves this problem on the host, which a CUDA graph cannot capture: "
            "see docs/devices.md for what the Triton kernels take"
        )
    return value.cpu()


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
    if tensor.stride(0) == 0:
        tensor = tensor[:1]
    if tensor.ndim == 3 and tensor.mT.is_contiguous():
        return transposed(tensor.mT)
    return tensor.contiguous()


def compact_cells(weights: Tensor | None) -> Tensor | None:
    """Compact cell weights, of one row if all rows share their memory."""
    if weights is None:
        return None
    if weights.stride(1) == 0:
        weights = weights[:, :1]
    return compact(weights)


def transposed(tensor: Tensor) -> Tensor:
    """`tensor.mT.contiguous()` for a contiguous batch, and faster if it is large."""
    if tensor.numel() < _WORTH_A_KERNEL or tensor.dtype not in (torch.float32, torch.float64):
        return tensor.mT.contiguous()
    out = new_output(tensor.mT)
    source = tensor.numpy(force=True)
    target = out.numpy()

    def work(chunks: Chunks) -> None:
        for first, last in chunks:
            _transpose(source[first:last], target[first:last])

    share(
        work,
        count=len(source),
        values=source.size // _COPIES_A_SOLVE,
        threads=torch.get_num_threads(),
    )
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
    stride = n * p * itemsize if count > 1 else 0
    return Matrices(address=tensor.data_ptr(), stride=stride, n=n, p=p, itemsize=itemsize)


def table(tensor: Tensor | None) -> np.ndarray:
    """A float64 array with a row per item, one row for all, or none for an absent tensor."""
    if tensor is None:
        return _ABSENT
    return compact(tensor).double().numpy(force=True)


def integers(tensor: Tensor | None) -> np.ndarray:
    if tensor is None:
        return _NO_LENGTHS
    return tensor.long().contiguous().numpy()


def zeros(*shape: int) -> tuple[Tensor, np.ndarray]:
    """One float64 array seen both ways. NumPy's zeros cost nothing until they are touched."""
    array = np.zeros(shape)
    return torch.from_numpy(array), array
