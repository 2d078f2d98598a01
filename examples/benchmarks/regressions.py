"""fista against cvxpy + Clarabel, on regressions whose features are as people have them."""

import time

import cvxpy as cp
import numpy as np
import torch
from common import best_time, print_header, print_row

import torchgfl
from torchgfl.penalties import GroupTV

N = 2000
P = 10
REGIMES = 4
NOISE = 0.3
SHARE = 0.1  # of the lam at which no switch is left
ACCURACY = 1e-6  # of the objective, for both solvers
RESONANCES = [(1.5, -0.7), (1.8, -0.9), (1.2, -0.5), (1.6, -0.8)]


def static_regression(kind: str, rng: np.random.Generator) -> tuple[np.ndarray, np.ndarray]:
    features = rng.normal(size=(N, P))
    coefficients = rng.normal(size=(REGIMES, P)).repeat(N // REGIMES, axis=0)
    units = np.ones(P)
    if kind == "correlated":
        features = 0.1 * features + rng.normal(size=(N, 1))
    elif kind == "scales":
        units = np.logspace(0, 3, P)
    else:  # "raw": an intercept, and positive columns that vary by a share of their size
        units[1:] = 10 ** rng.uniform(-1, 4.5, P - 1)
        features = 1 + features * np.append(0, rng.uniform(0.05, 0.5, P - 1))
    return features * units, (features * coefficients).sum(1) + NOISE * rng.normal(size=N)


def autoregression(rng: np.random.Generator) -> tuple[np.ndarray, np.ndarray]:
    """The features are the last outputs and inputs of a resonant system."""
    lags = P // 2
    inputs = np.zeros(N + lags)
    outputs = np.zeros(N + lags)
    for t in range(lags, N + lags):
        first, second = RESONANCES[(t - lags) * REGIMES // N]
        drive = inputs[t - 1] + 0.5 * inputs[t - 2] + NOISE * rng.normal()
        outputs[t] = first * outputs[t - 1] + second * outputs[t - 2] + drive
        inputs[t] = 0.9 * inputs[t - 1] + rng.normal()
    past = np.arange(lags, N + lags)[:, None] - np.arange(1, lags + 1)
    return np.hstack([outputs[past], inputs[past]]), outputs[lags:]


class Problem:
    def __init__(self, features: np.ndarray, targets: np.ndarray) -> None:
        self.features = features
        self.targets = targets
        residuals = features @ np.linalg.lstsq(features, targets, rcond=None)[0] - targets
        self.lam = SHARE * np.linalg.norm((features * residuals[:, None]).cumsum(0), axis=1).max()
        self.least = self.objective(self.by_fista(torch.float64, tol=1e-10).x.numpy())

    def objective(self, x: np.ndarray) -> float:
        misfit = np.square((self.features * x).sum(1) - self.targets).sum() / 2
        return misfit + self.lam * np.linalg.norm(np.diff(x, axis=0), axis=1).sum()

    def is_accurate(self, x: np.ndarray) -> bool:
        return self.objective(x.astype(float)) <= self.least * (1 + ACCURACY)

    def by_fista(self, dtype: torch.dtype, tol: float | None = None) -> torchgfl.FistaResult:
        features = torch.tensor(self.features, dtype=dtype)
        targets = torch.tensor(self.targets, dtype=dtype)
        return torchgfl.fista(
            lambda x: ((features * x).sum(1) - targets).square().sum() / 2,
            torch.zeros_like(features),
            GroupTV(self.lam, weights="uniform"),
            tol=tol,
        )

    def by_clarabel(self, tol: float) -> tuple[np.ndarray, float]:
        """The answer and its time."""
        x = cp.Variable((N, P))
        misfit = cp.sum_squares(cp.sum(cp.multiply(self.features, x), axis=1) - self.targets) / 2
        model = cp.Problem(cp.Minimize(misfit + self.lam * cp.sum(cp.norm(cp.diff(x), 2, axis=1))))
        began = time.perf_counter()
        model.solve(
            cp.CLARABEL, tol_gap_abs=tol, tol_gap_rel=tol, tol_feas=max(tol, 1e-5), max_threads=1
        )
        return x.value, time.perf_counter() - began


def main() -> None:
    torch.set_num_threads(1)
    print_header(
        "features",
        "steps, float32 / float64",
        "at the defaults, ms",
        "matched, ms",
        "cvxpy + Clarabel, ms",
        "ratio",
    )
    for kind in ("correlated", "scales", "raw", "arx"):
        rng = np.random.default_rng(0)
        problem = Problem(*(autoregression(rng) if kind == "arx" else static_regression(kind, rng)))
        results = [problem.by_fista(dtype) for dtype in (torch.float32, torch.float64)]
        assert all(result.converged for result in results)
        default = best_time(lambda problem=problem: problem.by_fista(torch.float64))
        # Each solver gets the loosest tolerance that is accurate enough.
        tols = 10.0 ** -np.arange(1, 12, 0.5)
        tol = next(
            t for t in tols if problem.is_accurate(problem.by_fista(torch.float64, t).x.numpy())
        )
        ours = best_time(lambda problem=problem, tol=tol: problem.by_fista(torch.float64, tol))
        tol = next(t for t in tols[tols <= 1e-4] if problem.is_accurate(problem.by_clarabel(t)[0]))
        theirs = min(problem.by_clarabel(tol)[1] for _ in range(3))
        print_row(
            kind,
            " / ".join(str(int(result.iterations)) for result in results),
            *(f"{1e3 * seconds:.0f}" for seconds in (default, ours, theirs)),
            f"{theirs / ours:.1f}",
        )


if __name__ == "__main__":
    main()
