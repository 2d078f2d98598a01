"""`torchgfl compile`: fill the kernel cache ahead of time, by using each feature once."""

import argparse
import sys
import time
from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor

from .._utils import cache, progress
from ..datasets import piecewise_constant
from ..functional import find_jumps, lambda_max, pool, project, prox, total_variation, unpool
from ..nn import GroupFusedLasso
from ..segmentation import lars, segment

_DESCRIPTION = (
    "Compile every CPU kernel and cache it, so that no later call waits for the compiler. Kernels "
    "suit one kind of processor: run this on the kind that will use them. NUMBA_CACHE_DIR names "
    "the cache's folder."
)
_LARGE = 1 << 20  # values in an item that threads share
_MANY = 8000  # rows, with so many change-points that another search chooses among them


def add_command(commands: Any) -> None:
    parser = commands.add_parser("compile", help="fill the kernel cache", description=_DESCRIPTION)
    parser.set_defaults(run=run)


def run(options: argparse.Namespace) -> int:
    progress.announced.add("compile")  # the lines below say more
    y = piecewise_constant(n=400, p=3, noise=0.2)[0]
    for name, use in _FEATURES.items():
        print(f"{name} ... ", end="", flush=True)
        began = time.perf_counter()
        use(y)
        print(f"{time.perf_counter() - began:.1f} s")
        if cache.unsaved:
            tried = ", ".join(map(str, cache.folders())) or "no folder"
            print(
                f"torchgfl: the kernels could not be cached (tried {tried}). Set NUMBA_CACHE_DIR "
                "to a writable folder with room, and keep the package's .py files.",
                file=sys.stderr,
            )
            return 1
    print(f"The kernels are cached in {', '.join(sorted(map(str, cache.folders_in_use)))}.")
    return 0


def _prox_and_gradient(y: Tensor) -> None:
    with torch.enable_grad():
        prox(y.clone().requires_grad_(), 1.0).sum().backward()


def _training(y: Tensor) -> None:
    with torch.enable_grad():
        u = GroupFusedLasso(0.1, relative=True)(y.clone().requires_grad_())
        jumps = find_jumps(y, 3)
        total_variation(unpool(pool(u, jumps)[0], jumps)).backward()


def _cell_weights(y: Tensor) -> None:
    weights = torch.ones_like(y)
    with torch.enable_grad():
        prox(y.clone().requires_grad_(), 1.0, cell_weights=weights).sum().backward()
    project(y, 1.0, cell_weights=weights)


def _large_signals(y: Tensor) -> None:
    threads = torch.get_num_threads()
    torch.set_num_threads(2)
    try:
        prox(y.new_zeros((_LARGE // 2, 2)), 1.0)
        lambda_max(y.new_zeros((2, _LARGE // 2)), dim=-1)
    finally:
        torch.set_num_threads(threads)


def _segmentation(y: Tensor) -> None:
    segment(y, progress=False)
    segment(y, 3, progress=False)
    segment(y.cumsum(0), progress=False)
    segment(y.repeat(_MANY // len(y), 1).cumsum(0), _MANY // 8, progress=False)
    lars(y, 3)


_FEATURES: dict[str, Callable[[Tensor], object]] = {
    "prox and its gradient": _prox_and_gradient,
    "one channel": lambda y: _prox_and_gradient(y[:, 0]),
    "large signals": _large_signals,
    "lambda_max": lambda_max,
    "the layer, find_jumps and pooling": _training,
    "project": lambda y: project(y, 1.0),
    "cell weights and fista": _cell_weights,
    "method='bcd'": lambda y: prox(y[:8], 1.0, method="bcd"),
    "segmentation": _segmentation,
}
