"""The penalty's value, its weights, and the strength at which it removes every jump."""

import torch
from torch import Tensor

from .._core import operators
from .._core.edges import (
    differences,
    edge_weights,
    finite_part,
    magnitudes,
    norms,
    segment_index,
    segment_rows,
    segment_sums,
    without_padding,
)
from .._core.problem import Problem, Weights, make_problem
from .._utils.checks import count

# Before this, a new process cannot load an exported program that holds an autocast block.
_LOADS_AUTOCAST_BLOCKS = torch.__version__ >= "2.7"


def position_weights(
    n: int, *, dtype: torch.dtype | None = None, device: torch.device | str | None = None
) -> Tensor:
    """The n - 1 default weights, `w_i = sqrt(i (n - i) / n)`: the paper's `1 / d_i`.

    Args:
        n: The number of positions.
        dtype: A floating-point type, torch's default if not given.
        device: torch's default if not given.
    """
    if not isinstance(n, torch.SymInt):
        n = count(n, "n", least=0)
    dtype = dtype or torch.get_default_dtype()
    if not dtype.is_floating_point:
        raise TypeError(f"dtype must be a floating-point type, got {dtype}")
    weights = edge_weights(
        torch.empty((1, n), device="cpu"), weights=None, by_position=True, lengths=None
    )[0]
    return weights.to(dtype).to(torch.empty(0, device=device).device)


def total_variation(
    u: Tensor, *, weights: Weights = "position", dim: int = -2, lengths: Tensor | None = None
) -> Tensor:
    """`sum_i w_i |u_{i+1} - u_i|` for each item.

    An infinite weight counts only where there is a jump. Where there is none, the gradient is 0.

    Args:
        u: `(..., n, p)`, or `(n,)` for one channel.
        weights: `"position"`, `"uniform"`, or a tensor that broadcasts to `(..., n - 1)`.
        dim: The position axis: -2, or -1 for the layout `(..., p, n)`.
        lengths: The number of real rows in each item of a padded batch.
    """
    problem = make_problem(u, weights=weights, dim=dim, lengths=lengths, name="u")
    return problem.layout.per_item(variation_of(problem), problem.layout.dtype)


def variation_of(problem: Problem, rounding: float = 0.0) -> Tensor:
    """(batch,) float64: `total_variation`, less `rounding` times the size of each jump's rows."""
    u = without_padding(problem.y, problem.lengths).double()
    unit = magnitudes(u)
    sizes = norms(differences(u / unit))
    if rounding:
        sizes = (sizes - rounding * norms(u / unit)[:, 1:]).relu()
    w = edge_weights(u, problem.weights, problem.by_position, problem.lengths)
    forbidden = torch.where((w.isinf() & (sizes > 0)).any(1), torch.inf, 0.0)
    return ((finite_part(w) * sizes).sum(1) * unit[:, 0, 0] + forbidden) * _flags(problem, u)


def lambda_max(
    y: Tensor,
    *,
    weights: Weights = "position",
    dim: int = -2,
    lengths: Tensor | None = None,
    sample_weights: Tensor | None = None,
    cell_weights: Tensor | None = None,
) -> Tensor:
    """For each item, the smallest `lam` at which `prox` has no jumps other than free breaks.

    It is differentiable in `y` and in all three kinds of weights.

    Args:
        y: `(..., n, p)`, or `(n,)` for one channel.
        weights: `"position"`, `"uniform"`, or a tensor that broadcasts to `(..., n - 1)`.
        dim: The position axis: -2, or -1 for the layout `(..., p, n)`.
        lengths: The number of real rows in each item of a padded batch.
        sample_weights: m, positive, broadcasting to `(..., n)`.
        cell_weights: c, finite and >= 0, broadcasting to the shape of `y`. 0 marks a missing cell.
    """
    problem = make_problem(
        y,
        weights=weights,
        dim=dim,
        lengths=lengths,
        sample_weights=sample_weights,
        cell_weights=cell_weights,
    )
    largest = largest_strength(problem)
    dtype = problem.layout.dtype
    if dtype != torch.float64:  # round up, so that prox at this strength is flat
        info = torch.finfo(dtype)
        largest = largest + (largest + info.tiny) * (largest > 0) * (info.eps / 2)
    return problem.layout.per_item(largest, dtype)


