"""Change-points as lam falls: the exact path, and its approximation by LARS."""

import math
import warnings
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import torch
from torch import Tensor

from .._backends.constants import DEFAULT_TOL
from .._backends.cpu.lars import find_path
from .._backends.status import KKT_ERROR
from .._core.edges import differences, edge_weights, has_float64, magnitudes, norms
from .._core.problem import Problem, Weights, make_options, make_problem
from .._utils.checks import count, real_tensor, strength_tensor
from .._utils.progress import progress_bar
from .._utils.threads import Chunks, share
from ..functional._measures import largest_strength

_PATH_LENGTH = 50
_PATH_DECADES = 2
_SMALLEST_SHARE = 1e-13  # of lambda_max, below which jumps are rounding


@dataclass(frozen=True, eq=False)
class LarsPath:
    """What `lars` returns.

    Attributes:
        change_points: A list in order of entry, nested as the batch is.
        lams: Float64, `(..., k)`: the strength at which each entered. In a batch, an item that
            ran out of change-points is padded with NaN.
    """

    change_points: list[Any]
    lams: Tensor


@dataclass(frozen=True, eq=False)
class Path:
    """What `path` returns.

    Attributes:
        lams: Float64, `(..., number of lams)`.
        change_points: A sorted list for each lam, in a list that is nested as the batch is.
    """

    lams: Tensor
    change_points: list[Any]


def nest(items: list[Any], shape: Sequence[int]) -> Any:
    """Arrange a flat list as nested lists of a batch shape."""
    if not shape:
        return items[0]
    size = math.prod(shape[1:])
    return [nest(items[i * size : (i + 1) * size], shape[1:]) for i in range(shape[0])]


def _signal(y: Any) -> Tensor:
    if isinstance(y, Tensor):
        return y.detach()
    return real_tensor(y, "y", torch.device("cpu"))


def _checked_count(k: int, problem: Problem) -> int:
    most = max(problem.y.shape[1] - 1, 0)
    if count(k, "k", least=0) > most:
        raise ValueError(f"k must be at most n - 1 = {most}, got {k}")
    return int(k)


def _warn_of_nan(bad: Sequence[bool]) -> None:
    if any(bad):
        warnings.warn(
            f"torchgfl: y holds NaN or inf in item {list(bad).index(True)}, which therefore has no "
            "change-points. segment() takes missing values.",
            stacklevel=3,
        )


def _answer(values: Tensor, problem: Problem) -> Tensor:
    wide = has_float64(problem.layout.device)
    return problem.layout.per_item(values, None if wide else torch.float32)


def lars(y: Tensor, k: int, *, weights: Weights = "position") -> LarsPath:
    """The first k change-points of the group fused LARS: Algorithm 2 of Bleakley & Vert.

    It approximates the path of `prox` in O(n p k) time. It returns fewer than k if the signal has
    no more, as noiseless data may. Free breaks come first, with a lam of inf.
    """
    problem = make_problem(_signal(y), weights=weights)
    k = _checked_count(k, problem)
    items, n, p = problem.y.shape
    signals = problem.y.cpu().double().numpy()
    table = (
        edge_weights(problem.y, problem.weights, problem.by_position, None).detach().cpu().numpy()
    )
    bad = problem.validity(n, torch.float64).isnan().cpu().numpy() | ~np.isfinite(signals).all(
        (1, 2)
    )
    found: list[list[int]] = [[] for _ in range(items)]
    lams = np.full((items, k), np.nan)

    def work(chunks: Chunks) -> None:
        for first, last in chunks:
            for b in range(first, last):
                if k and not bad[b]:
                    positions, values = find_path(signals[b], table[b % len(table)].copy(), k)
                    found[b] = positions.tolist()
                    lams[b, : len(values)] = values

    share(work, count=items, values=items * n * p * k, threads=torch.get_num_threads())
    _warn_of_nan(bad.tolist())
    longest = max(map(len, found), default=0)
    return LarsPath(
        nest(found, problem.layout.batch_shape),
        _answer(torch.from_numpy(lams[:, :longest]), problem),
    )


