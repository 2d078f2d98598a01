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
from ._status import ConvergenceWarning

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
    p, rng = like.shape[2], np.random.default_rng(0)
    n = max(kernels.tiling(p)["TILE"] + 3, 11)  # more than one tile
    levels = rng.normal(size=(2, 3, p))[:, np.arange(n) * 3 // n]
    y, g = (
        torch.from_numpy(levels + s * rng.normal(size=(2, n, p))).to(like.dtype) for s in (0.2, 1)
    )
    w, m, t = (torch.from_numpy(rng.uniform(0.5, 2, (2, size))) for size in (n - 1, n, n - 1))
    lam, lengths = (torch.from_numpy(np.array(x)) for x in ([0.6 * p**0.5, 0.1], [n, 4]))

    options = {"tol": 1e-9, "max_iter": 200, "keep_state": True}

    def run(solve: Any, multiply: Any, device: Any) -> list[Tensor]:
        y_, lam_, w_, m_, lengths_, g_, t_ = (x.to(device) for x in (y, lam, w, m, lengths, g, t))
        u, state, _ = solve(y_, lam_, w_, m_, lengths_, None, False, **options)
        again = solve(y_, lam_, None, None, lengths_, state, True, **options)[0]
        x, s = multiply(y_, m_, lengths_, state, g_, t_, True)[:2]
        return [value.cpu() for value in (u, state[:, 1:], again, x, s)]

    expected = run(
        functools.partial(_cpu.solve, method="auto", constrained=False), _cpu.multiply, "cpu"
    )
    try:
        got = run(kernels.solve, kernels.multiply, like.device)
    except (ConvergenceWarning, torch.OutOfMemoryError):  # neither is the kernels' fault
        raise
    except Exception as error:  # a compiler or a driver can fail in any way
        return f"running them raised {error!r}"
    for name, ours, theirs in zip(
        ("u", "z", "warm-started u", "x", "s"), got, expected, strict=True
    ):
        if not torch.allclose(ours, theirs, rtol=1e-5, atol=1e-6):
            return f"their {name} differs from the CPU's by {(ours - theirs).abs().max():.2g}"
    return None
