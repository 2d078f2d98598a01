"""FISTA against cvxpy + Clarabel and against ISTA, warm starts, and the cost of a projection."""

import argparse
import time
from collections.abc import Callable
from pathlib import Path
from typing import NamedTuple

import cvxpy as cp
import matplotlib.pyplot as plt
import numpy as np
import scipy.sparse
import torch
from common import best_time, print_header, print_row, steps
from torch import Tensor

import torchgfl
from torchgfl.penalties import GroupTV

N, P, ACCURACY = 2000, 10, 1e-6
START = torch.zeros(N, P, dtype=torch.float64)


class Problem(NamedTuple):
    loss: Callable[[Tensor], Tensor]
    cost: Callable[[cp.Variable], cp.Expression]
    lam: float

    def objective(self, x: Tensor) -> float:
        return (self.loss(x) + GroupTV(self.lam).value(x)).item()


def make_problems() -> dict[str, Problem]:
    torch.manual_seed(0)
    clean = torchgfl.datasets.piecewise_constant(N, P, 20, dtype=torch.float64)[1]
    taps = torch.arange(-4.0, 5).double().div(2).square().div(-2).softmax(0)
    matrix = scipy.sparse.diags(taps.tolist(), range(-4, 5), (N, N), format="csr")

    def blur(x: Tensor) -> Tensor:
        return torch.conv1d(x.T[:, None], taps[None, None], padding=4)[:, 0].T

    blurred, counts = (
        blur(clean) + 0.3 * torch.randn_like(clean),
        torch.poisson((1 + clean / 2).exp()),
    )
    return {
        "blur": Problem(
            lambda x: 0.5 * (blur(x) - blurred).square().sum(),
            lambda x: 0.5 * cp.sum_squares(matrix @ x - blurred.numpy()),
            0.3,
        ),
        "Poisson": Problem(
            lambda x: (x.exp() - counts * x).sum(),
            lambda x: cp.sum(cp.exp(x) - cp.multiply(counts.numpy(), x)),
            2.0,
        ),
    }


def time_fista(problem: Problem, good: Callable[[Tensor], bool]) -> float:
    """The time at the loosest tolerance that is accurate enough."""
    for exponent in np.arange(1, 10, 0.2):

        def run(tol: float = 10.0**-exponent) -> Tensor:
            return torchgfl.fista(problem.loss, START, GroupTV(problem.lam), tol=tol).x

        if good(run()):
            return best_time(run, 30)
    raise RuntimeError("fista did not reach the accuracy")


def time_clarabel(problem: Problem, good: Callable[[Tensor], bool]) -> tuple[float, float]:
    """Likewise, as the whole call and as the part inside Clarabel."""
    w = torchgfl.position_weights(N, dtype=torch.float64).numpy()

    def run(tol: float) -> tuple[Tensor, float, float]:
        x = cp.Variable((N, P))
        model = cp.Problem(
            cp.Minimize(problem.cost(x) + problem.lam * w @ cp.norm(x[1:] - x[:-1], 2, axis=1))
        )
        began = time.perf_counter()
        model.solve(
            cp.CLARABEL, tol_gap_abs=tol, tol_gap_rel=tol, tol_feas=max(tol, 1e-5), max_threads=1
        )
        return torch.from_numpy(x.value), time.perf_counter() - began, model.solver_stats.solve_time

    for tol in 10.0 ** -np.arange(4, 11, 0.2):
        if good(run(tol)[0]):
            return min(run(tol)[1:] for _ in range(3))
    raise RuntimeError("Clarabel did not reach the accuracy")


def descend(problem: Problem, momentum: bool, count: int) -> list[float]:
    x = START.clone().requires_grad_()
    optimizer = torchgfl.optim.FISTA([x], penalty=GroupTV(problem.lam), momentum=momentum)

    def closure() -> Tensor:
        value = problem.loss(x)
        value.backward()
        return value

    values = []
    for _ in range(count):
        optimizer.step(closure)
        values.append(problem.objective(x))
    return values


def warm_start_gain(problem: Problem) -> float:
    """Cold over warm time for the prox, between two iterates three quarters into a run."""
    iterates: list[torchgfl.FistaResult] = []
    torchgfl.fista(problem.loss, START, GroupTV(problem.lam), callback=iterates.append)
    late, step = 3 * len(iterates) // 4, 0.1
    before, now = (
        r.x - step * torch.func.grad(problem.loss)(r.x) for r in iterates[late : late + 2]
    )
    lam = step * problem.lam
    start = torchgfl.solve(before, lam)
    cold = best_time(lambda: torchgfl.solve(now, lam), 50)
    return cold / best_time(lambda: torchgfl.solve(now, lam, warm_start=start), 50)


def projections() -> None:
    y = steps(1, N, P, 20)[0]
    print_header("lam / lambda_max", "jumps", "project / prox")
    for fraction in (0.5, 0.1, 0.01, 0.001):
        lam = fraction * torchgfl.lambda_max(y).item()
        solution = torchgfl.solve(y, lam)
        radius = torchgfl.total_variation(solution.u).item()
        seconds = best_time(lambda radius=radius: torchgfl.project(y, radius), 50)
        ratio = seconds / best_time(lambda lam=lam: torchgfl.prox(y, lam), 50)
        print_row(fraction, int(solution.jumps.sum()), f"{ratio:.1f}")


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--output", type=Path, default=Path("output"), help="folder for pictures")
    output = parser.parse_args().output
    torch.set_num_threads(1)
    figure, axes = plt.subplots(1, 2, figsize=(9, 3.4), sharey=True, layout="constrained")
    print_header(
        "loss",
        "fista, ms",
        "cvxpy + Clarabel, ms",
        "ratio",
        "ratio to Clarabel alone",
        "cold / warm prox",
    )
    for (name, problem), axis in zip(make_problems().items(), axes, strict=True):
        best = torchgfl.fista(problem.loss, START, GroupTV(problem.lam), tol=1e-11).objective.item()

        def good(x: Tensor, problem: Problem = problem, best: float = best) -> bool:
            return problem.objective(x) - best <= ACCURACY * abs(best)

        ours, (theirs, inside) = time_fista(problem, good), time_clarabel(problem, good)
        print_row(
            name,
            f"{1e3 * ours:.0f}",
            f"{1e3 * theirs:.0f}",
            f"{theirs / ours:.0f}",
            f"{inside / ours:.0f}",
            f"{warm_start_gain(problem):.1f}",
        )
        for label, momentum in (("FISTA", True), ("ISTA", False)):
            errors = [max((v - best) / abs(best), 1e-14) for v in descend(problem, momentum, 100)]
            axis.semilogy(errors, label=label)
        axis.set(title=name, xlabel="iteration")
    axes[0].set(ylabel="relative excess of the objective")
    axes[0].legend()
    projections()
    output.mkdir(parents=True, exist_ok=True)
    figure.savefig(output / "fista_against_ista.png", dpi=110)


if __name__ == "__main__":
    main()
