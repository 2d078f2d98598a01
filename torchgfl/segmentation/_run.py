"""One run of rows, made ready for the search: gaps closed, outliers removed, units taken out."""

import math
from typing import NamedTuple

import numpy as np
import torch

from .._problem import Problem, make_problem
from . import _noise, _partition

_LIGHTEST = 1e-6  # of the mean mass: prefix sums would lose a lighter row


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
    masses: np.ndarray  # (n,), of mean 1
    w: np.ndarray  # (n, p), or (n, 1) if no cell is missing: the masses, or 0 where missing
    rows: np.ndarray  # (n,): where each row was
    least_variance: np.ndarray  # (p,): any less is rounding

    def sums(self, min_length: int) -> _partition.Sums:
        return _partition.make_sums(self.y, self.w, self.rows.astype(float), min_length)

    def problem(self, weights: str) -> Problem:
        masses = None if (self.masses == 1).all() else torch.from_numpy(self.masses)
        return make_problem(torch.from_numpy(self.y), weights, sample_weights=masses)

    def bounds(self, *cuts: np.ndarray) -> np.ndarray:
        inside = np.concatenate([[0, len(self.y)], *cuts]).astype(np.int64)
        return np.unique(inside.clip(0, len(self.y)))


def prepare(values: np.ndarray, masses: np.ndarray, rule: Rule) -> Run:
    """From (n, p) values with NaN for missing, and masses that are 0 for a missing row."""
    missing = np.isnan(values)
    holes = missing.any()
    rows = np.flatnonzero((masses > 0) & ~missing.all(1) if holes else masses > 0)
    if len(rows) < len(values):
        values, missing, masses = values[rows], missing[rows], masses[rows]
    if len(rows):
        masses = masses / masses.max()
        masses = np.maximum(masses / masses.mean(), _LIGHTEST)
    y = np.empty(values.shape)
    found: list[tuple[int, float, float]] = []
    for c in range(values.shape[1] if len(rows) else 0):
        present = ~missing[:, c] if holes else slice(None)
        channel = _standardise(values[:, c][present], masses[present], rule)
        if channel is not None:
            fill = (np.cumsum(present) - 1).clip(0) if holes else slice(None)  # type: ignore[arg-type]
            y[:, len(found)] = channel[0][fill]
            found.append((c, *channel[1:]))
    if not found:
        return Run(np.zeros((len(rows), 1)), masses, masses[:, None], rows, np.zeros(1))
    kept, log_scales, spreads = map(np.array, zip(*found, strict=True))
    y = np.ascontiguousarray(y[:, : len(found)])
    if not rule.standardize:
        relative = np.exp(log_scales - log_scales.max())
        relative /= np.sqrt(np.mean(relative**2))
        y, spreads = y * relative, np.full(len(found), (spreads * relative).max())
    w = (
        np.ascontiguousarray(~missing[:, kept] * masses[:, None])
        if holes and missing[:, kept].any()
        else masses[:, None]
    )
    return Run(y, masses, w, rows, (spreads * _noise.resolution(len(rows))) ** 2)


def _standardise(
    values: np.ndarray, masses: np.ndarray, rule: Rule
) -> tuple[np.ndarray, float, float] | None:
    """A channel in units of its noise, the log of that unit, and its range. None if it is flat."""
    unit = np.abs(values).max(initial=0.0)
    if unit == 0:
        return None
    values = values / unit
    scale = _noise.noise_scale(values, masses)
    if rule.select == "auto" and rule.exactly is None:
        values = _noise.without_outliers(values, masses, scale)
    spread = values.max() - values.min()
    if spread == 0:
        return None
    scale = max(scale, spread * _noise.resolution(len(values)))
    return (values - values.mean()) / scale, math.log(scale) + math.log(unit), spread / scale
