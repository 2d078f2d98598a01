"""`segment` against the exact kernel search of ruptures."""

import math

import numpy as np
import ruptures
import torch
from common import best_time, print_header, print_row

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


def main() -> None:
    torch.set_num_threads(1)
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
    y, truth = draw(10**6, p, 100, 0)
    seconds, found = best_time(lambda: methods["segment(y)"](y), 2, False), methods["segment(y)"](y)
    print(f"\nsegment(y), n = 10^6, p = {p}, k = 100: {seconds:.1f} s, F1 {f1(truth, found):.3f}")


if __name__ == "__main__":
    main()