def largest_strength(problem: Problem) -> Tensor:
    """(batch,) float64: `lambda_max`."""
    if (
        problem.y.is_cpu
        and problem.weights is None
        and problem.masses is None
        and problem.cells is None
    ):
        return _strength_at_the_peak(problem)
    y = without_padding(problem.y, problem.lengths).double()
    lengths = problem.lengths
    m = _masses(problem)
    if problem.cells is not None:
        y = torch.where((m > 0) | y.isfinite(), y, 0.0)
    flags = _flags(problem, y)
    n = y.shape[1]
    if n < 2 or y.shape[2] == 0:
        return y.sum((1, 2)) * 0 * flags
    unit = magnitudes(y * (m > 0))
    # An offset must cost no digits.
    heaviest = m.argmax(1, keepdim=True).expand(y.shape[0], 1, y.shape[2])
    y = y / unit - y.gather(1, heaviest).detach() / unit
    mass_unit = magnitudes(m)
    m = m / mass_unit
    w = edge_weights(y, problem.weights, problem.by_position, lengths)
    if problem.weights is None:
        mean = (m * y).sum(1, keepdim=True) / _positive(m.sum(1, keepdim=True))
    else:  # each piece between free breaks keeps its own mean
        index = segment_index(w == 0, n)
        means = segment_sums(m * y, index, n) / _positive(segment_sums(m, index, n))
        mean = segment_rows(means, index)
    pull = norms((m * (y - mean)).cumsum(1)[:, :-1])
    ratios = pull * (w > 0) / _positive(w)
    return ratios.amax(1) * (unit * mass_unit)[:, 0, 0] * flags


def _masses(problem: Problem) -> Tensor:
    """(batch, n, 1 or p) float64: the product of both kinds of weight, and 0 in the padding."""
    m = torch.ones_like(problem.y[..., :1], dtype=torch.float64)
    if problem.masses is not None:
        m = without_padding(problem.masses, problem.lengths)[..., None]
    if problem.cells is not None:
        m = m * without_padding(problem.cells, problem.lengths)
    return without_padding(m, problem.lengths)


def _strength_at_the_peak(problem: Problem) -> Tensor:
    """A kernel finds the edge and its V. Derivatives go through V's linear formula."""
    y = problem.y
    lengths = problem.lengths
    size = problem.y.shape[1]
    flags = problem.validity(size, torch.float64)
    request = operators.PeakRequest(y=y.detach(), lengths=lengths, by_position=problem.by_position)
    peaks = operators.peaks(*request)
    t = peaks[:, :1]
    V = peaks[:, None, 1:]
    if lengths is None:
        n = torch.full_like(t, size).clamp_min(1)
    else:
        n = lengths[:, None].double().clamp_min(1)
    shares = (t / n - (torch.arange(size, device=y.device) < t).double()) / n
    linear = _sum_of_rows(without_padding(y, lengths), shares.to(y.dtype))
    V = V + (linear - linear.detach())
    unit = magnitudes(V)
    w = torch.ones_like(t)
    if problem.by_position:
        w = _positive(t * (n - t) / n).sqrt()
    return (norms(V / unit) * (n / w) * unit[:, 0])[:, 0] * flags


def _sum_of_rows(y: Tensor, shares: Tensor) -> Tensor:
    """(batch, 1, p): a weighted sum, which autocast must not round."""
    if torch.compiler.is_compiling() and not _LOADS_AUTOCAST_BLOCKS:
        return (shares[..., None] * y).sum(1, keepdim=True)
    with torch.autocast("cpu", enabled=False):
        return shares[:, None] @ y


def _positive(x: Tensor) -> Tensor:
    return torch.where(x > 0, x, 1.0)


def _flags(problem: Problem, x: Tensor) -> Tensor:
    """(batch,): 1, or NaN for an item with a bad argument or a value of x that is not finite."""
    return problem.validity(x.shape[1], x.dtype) + (x.detach() * 0).sum((1, 2))
