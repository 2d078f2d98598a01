"""Noise that channels share, such as probe effects. Each shared direction becomes a column.

It is taken out of the channels, so that it neither hides a change in a few of them nor counts once
for each. Together the columns still hold all of the signal.
"""

import math
from typing import NamedTuple

import numpy as np

_CLIP = 3.0  # standard deviations, beyond which a difference may be a step
_MOST_FACTORS = 12
_INDEPENDENT_SHARE = 2 / 3  # of the differences between neighbouring rows
_EDGE_MARGIN = 1.1
_LOUD = 1.5  # times a channel's variance
_SMALL_LOADING = 0.3  # of an even one
_CHANCE_ERRORS = 4
_LEAST_SHARE = 1e-6


class Factors(NamedTuple):
    loadings: np.ndarray  # (p, k), orthonormal
    variances: np.ndarray  # (p + k,): of each column, where each channel had 1
    shares: np.ndarray  # (p + k,): of a degree of freedom. They sum to p.
    overlap: float  # the sum of the squared correlations that are left, less what chance gives

    def columns(self, values: np.ndarray) -> np.ndarray:
        """(rows, p + k), from the channels' (rows, p)."""
        if self.loadings.size == 0:
            return values
        scores = values @ self.loadings
        return np.hstack([values - scores @ self.loadings.T, scores])

    def mixed(self, per_channel: np.ndarray) -> np.ndarray:
        """(..., p + k): a factor gets the mean of its channels' values."""
        return np.concatenate([per_channel, per_channel @ self.loadings**2], axis=-1)


def find_factors(samples: list[np.ndarray], *, p: int) -> Factors:
    """From (rows, p) differences in units of the noise: of single rows, then of longer windows."""
    factors = Factors(np.empty((p, 0)), variances=np.ones(p), shares=np.ones(p), overlap=0.0)
    units = [_unit_columns(sample) for sample in samples]
    for sample in units:
        more = _loud_directions(factors.columns(sample)[:, :p])
        if more.size:
            loadings = np.hstack([factors.loadings, more])[:, : min(_MOST_FACTORS, p - 1)]
            factors = factors._replace(loadings=np.linalg.qr(loadings)[0])
    k = factors.loadings.shape[1]
    if k:
        leverage = np.square(factors.loadings).sum(1)
        factors = factors._replace(
            variances=np.maximum(np.square(factors.columns(units[0])).sum(0), _LEAST_SHARE),
            shares=np.r_[np.maximum(1 - leverage, 0), np.ones(k)],
        )
    overlaps = [_overlap(factors.columns(sample)[:, :p], dimensions=p - k) for sample in units]
    return factors._replace(overlap=max([0.0, *overlaps]))


def _overlap(sample: np.ndarray, *, dimensions: int) -> float:
    gram = _smaller_gram(sample)
    if not gram.any():
        return 0.0
    squares = np.square(gram).sum() * (dimensions / gram.trace()) ** 2
    chance = dimensions * (dimensions - 1) / (_INDEPENDENT_SHARE * len(sample))
    return float(squares - dimensions - chance * (1 + _CHANCE_ERRORS / dimensions))


def _smaller_gram(sample: np.ndarray) -> np.ndarray:
    """Both have the same eigenvalues, but for zeros."""
    if sample.shape[1] > sample.shape[0]:
        return sample @ sample.T
    return sample.T @ sample


def _unit_columns(sample: np.ndarray) -> np.ndarray:
    """Centred and of length 1, or 0."""
    clipped = sample.clip(-_CLIP, _CLIP)
    clipped -= clipped.mean(0)
    lengths = np.linalg.norm(clipped, axis=0)
    return clipped / np.where(lengths > 0, lengths, 1)


def _loud_directions(sample: np.ndarray) -> np.ndarray:
    """(p, k): the eigenvectors beyond the edge that chance reaches (Marchenko & Pastur 1967)."""
    rows, p = sample.shape
    eigenvalues, vectors = np.linalg.eigh(_smaller_gram(sample))
    edge = _EDGE_MARGIN * (1 + math.sqrt(p / (_INDEPENDENT_SHARE * rows))) ** 2
    loud = np.flatnonzero(eigenvalues > max(edge, _LOUD))[::-1][: rows // 4]
    vectors = vectors[:, loud]
    if p > rows:
        vectors = sample.T @ vectors / np.sqrt(eigenvalues[loud])
    # A steady channel would take in the drift of the others, through even a small loading.
    vectors[vectors**2 < _SMALL_LOADING**2 / p] = 0
    return vectors
