"""`segment` against the exact kernel search of ruptures, and its time and memory at scale."""

import math

import numpy as np
import ruptures
import torch
from common import best_time, peak_memory, print_header, print_row

import torchgfl


def draw(n: int, p: int, k: int, seed: int) -> tuple[np.ndarray, list[int]]:
    y, _, cuts = torchgfl.datasets.piecewise_constant(n, p, k, seed=seed, dtype=torch.float64)
    return y.numpy(), cuts


def f1(truth: list[int], found: list[int]) -> float:
    """With a margin of two rows."""
    hits = sum(any(abs(c - t) <= 2 for c in found) for t in truth)
    return 2 * min(hits, len(found)) / (len(truth) + len(found))


def squared_error(y: np.ndarray, cuts: list[int]) -> float:
    return sum(float(np.square(part - part.mean(0)).sum()) for part in np.split(y, cuts))


def against_ruptures() -> None:
    n, p, k = 10_000, 10, 20
    penalty = (p + 1) * math.log(n) / 2  # suits the unit noise, which segment has to estimate
    methods = {
        "segment(y)": lambda y: torchgfl.segment(y, progress=False).change_points,
        "KernelCPD, penalised": lambda y: (
            ruptures.KernelCPD("linear").fit(y).predict(pen=penalty)[:-1]
        ),
        "segment(y, k)": lambda y: torchgfl.segment(y, k, progress=False).change_points,
        "KernelCPD, given k": lambda y: ruptures.KernelCPD("linear").fit(y).predict(k)[:-1],
    }
    signals = [draw(n, p, k, seed) for seed in range(10)]
    least = [squared_error(y, methods["KernelCPD, given k"](y)) for y, _ in signals]
    print_header(f"n = {n:,}, p = {p}, k = {k}", "ms", "F1", "worst squared error / least with k")
    for name, method in methods.items():
        seconds = np.mean(
            [
                best_time(lambda y=y, method=method: method(y), 1 if "given" in name else 5)
                for y, _ in signals
            ]
        )
        found = [method(y) for y, _ in signals]
        score = np.mean([f1(truth, cuts) for (_, truth), cuts in zip(signals, found, strict=True)])
        errors = [squared_error(y, cuts) for (y, _), cuts in zip(signals, found, strict=True)]
        print_row(
            name, f"{1e3 * seconds:.0f}", f"{score:.3f}", f"{max(np.divide(errors, least)):.5f}"
        )


def signals(n: int, p: int) -> dict[str, np.ndarray]:
    rng = np.random.default_rng(0)
    noise = rng.normal(size=(n, p))
    rows = np.arange(n)[:, None]
    return {
        "100 steps": draw(n, p, 100, 0)[0],
        "noise": noise,
        "a random walk": noise.cumsum(0),
        "a step every 20 rows": noise + 5 * rng.normal(size=(n // 20, p)).repeat(20, axis=0),
        "a cycle": noise + 5 * np.sin(rows / 40),
        "rare events": (noise > 2).astype(float),
    }


def scaling() -> None:
    print_header("p = 3", "s at n = 100,000", "s at n = 1,000,000")
    short, long = signals(10**5, 3), signals(10**6, 3)
    for name in short:
        times = [
            best_time(lambda y=y: torchgfl.segment(y, progress=False), 1, warm_up=False)
            for y in (short[name], long[name])
        ]
        print_row(name, *(f"{seconds:.2f}" for seconds in times))


def memory() -> None:
    y = draw(200_000, 100, 50, 0)[0].astype(np.float32)
    holed = np.where(np.random.default_rng(0).random(y.shape) < 0.05, np.float32("nan"), y)
    calls = {
        "segment(y)": lambda: torchgfl.segment(y, progress=False),
        "with 5% of the cells missing": lambda: torchgfl.segment(holed, progress=False),
        "segment(y, 50)": lambda: torchgfl.segment(y, 50, progress=False),
    }
    print_header("200,000 x 100, float32", "peak extra memory / input")
    for name, call in calls.items():
        print_row(name, f"{peak_memory(call) / y.nbytes:.1f}")


if __name__ == "__main__":
    torch.set_num_threads(1)
    against_ruptures()
    scaling()
    memory()
