"""One run of rows, made ready for the search: gaps closed, outliers removed, units taken out."""

from typing import NamedTuple

import numpy as np
import torch

from .._core.problem import Problem, make_problem
from . import _partition
from ._channel import standardise

_MASS_RANGE = 1e4  # either side of the median: beyond it, prefix sums would lose the light rows


class Rule(NamedTuple):
    """The options of `segment`."""

    exactly: int | None
    most: int | None
    min_length: int
    method: str
    select: str
    standardize: bool


class Run(NamedTuple):
    """The rows that hold data, and the channels that vary, in units of their noise."""

    y: np.ndarray  # (n, p), with each missing cell filled from a neighbour
    masses: np.ndarray  # (n,), of median 1
    w: np.ndarray  # (n, p) or (n, 1): the masses, less where noisier, and 0 where missing
    rows: np.ndarray  # (n,): where each row was
    least_variance: np.ndarray  # (p,): the least that a fit of the noise may find

    def sums(self, min_length: int) -> _partition.Sums:
        return _partition.make_sums(self.y, self.w, self.rows.astype(float), min_length)

    def sum_of_squares(self) -> float:
        """The score of a partition that leaves no error."""
        return float((self.w * self.y**2).sum())

    def problem(self, weights: str) -> Problem:
        masses = None if (self.masses == 1).all() else torch.from_numpy(self.masses)
        return make_problem(torch.from_numpy(self.y), weights=weights, sample_weights=masses)

    def bounds(self, *cuts: np.ndarray) -> np.ndarray:
        inside = np.concatenate([[0, len(self.y)], *cuts]).astype(np.int64)
        return np.unique(inside.clip(0, len(self.y)))


def prepare(values: np.ndarray, masses: np.ndarray, rule: Rule) -> Run:
    """From (n, p) values with NaN for missing, and masses that are 0 for a missing row."""
    missing = np.isnan(values)
    holes = missing.any()
    rows = np.flatnonzero((masses > 0) & ~missing.all(1) if holes else masses > 0)
    if len(rows) < len(values):
        values = values[rows]
        missing = missing[rows]
        masses = masses[rows]
    if len(rows):
        masses = (masses / np.median(masses)).clip(1 / _MASS_RANGE, _MASS_RANGE)
    robust = rule.select == "auto" and rule.exactly is None
    kept = 0
    p = values.shape[1]
    y = np.empty(values.shape)
    w = masses[:, None]
    log_units = np.empty(p)
    least = np.empty(p)
    for c in range(p):
        gaps = holes and missing[:, c].any()
        present = ~missing[:, c] if gaps else slice(None)
        channel = standardise(values[:, c][present], masses[present], rows[present], robust)
        if channel is None:
            continue
        y[:, kept] = (
            channel.values[((~missing[:, c]).cumsum() - 1).clip(0)] if gaps else channel.values
        )
        if gaps or channel.calm is not None:
            w = w if w.shape[1] > 1 else np.repeat(w, p, axis=1)
            w[:, kept] = 0
            w[present, kept] = masses[present] * (1 if channel.calm is None else channel.calm)
        log_units[kept] = channel.log_unit
        least[kept] = channel.least_variance
        kept = kept + 1
    if not kept:
        return Run(np.zeros((len(rows), 1)), masses, masses[:, None], rows, np.zeros(1))
    y = np.ascontiguousarray(y[:, :kept])
    w = np.ascontiguousarray(w[:, :kept])
    least = least[:kept]
    if not rule.standardize:
        relative = np.exp(log_units[:kept] - log_units[:kept].max())
        relative /= np.sqrt(np.mean(relative**2))
        y = y * relative
        least = np.full(kept, np.mean(least * relative**2))
    return Run(y, masses, w, rows, least)
