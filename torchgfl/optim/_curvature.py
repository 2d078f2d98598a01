"""Fits a metric to the loss's Hessian. docs/optimiser.md says what it looks for, and why.

Tensors here are (items, n, p), or broadcast to it.
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from ..penalties._metric import Metric
from ._loss import Hessian
from ._vectors import as_items, from_items, random_signs

Times = Callable[[Tensor], Tensor]

_SAME = 1e-3  # two responses agree within this, or the root of the Hessian's accuracy if more
_PROBES = 3  # a round of balancing
_ROUNDS = 8
_GOLDEN_RATIO = 0.6180339887
_SAMPLE = 251  # rows are enough for a median
_MANY_CELLS = 0.25
_BALANCED = 2.0  # channels within this factor need no further round
_HEAVY_ROW = 30.0  # times the typical row. One such row, or many light ones, make the rows uneven.
_LIGHT_ROW = 1 / 30
_MANY_ROWS = 0.05
_LIGHTEST = 1e-12  # of the typical cell
_SLOPE_SHARE = 0.1  # of the curvature that a cell's slope implies: see `_floored`
_SLOPES_SHARE = 0.5  # likewise for the channels' matrix, over p
_MOST_ROTATED = 256  # channels
_ROUGHNESS = 0.3  # of the probes along constant signals, so that they see a loss of differences too
_CORRELATED = 20.0  # the condition from which channels of unit scale are worth a rotation
_LEAST_EIGENVALUE = 1e-13  # of channels of unit scale


class Curvature(NamedTuple):
    metric: Metric  # close to the Hessian, in its units
    separable: bool  # the Hessian is diagonal, so the metric misses nothing
    guessed: bool  # slopes stood in for some of it


def fit_curvature(
    hessian: Hessian, gradient: Tensor, *, size: Tensor, channel_dim: int
) -> Curvature:
    """`size` is the objective's, shared out over the cells of each item: (items, 1, 1)."""
    shape = gradient.shape
    rng = np.random.default_rng(0)

    def times(v: Tensor) -> Tensor:
        return as_items(hessian.times(from_items(v, shape, channel_dim)), channel_dim)

    def laid_out(x: Tensor) -> Tensor:
        return from_items(x, shape, channel_dim)

    g = as_items(gradient, channel_dim)
    slopes = (g / size.sqrt()).nan_to_num(0.0, 0.0, 0.0)
    channels = _filled(g.square().mean(1, keepdim=True))  # a first guess, in the right units
    scale = _probe_scale(channels)
    probe = random_signs(g, rng) * scale
    response = times(probe)
    allowed = max(_SAME**2, hessian.accuracy) * response.square().sum(1)

    def is_unchanged(other: Tensor) -> bool:
        return bool(((other - response).square().sum(1) <= allowed).all())

    factors = random_signs(g, rng) * _distinct(g, rng)
    second_response = times(probe * factors)
    if is_unchanged(second_response / factors):
        masses, guessed = _floored((response / probe).abs(), slopes)
        return Curvature(Metric(laid_out(masses)), separable=True, guessed=guessed)
    factors = _distinct(g[:1, :1], rng)
    coupled = g.shape[2] > 1 and not is_unchanged(times(probe * factors) / factors)
    rotate = coupled and g.shape[2] <= _MOST_ROTATED
    responses = [response, second_response] if g.shape[2] >= _PROBES else []
    rows, channels, guessed = _balance(
        times, slopes, channels, responses, rng, to_the_end=coupled and not rotate
    )
    if not rotate:
        masses = channels if rows is None else rows * channels
        return Curvature(Metric(laid_out(masses)), separable=False, guessed=guessed)
    matrix, guessed = _channel_matrix(times, slopes, rows, rng)
    eigenvalues, rotation = _decomposed(matrix, g, least=max(hessian.accuracy, _LEAST_EIGENVALUE))
    metric = Metric(
        None if rows is None else laid_out(rows),
        rotation=None if rotation is None else rotation.reshape(*shape[:-2], *rotation.shape[1:]),
        eigenvalues=laid_out(eigenvalues),
        channel_dim=channel_dim,
    )
    return Curvature(metric, separable=False, guessed=guessed)


def _distinct(like: Tensor, rng: np.random.Generator) -> Tensor:
    """Factors from 0.5 to 1.5, all different. A Hessian passes them only if it keeps them apart."""
    count = like.numel()
    factors = 0.5 + np.modf(np.arange(count) * _GOLDEN_RATIO + rng.random())[0]
    return torch.from_numpy(factors).view(like.shape).to(like.device)


def _probe_scale(masses: Tensor) -> Tensor:
    """Entries that a loss of these masses feels equally, and at most 1 so that they fit float32."""
    return (masses.amin((1, 2), keepdim=True) / masses).sqrt()


def _filled(channels: Tensor) -> Tensor:
    """(items, 1, p). A channel of which nothing is known takes the item's lightest, or else 1."""
    known = (channels > 0) & channels.isfinite()
    lightest = torch.where(known, channels, torch.inf).amin(2, keepdim=True)
    return torch.where(known, channels, lightest.nan_to_num(posinf=1.0))


