"""Seeded test signals with known change-points."""

from collections.abc import Sequence

import numpy as np
import torch
from torch import Tensor

from ._utils.checks import count, non_negative

__all__ = ["piecewise_constant"]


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
        n: Positions.
        p: Channels.
        n_change_points: How many to place at random. The default is 5, or as many as fit.
        change_points: Their positions, in place of a count.
        noise: The standard deviation of the noise.
        min_length: The shortest segment between random change-points.
        seed: The same seed gives the same signal. No global generator is used.
        dtype: torch's default if not given.

    Returns:
        The noisy `(n, p)` signal, the clean one, and the sorted change-points.
    """
    n = count(n, "n", least=1)
    p = count(p, "p", least=1)
    min_length = count(min_length, "min_length", least=1)
    dtype = dtype or torch.get_default_dtype()
    if not dtype.is_floating_point:
        raise TypeError(f"dtype must be a floating-point type, got {dtype}")
    rng = np.random.default_rng(seed)
    if change_points is None:
        most = max(n // min_length - 1, 0)
        k = (
            min(5, most)
            if n_change_points is None
            else count(n_change_points, "n_change_points", least=0)
        )
        if k > most:
            raise ValueError(
                f"n_change_points must be at most {most} for n={n} and min_length={min_length}, "
                f"got {k}"
            )
        slack = max(n - (k + 1) * min_length, 0)
        free = np.sort(rng.choice(slack + k, k, replace=False))
        cuts = (free + np.arange(1, k + 1) * (min_length - 1) + 1).tolist()
    else:
        if n_change_points is not None:
            raise ValueError("give n_change_points or change_points, not both")
        cuts = sorted(count(c, "change_points", least=1) for c in np.ravel(change_points).tolist())
        if len(set(cuts)) < len(cuts) or any(c >= n for c in cuts):
            raise ValueError(f"change_points must be distinct and below n={n}, got {cuts}")
    clean = rng.normal(size=(len(cuts) + 1, p)).repeat(np.diff([0, *cuts, n]), axis=0)
    noisy = clean + non_negative(noise, "noise") * rng.normal(size=(n, p))
    return torch.from_numpy(noisy).to(dtype), torch.from_numpy(clean).to(dtype), cuts
