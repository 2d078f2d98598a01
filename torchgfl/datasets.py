"""Seeded test signals with known change-points."""

from collections.abc import Sequence

import numpy as np
import torch
from torch import Tensor

from ._utils.checks import count, floating_dtype, non_negative

__all__ = ["piecewise_constant"]

_DEFAULT_CHANGE_POINTS = 5


def piecewise_constant(
    n: int,
    p: int,
    n_change_points: int | None = None,
    *,
    change_points: Sequence[int] | None = None,
    noise: float = 1.0,
    min_length: int = 1,
    seed: int = 0,
    dtype: torch.dtype | None = None,
) -> tuple[Tensor, Tensor, list[int]]:
    """Draw p channels that share their change-points: standard normal levels, plus normal noise.

    Args:
        n: The number of positions.
        p: The number of channels.
        n_change_points: How many to place at random. The default is 5, or as many as fit.
        change_points: Their positions, in place of a count.
        noise: The standard deviation of the noise.
        min_length: The shortest segment between random change-points.
        seed: The same seed gives the same signal. No global generator is used.
        dtype: The floating-point type of the signals. By default it is torch's.

    Returns:
        The noisy `(n, p)` signal, the clean one, and the sorted change-points.

    Examples:
        >>> import torchgfl
        >>> y, clean, change_points = torchgfl.datasets.piecewise_constant(100, 4, 2)
        >>> y.shape, len(change_points)
        (torch.Size([100, 4]), 2)
    """
    n = count(n, "n", least=1)
    p = count(p, "p", least=1)
    min_length = count(min_length, "min_length", least=1)
    dtype = floating_dtype(dtype)
    rng = np.random.default_rng(seed)
    if change_points is None:
        k = _checked_count(n_change_points, n=n, min_length=min_length)
        cuts = _random_change_points(rng, n=n, k=k, min_length=min_length)
    elif n_change_points is None:
        cuts = _checked_change_points(change_points, n=n)
    else:
        raise ValueError("give n_change_points or change_points, not both")
    levels = rng.normal(size=(len(cuts) + 1, p))
    clean = levels.repeat(np.diff([0, *cuts, n]), axis=0)
    noisy = clean + non_negative(noise, "noise") * rng.normal(size=(n, p))
    return torch.from_numpy(noisy).to(dtype), torch.from_numpy(clean).to(dtype), cuts


def _checked_count(n_change_points: int | None, *, n: int, min_length: int) -> int:
    most = max(n // min_length - 1, 0)
    if n_change_points is None:
        return min(_DEFAULT_CHANGE_POINTS, most)
    k = count(n_change_points, "n_change_points", least=0)
    if k > most:
        raise ValueError(
            f"n_change_points must be at most {most} for n={n} and min_length={min_length}, got {k}"
        )
    return k


def _random_change_points(
    rng: np.random.Generator, *, n: int, k: int, min_length: int
) -> list[int]:
    """Uniform over the placements that leave every segment `min_length` rows."""
    slack = max(n - (k + 1) * min_length, 0)
    free = np.sort(rng.choice(slack + k, size=k, replace=False))
    return (free + np.arange(1, k + 1) * (min_length - 1) + 1).tolist()


def _checked_change_points(change_points: Sequence[int], *, n: int) -> list[int]:
    cuts = sorted(count(c, "change_points", least=1) for c in np.ravel(change_points).tolist())
    if len(set(cuts)) < len(cuts) or any(c >= n for c in cuts):
        raise ValueError(f"change_points must be distinct and below n={n}, got {cuts}")
    return cuts