@torch.no_grad()
def path(
    y: Tensor,
    lams: Sequence[float] | Tensor | None = None,
    *,
    weights: Weights = "position",
    dim: int = -2,
    lengths: Tensor | None = None,
    sample_weights: Tensor | None = None,
    tol: float = DEFAULT_TOL,
    max_iter: int | None = None,
    method: str = "auto",
    backend: str = "auto",
) -> Path:
    """The exact change-points of `prox` at many strengths, each solve warm-started by the last.

    `lams` is a sequence, or a tensor `(..., number of lams)` that broadcasts to the batch. It is
    reported in the order given. The default is 50 values for each item, falling geometrically from
    its `lambda_max` to a hundredth of it. For p > 1 a change-point can leave as lam falls.
    """
    problem = make_problem(
        _signal(y), weights=weights, dim=dim, lengths=lengths, sample_weights=sample_weights
    )
    options = make_options(tol=tol, max_iter=max_iter, method=method, backend=backend)
    device = problem.y.device
    if lams is None:
        shares = torch.logspace(0, -_PATH_DECADES, _PATH_LENGTH, dtype=torch.float64, device=device)
        grid = largest_strength(problem)[:, None] * shares
    else:
        given = torch.atleast_1d(real_tensor(lams, "lams", device))
        if given.shape[-1] == 0:
            raise ValueError("lams must hold at least one strength, got none")
        strength_tensor(given, "lams")
        grid = torch.stack([problem.strength(lam, "lams") for lam in given.unbind(-1)], 1)
    found: list[list[Any]] = [[None] * grid.shape[1] for _ in grid]
    falling, order = grid.sort(1, descending=True)
    state = None
    with progress_bar("path", show=None, total=grid.shape[1]) as bar:
        for lam, places in zip(falling.T, order.T.tolist(), strict=True):
            _, state, report = problem.solve(lam, options, warm=state)
            for item, place, jumps in zip(
                found, places, (state[:, 1:] > 0).cpu().numpy(), strict=True
            ):
                item[place] = (np.flatnonzero(jumps) + 1).tolist()
            bar.update()
    _warn_of_nan(report[:, KKT_ERROR].isnan().tolist())
    return Path(_answer(grid, problem), nest(found, problem.layout.batch_shape))


def first_change_points(y: Tensor, k: int, *, weights: Weights = "position") -> list[Any]:
    """The change-points of the exact solution at a lam where it has k: a sorted list for each item.

    lam is lowered from `lambda_max` until there are k or more, and then bisected. If no lam gives
    exactly k, because several enter together, the largest jumps just below that lam make up the k.
    A signal that never has k change-points, such as a noiseless one, gives all that it has.
    """
    problem = make_problem(_signal(y), weights=weights)
    found, bad = search_count(problem, _checked_count(k, problem), k)
    _warn_of_nan(bad)
    return nest([cuts.tolist() for cuts in found], problem.layout.batch_shape)


@torch.no_grad()
def search_count(problem: Problem, least: int, most: int) -> tuple[list[np.ndarray], list[bool]]:
    """For each item, a solution's `least` to `most` change-points, and whether it is not finite."""
    problem = problem._replace(y=problem.y.double())
    options = make_options()
    top = largest_strength(problem).cpu().numpy()
    bad = np.isnan(top)
    top = np.nan_to_num(top)
    # Shares of lambda_max: `high` has too few change-points, and `low` too many.
    low = np.zeros_like(top)
    high = np.ones_like(top)
    current = np.ones_like(top)
    settled = np.zeros(len(top), bool)
    state = None
    while True:
        lam = torch.from_numpy(current * top).to(problem.y.device)
        u, state, _ = problem.solve(lam, options, warm=state)
        jumps = (state[:, 1:] > 0).cpu().numpy()
        found = jumps.sum(1)
        settled |= bad | (top == 0) | ((least <= found) & (found <= most))
        settled |= (found < least) & (current < _SMALLEST_SHARE)
        if settled.all():
            break
        low = np.where(found > most, current, low)
        high = np.where(found < least, current, high)
        fall = np.clip(np.sqrt((found + 1) / (least + 1)), 0.3, 0.8)
        tied = high <= low * (1 + 1e-8)
        following = np.where(tied, low, np.where(low > 0, np.sqrt(low * high), high * fall))
        current = np.where(settled, current, following)
        settled = settled | tied
    sizes = norms(differences(u / magnitudes(u))).cpu().numpy()
    cuts = [np.flatnonzero(item) for item in jumps]
    kept = [
        c[np.argsort(-size[c], kind="stable")[:most]] for c, size in zip(cuts, sizes, strict=True)
    ]
    return [np.sort(c) + 1 for c in kept], bad.tolist()
