"""Chooses between the Triton kernels and the host, and never trusts a kernel it has not checked."""

import functools
import importlib
import importlib.util
import warnings
from typing import Any

import numpy as np
import torch
from torch import Tensor

from . import _cpu

# A program walks its item's edges one by one, so a long signal pays only among many others.
_SHORT, _ROWS_PER_ITEM = 2048, 256

_verdicts: dict[tuple[Any, ...], str | None] = {}  # why a kernel failed its check, or None
_given_up: set[torch.device] = set()


def kernels_for(y: Tensor, backend: str) -> Any:
    """The Triton back end if it is to handle y, or None for the host."""
    if backend == "cpu" or not y.numel():
        return None
    if backend == "auto":
        count, n, _ = y.shape
        suits = _is_gpu(y.device) and n <= max(_SHORT, _ROWS_PER_ITEM * count)
        if not suits or y.device in _given_up or not _has_triton():
            return None
    elif not _has_triton():
        raise ImportError(
            "backend='triton' needs Triton, which comes with torch's CUDA builds for Linux. "
            "Elsewhere run `pip install triton`, or use backend='auto'."
        )
    try:
        kernels = importlib.import_module("._triton", __package__)
    except Exception as error:  # an incompatible Triton can fail in any way
        return _give_up(y.device, backend, f"importing them raised {error!r}")
    if (obstacle := _obstacle(kernels, y)) is not None:
        if backend == "triton":
            raise ValueError(f"backend='triton' {obstacle}: use backend='auto'")
        return None
    key = (y.device, y.dtype, kernels.tiling(y.shape[2])["LANES"])  # one binary each
    if key not in _verdicts:
        if y.is_cuda and torch.cuda.is_current_stream_capturing():
            raise RuntimeError("torchgfl checks its kernels on first use: warm up before capturing")
        _verdicts[key] = _self_check(kernels, y)
    reason = _verdicts[key]
    return kernels if reason is None else _give_up(y.device, backend, reason)


def _is_gpu(device: torch.device) -> bool:
    return device.type == "cuda"


@functools.cache
def _has_triton() -> bool:
    return importlib.util.find_spec("triton") is not None


def _obstacle(kernels: Any, y: Tensor) -> str | None:
    _, n, p = y.shape
    if not (y.is_cuda or (y.is_cpu and kernels.INTERPRETED)):
        return f"needs CUDA tensors, or TRITON_INTERPRET=1 set before the start, got {y.device}"
    if p > kernels.MOST_CHANNELS:
        return f"takes at most {kernels.MOST_CHANNELS} channels, got {p}"
    if kernels.workspace_bytes(n, p) > kernels.WORKSPACE_LIMIT:
        return f"cannot fit an item of n={n} and p={p} in its workspace"
    return None


def _give_up(device: torch.device, backend: str, reason: str) -> None:
    problem = f"torchgfl's Triton kernels failed their check on {device}: {reason}."
    if backend == "triton":
        raise RuntimeError(f"{problem} Use backend='auto' or 'cpu'.")
    _given_up.add(device)
    warnings.warn(f"{problem} Solving on the host instead, which is as exact.", stacklevel=2)


def _self_check(kernels: Any, like: Tensor) -> str | None:
    """Solve and differentiate a small batch both ways. Returns what went wrong, if anything."""
    rng, n, p = np.random.default_rng(0), 11, like.shape[2]
    y, g = (torch.from_numpy(rng.normal(size=(2, n, p))).to(like.dtype) for _ in range(2))
    w, m, t = (torch.from_numpy(rng.uniform(0.5, 2, (2, size))) for size in (n - 1, n, n - 1))
    lam, lengths = (
        torch.from_numpy(np.array([0.9, 0.4]) * p**0.5),
        torch.from_numpy(np.array([n, 4])),
    )
    problem, options = (y, lam, w, m, lengths), (None, False, 1e-9, 200)
    u, state, _ = _cpu.solve(*problem, *options, "auto", False, True)
    product = (y, m, lengths, state, g, t)
    expected = (u, state[:, 1:], *_cpu.multiply(*product, True)[:2])
    try:
        u, state, _ = kernels.solve(*(x.to(like.device) for x in problem), *options, True)
        x, s = kernels.multiply(*(x.to(like.device) for x in product), True)
        got = [value.cpu() for value in (u, state[:, 1:], x, s)]
    except Exception as error:  # a compiler or a driver can fail in any way
        return f"running them raised {error!r}"
    for name, ours, theirs in zip(("u", "z", "x", "s"), got, expected, strict=True):
        if not torch.allclose(ours, theirs, rtol=1e-5, atol=1e-6):
            return f"their {name} differs from the CPU's by {(ours - theirs).abs().max():.2g}"
    return None
