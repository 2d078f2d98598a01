"""The prox beside other solvers, in one run, on one thread and at matched accuracy.

Needs the `test` extra, `cvxpylayers` and `prox-tv`. A peer that is not installed is left out.
"""

import importlib.util
from collections.abc import Callable
from functools import partial
from typing import Any

import cvxpy as cp
import numpy as np
import torch
from common import best_time, print_header, print_row, steps
from torch import Tensor

import torchgfl

ACCURACY = 1e-6  # of the objective, relative; torchgfl runs at its much tighter default


def excess(y: Tensor, u: Tensor, lam: float, weights: Any = "position") -> float:
    """How far u's objective is above that of torchgfl's answer."""

    def objective(u: Tensor) -> Tensor:
        return (y - u).square().sum() / 2 + lam * torchgfl.total_variation(u, weights=weights).sum()

    return (objective(u) / objective(torchgfl.prox(y, lam, weights=weights)) - 1).item()


def compare(
    label: str, ours: Callable[[], object], theirs: Callable[[], object], error: float
) -> None:
    mine, other = best_time(ours, 20), best_time(theirs, 3, warm_up=False)
    print_row(
        label, f"{1e3 * mine:.3g}", f"{1e3 * other:,.4g}", f"{other / mine:,.1f}", f"{error:.0e}"
    )


def loosest(solve: Callable[[float], Tensor], y: Tensor, lam: float) -> tuple[float, float]:
    """A peer's loosest tolerance that is accurate enough, and its error there."""
    for exponent in range(2, 11):
        if (error := excess(y, solve(10.0**-exponent), lam)) <= ACCURACY:
            return 10.0**-exponent, error
    raise RuntimeError("the peer did not reach the accuracy")


def model(y: Any, lam: float) -> tuple[cp.Problem, cp.Variable]:
    u, w = cp.Variable(y.shape), torchgfl.position_weights(y.shape[0], dtype=torch.float64).numpy()
    tv = w @ cp.norm(u[1:] - u[:-1], 2, axis=1)
    return cp.Problem(cp.Minimize(cp.sum_squares(u - y) / 2 + lam * tv)), u


def clarabel() -> None:
    y = steps(1, 2000, 50, 20)[0]
    lam = 0.1 * torchgfl.lambda_max(y).item()

    def solve(tol: float) -> Tensor:
        problem, u = model(y.numpy(), lam)
        problem.solve(
            cp.CLARABEL, tol_gap_abs=tol, tol_gap_rel=tol, tol_feas=max(tol, 1e-5), max_threads=1
        )
        return torch.from_numpy(u.value)

    tol, error = loosest(solve, y, lam)
    compare(
        "cvxpy + Clarabel, 2,000 x 50", lambda: torchgfl.prox(y, lam), lambda: solve(tol), error
    )


def cvxpylayers() -> None:
    from cvxpylayers.torch import CvxpyLayer

    y, parameter = steps(4, 128, 16, 4).requires_grad_(), cp.Parameter((128, 16))
    lam, upstream = 0.1 * torchgfl.lambda_max(y).mean().item(), torch.randn_like(y)
    problem, u = model(parameter, lam)
    layer = CvxpyLayer(problem, [parameter], [u])  # built once, outside the timing

    def solve(tol: float) -> Tensor:
        return layer(y, solver_args={"eps": tol, "n_jobs_forward": 1, "n_jobs_backward": 1})[0]

    tol, error = loosest(solve, y, lam)
    compare(
        "cvxpylayers, 4 x 128 x 16, with backward",
        lambda: torch.autograd.grad(torchgfl.prox(y, lam), y, upstream),
        lambda: torch.autograd.grad(solve(tol), y, upstream),
        error,
    )


def the_papers_algorithms() -> None:
    y = steps(1, 1000, 10, 100)[0]
    lams = torchgfl.lambda_max(y) * torch.logspace(0, -2, 2000, dtype=torch.float64)
    counts = [len(cuts) for cuts in torchgfl.path(y, lams).change_points]
    lam = lams[counts.index(100)].item()
    ours = partial(torchgfl.prox, y, lam)
    error = excess(y, ours(method="bcd"), lam)
    compare(
        '`method="bcd"`, 1,000 x 10, 100 change-points', ours, partial(ours, method="bcd"), error
    )
    loose = partial(ours, method="bcd", tol=1e-3)
    compare("the same, both at `tol=1e-3`", partial(ours, tol=1e-3), loose, excess(y, loose(), lam))
    torchgfl.lars(y, 100)
    compare("`lars`, 1,000 x 10, 100 change-points", ours, lambda: torchgfl.lars(y, 100), np.nan)


def prox_tv() -> None:
    from prox_tv import tv1w_1d

    n, rng = 2**21, np.random.default_rng(0)
    w, noise = (
        torch.from_numpy(rng.uniform(0.5, 1.5, n - 1)),
        torch.from_numpy(rng.normal(size=(n, 1))),
    )
    curve = 5 * torch.linspace(0, 100, n, dtype=torch.float64).sin()[:, None]
    signals = {
        "steps": (steps(1, n, 1, 250)[0], 30.0),
        "noise": (noise, 0.5),
        "a random walk": (noise.cumsum(0), 30.0),
        "a noisy curve": (curve + noise, 30.0),
    }
    for name, (y, lam) in signals.items():
        theirs = partial(tv1w_1d, y[:, 0].numpy(), (lam * w).numpy())
        error = excess(y, torch.from_numpy(theirs())[:, None], lam, w)
        compare(
            f"prox-tv, n = 2^21, {name}", partial(torchgfl.prox, y, lam, weights=w), theirs, error
        )


def main() -> None:
    torch.set_num_threads(1)
    print_header("peer and problem", "torchgfl, ms", "peer, ms", "ratio", "peer's excess objective")
    clarabel()
    the_papers_algorithms()
    for peer in (cvxpylayers, prox_tv):
        if importlib.util.find_spec(peer.__name__):
            peer()
        else:
            print(f"{peer.__name__} is not installed")


if __name__ == "__main__":
    main()
