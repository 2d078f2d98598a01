"""Time LARS and the exact solvers as the length n, the channels p or the change-points k grow."""

import math
import time

import matplotlib.pyplot as plt
import numpy as np
import torch
from common import make_parser, print_table, save

import torchgfl

METHODS = ("LARS", "exact", "bcd")
FIXED = {"n": 1000, "p": 10, "k": 10}
POWERS = {"n": range(4, 24), "p": range(16), "k": range(8)}
QUICK_POWERS = {"n": range(4, 11, 2), "p": range(4), "k": range(4)}
BCD_LIMIT = 2.0  # seconds: past this, bcd is left out of the larger sizes


def trial(n: int, p: int, k: int, seed: int, with_bcd: bool) -> list[float]:
    """Each method's seconds on one signal, or NaN if it was left out or did not converge."""
    y = torchgfl.datasets.piecewise_constant(n, p, k, seed=seed, dtype=torch.float64)[0]
    start = time.perf_counter()
    lam = torchgfl.lars(y, k).lams[-1]
    seconds = [time.perf_counter() - start, math.nan, math.nan]
    for place, method in enumerate(("auto", "bcd") if with_bcd else ("auto",), 1):
        start = time.perf_counter()
        if torchgfl.solve(y, lam, method=method).converged:
            seconds[place] = time.perf_counter() - start
    return seconds


def sweep(name: str, sizes: list[int], budget: float) -> np.ndarray:
    """Mean seconds, (sizes, methods). Each size gets new signals until its budget is spent."""
    means, with_bcd = [], True
    for size in sizes:
        trials, deadline = [], time.perf_counter() + budget
        while not trials or (len(trials) < 100 and time.perf_counter() < deadline):
            trials.append(trial(**FIXED | {name: size}, seed=len(trials), with_bcd=with_bcd))
        means.append(np.mean(trials, axis=0))
        with_bcd = bool(means[-1][-1] < BCD_LIMIT)
    return np.array(means)


def summary(sizes: np.ndarray, seconds: np.ndarray) -> list[object]:
    """The log-log slope, the largest size that was timed, and the seconds it took."""
    timed = ~np.isnan(seconds)
    sizes, seconds = sizes[timed], seconds[timed]
    if len(sizes) < 3:
        return ["-"] * 3
    # The fixed cost of a call flattens the small sizes, so only the upper half is fitted.
    half = len(sizes) // 2
    slope = np.polyfit(np.log(sizes[half:]), np.log(seconds[half:]), 1)[0]
    return [slope, f"{sizes[-1]:,}", f"{seconds[-1]:.3g}"]


def main() -> None:
    args = make_parser(__doc__).parse_args()
    trial(**FIXED, seed=0, with_bcd=True)  # keeps compilation out of the times
    figure, axes = plt.subplots(1, 3, figsize=(12, 4), sharey=True, layout="constrained")
    rows = []
    for ax, (name, powers) in zip(
        axes, (QUICK_POWERS if args.quick else POWERS).items(), strict=True
    ):
        sizes = 2 ** np.array(powers)
        times = sweep(name, sizes.tolist(), budget=0.03 if args.quick else 0.4)
        for method, seconds in zip(METHODS, times.T, strict=True):
            rows.append([name, method, *summary(sizes, seconds)])
            ax.loglog(sizes, seconds, ".-", label=method)
        others = ", ".join(f"{key} = {value}" for key, value in FIXED.items() if key != name)
        ax.set(xlabel=name, title=others)
        ax.set_xscale("log", base=2)
    axes[0].set(ylabel="seconds")
    axes[0].legend()
    print(f"float64, threads: {torch.get_num_threads()}\n")
    print_table(["varying", "method", "log-log slope", "largest size", "seconds there"], rows)
    save(figure, args.output, "speed")


if __name__ == "__main__":
    main()
