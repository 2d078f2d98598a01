"""A training step's cost beside torch's own layers, and the speed and accuracy of find_jumps."""

import os
from collections.abc import Callable
from functools import partial
from pathlib import Path

import numpy as np
import torch
from common import best_time, peak_memory, print_header, print_row, steps
from torch import Tensor, nn

import torchgfl

SHAPES = [(32, 400, 16), (16, 500, 768), (8, 2000, 64)]
N = 512
COUNTS = [1, 2, 4, 8, 16, 32, 51]
SIGNALS = 20


def with_backward(forward: Callable[[Tensor], Tensor], x: Tensor) -> float:
    """In milliseconds."""
    x = x.detach().requires_grad_()
    upstream = torch.randn_like(forward(x))
    return 1e3 * best_time(lambda: forward(x).backward(upstream, inputs=[x]), 7)


def refit(x: Tensor, jumps: Tensor) -> Tensor:
    return torchgfl.unpool(torchgfl.pool(x, jumps)[0], jumps)


def layers() -> None:
    print_header(
        "batch x n x p",
        "the layer",
        "with a tensor of weights",
        "`pool` and `unpool`",
        "`total_variation`",
        "`LayerNorm`",
        "`Conv1d`",
    )
    for count, n, p in SHAPES:
        torch.manual_seed(0)
        convolution = nn.Conv1d(p, p, 9, padding=4)
        columns = convolution(steps(count, n, p, n // 100).float().mT).relu()
        rows = columns.mT.contiguous()
        weights = (torch.rand(count, n - 1) + 0.5).requires_grad_()
        times = [
            with_backward(
                torchgfl.GroupFusedLasso(0.1, learnable=True, relative=True, dim=-1), columns
            ),
            with_backward(
                partial(torchgfl.GroupFusedLasso(0.1, relative=True), weights=weights), rows
            ),
            with_backward(partial(refit, jumps=torchgfl.find_jumps(rows, n // 100)), rows),
            with_backward(torchgfl.total_variation, rows),
            with_backward(nn.LayerNorm(p), rows),
            with_backward(convolution, columns),
        ]
        print_row(f"{count} x {n} x {p}", *(f"{time:.1f}" for time in times))


def least_errors(y: np.ndarray) -> list[float]:
    """By exact dynamic programming, for 0 to max(COUNTS) cuts."""
    y = y - y.mean(0)
    sums = np.vstack([0 * y[:1], y.cumsum(0)])
    rows = np.subtract.outer(np.arange(N + 1), np.arange(N + 1))
    squares = np.square(sums).sum(1)
    scores = (squares[:, None] + squares - 2 * sums @ sums.T) / np.maximum(rows, 1)
    scores[rows < 1] = -np.inf
    best = scores[:, 0]
    errors = []
    for _ in range(max(COUNTS) + 1):
        errors.append(np.square(y).sum() - best[-1])
        best = (best + scores).max(1)
    return errors


def families() -> dict[str, np.ndarray]:
    rng = np.random.default_rng(1)
    bumps = 0.3 * rng.normal(size=(SIGNALS, N, 4))
    for signal in bumps:
        for start in rng.integers(N - 6, size=15):
            signal[start : start + rng.integers(1, 6)] += 2 * rng.normal(size=4)
    found = {
        "steps": steps(SIGNALS, N, 16, 8).numpy(),
        "walks": rng.normal(size=(SIGNALS, N, 4)).cumsum(1),
        "brief bumps": bumps,
    }
    if "TORCHGFL_DATA" in os.environ:
        recorded = np.load(Path(os.environ["TORCHGFL_DATA"]) / "hapt.npz")["signal"].astype(float)
        starts = rng.integers(len(recorded) - N, size=SIGNALS)
        found["phone sensors"] = np.stack([recorded[start : start + N] for start in starts])
    return found


def accuracy() -> None:
    print_header("excess squared error, %", "CPU: mean", "worst", "other devices: mean", "worst")
    for name, signals in families().items():
        least = np.array([least_errors(signal) for signal in signals])[:, COUNTS]
        y = torch.from_numpy(signals)
        cells = []
        for backend in ("cpu", "triton"):
            fits = (refit(y, torchgfl.find_jumps(y, k, backend=backend)) for k in COUNTS)
            errors = np.stack([(fit - y).square().sum((1, 2)).numpy() for fit in fits], 1)
            excess = 100 * (errors / least - 1)
            cells += [f"{excess.mean(0).max():.2f}", f"{excess.max():.1f}"]
        print_row(name, *cells)


def growth() -> None:
    y = steps(128, N, 16, 8).float()
    turns = [
        (best_time(partial(torchgfl.find_jumps, y, 8)), best_time(partial(torchgfl.prox, y, 4.0)))
        for _ in range(5)
    ]
    ours, prox = map(min, zip(*turns, strict=True))
    print(f"\nfind_jumps, 128 x {N} x 16, k = 8: {1e3 * ours:.1f} ms, {ours / prox:.1f} proxes")
    print_header("ten times the", "time", "memory")
    base = {"batch": 2, "n": 20_000, "p": 16, "k": 50}
    costs = {}
    for name in (None, *base):
        sizes = {key: size * (10 if key == name else 1) for key, size in base.items()}
        call = partial(torchgfl.find_jumps, steps(**sizes).float(), sizes["k"])
        costs[name] = np.array([best_time(call, 3), peak_memory(call)])
        if name:
            print_row(name, *(f"x {ratio:.1f}" for ratio in costs[name] / costs[None]))


if __name__ == "__main__":
    torch.set_num_threads(1)
    layers()
    growth()
    accuracy()