def _typical(x: Tensor) -> Tensor:
    """The median over the rows of the values that are not 0, or NaN if there is none."""
    for some in (x[:, :: x.shape[1] // _SAMPLE + 1], x):
        medians = torch.where(some > 0, some, torch.nan).nanmedian(1, keepdim=True).values
        if not medians.isnan().any():
            break
    return medians


def _floored(curvatures: Tensor, slopes: Tensor) -> tuple[Tensor, bool]:
    """Positive masses for the cells, and whether many were raised.

    Where a loss is nearly straight, as Huber's is far out, Newton's step has no end. So a cell is
    given the curvature at which its slope would use up its share of the objective, though never
    more than its channel's typical one.
    """
    implied = _SLOPE_SHARE * slopes.square()
    typical = _typical(curvatures)
    typical = _filled(torch.where(typical > 0, typical, implied.mean(1, keepdim=True)))
    floor = torch.where(curvatures > 0, implied.clamp(_LIGHTEST * typical, typical), typical)
    raised = (implied > _BALANCED * curvatures).sum(1)
    return torch.maximum(curvatures, floor), bool((raised > _MANY_CELLS * floor.shape[1]).any())


def _balance(
    times: Times,
    slopes: Tensor,
    channels: Tensor,
    responses: list[Tensor],
    rng: np.random.Generator,
    *,
    to_the_end: bool,
) -> tuple[Tensor | None, Tensor, bool]:
    """Factors for the rows and channels that give every row of the Hessian about unit length.

    It is Ruiz's equilibration, with lengths from random probes. Rows that are even get None.
    Any `responses` that are at hand serve for the first round.
    """
    rows = None
    for _ in range(_ROUNDS):
        masses = channels if rows is None else rows * channels
        scale = _probe_scale(masses)
        responses = responses or [times(random_signs(slopes, rng) * scale) for _ in range(_PROBES)]
        lengths = torch.stack(responses).square().mean(0).sqrt() / scale
        responses = []
        lengths, guessed = _floored(lengths, slopes)
        before = channels
        channels = _typical(lengths if rows is None else lengths / rows)
        row_factors = (lengths / channels).mean(2, keepdim=True)
        change = row_factors if rows is None else row_factors / rows
        if _is_uneven(change):
            rows = row_factors
        elif not to_the_end or _spread(channels / before) < _BALANCED:
            if rows is not None:  # a row that unlucky probes made too light shortens every step
                rows = rows * (change / _typical(change)).clamp_min(1)
            break
    return rows, channels, guessed


def _is_uneven(rows: Tensor) -> bool:
    rows = rows / _typical(rows)
    light = (rows < _LIGHT_ROW).double().mean(1)
    return bool((rows > _HEAVY_ROW).any() or (light > _MANY_ROWS).any())


def _spread(x: Tensor) -> float:
    return float((x.amax((1, 2)) / x.amin((1, 2))).max())


def _channel_matrix(
    times: Times, slopes: Tensor, rows: Tensor | None, rng: np.random.Generator
) -> tuple[Tensor, bool]:
    """(items, p, p): the Hessian along nearly constant signals, for an average row of mass 1."""
    _, n, p = slopes.shape
    profile = 1 + _ROUGHNESS * random_signs(slopes[..., :1], rng)
    if rows is not None:
        profile = profile * rows.rsqrt()
        slopes = slopes * rows.rsqrt()
    basis = torch.eye(p, dtype=slopes.dtype, device=slopes.device)
    unit = profile.amax(1, keepdim=True)
    matrix = unit * torch.cat([profile.mT @ times(profile / unit * c) for c in basis], 1)
    matrix = (matrix + matrix.mT) / (2 * n * (1 + _ROUGHNESS**2))
    implied = slopes.mT @ slopes * (_SLOPES_SHARE / (n * p * p))  # as in `_floored`
    guessed = bool((_diagonal(implied) > _BALANCED * _diagonal(matrix)).any())
    return matrix + implied, guessed


def _diagonal(matrix: Tensor) -> Tensor:
    return matrix.diagonal(dim1=1, dim2=2)[:, None]


def _decomposed(matrix: Tensor, gradient: Tensor, *, least: float) -> tuple[Tensor, Tensor | None]:
    """Eigenvalues (items, 1, p) and eigenvectors, or the diagonal and None if that is as good."""
    diagonal = _filled(_diagonal(matrix).abs())
    roots = diagonal.sqrt()
    correlations = (matrix / roots / roots.mT).nan_to_num(0.0, 0.0, 0.0)
    _diagonal(correlations).fill_(1.0)
    values, vectors = torch.linalg.eigh(correlations)
    values = values.abs()[:, None]
    # A direction that the loss ignores, as it does the skew part of a symmetric matrix, must not
    # be made light: x would drift along it on rounding errors.
    slopes = torch.linalg.vector_norm(gradient / roots @ vectors, dim=1, keepdim=True)
    ignored = (values <= least) & (slopes <= least * slopes.amax(2, keepdim=True))
    values = torch.where(ignored, 1.0, values.clamp_min(least))
    if _spread(values) < _CORRELATED:
        return diagonal, None
    # Singular values keep their digits over twice as many decades as eigenvalues would.
    rotation, singular_values, _ = torch.linalg.svd(roots.mT * vectors * values.sqrt())
    smallest = least * diagonal.amin(2, keepdim=True)
    return torch.maximum(singular_values.square()[:, None], smallest), rotation
