"""One run of rows, made ready for the search: gaps closed, outliers removed, units taken out."""

from collections.abc import Iterable, Iterator
from typing import NamedTuple

import numpy as np
import torch

from .._core.problem import Problem, make_problem
from ._channel import Channel, standardise
from ._sums import Sums, make_sums

_MASS_RANGE = 1e4  # either side of the median: beyond it, prefix sums would lose the light rows


class Rule(NamedTuple):
    """The options of `segment`. Pickles name this class by its module, and hold its fields."""

    exactly: int | None  # n_change_points
    most: int | None  # max_change_points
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

    def sums(self, *, min_length: int) -> Sums:
        return make_sums(self.y, w=self.w, t=self.rows.astype(float), min_length=min_length)

    def sum_of_squares(self) -> float:
        """The score of a partition that leaves no error."""
        return float((self.w * self.y**2).sum())

    def problem(self, *, weights: str) -> Problem:
        masses = None
        if (self.masses != 1).any():
            masses = torch.from_numpy(self.masses)
        return make_problem(torch.from_numpy(self.y), weights=weights, sample_weights=masses)

    def bounds(self, *cuts: np.ndarray) -> np.ndarray:
        """The sorted union of some positions and the two ends."""
        inside = np.concatenate([[0, len(self.y)], *cuts]).astype(np.int64)
        return np.unique(inside.clip(0, len(self.y)))


def prepare(values: np.ndarray, *, masses: np.ndarray, rule: Rule) -> Run:
    """From (n, p) values with NaN for missing, and masses that are 0 for a missing row."""
    missing = np.isnan(values)
    rows = _rows_with_data(missing, masses)
    if len(rows) < len(values):
        values = values[rows]
        missing = missing[rows]
        masses = masses[rows]
    if len(rows):
        masses = (masses / np.median(masses)).clip(1 / _MASS_RANGE, _MASS_RANGE)
    robust = rule.select == "auto" and rule.exactly is None
    channels = _varying_channels(values, missing=missing, masses=masses, rows=rows, robust=robust)
    run, log_units = _stack(channels, masses=masses, rows=rows, p=values.shape[1])
    if rule.standardize or len(log_units) == 0:
        return run
    return _in_one_unit(run, log_units)


def _rows_with_data(missing: np.ndarray, masses: np.ndarray) -> np.ndarray:
    present = masses > 0
    if missing.any():
        present &= ~missing.all(1)
    return np.flatnonzero(present)


def _varying_channels(
    values: np.ndarray, *, missing: np.ndarray, masses: np.ndarray, rows: np.ndarray, robust: bool
) -> Iterator[Channel]:
    """Each with a value for every row. One at a time, so that the data are not held twice."""
    any_missing = missing.any()
    for c in range(values.shape[1]):
        if any_missing and missing[:, c].any():
            present = ~missing[:, c]
            channel = standardise(
                values[:, c][present], masses=masses[present], rows=rows[present], robust=robust
            )
            if channel is not None:
                yield _with_gaps_filled(channel, present=present, masses=masses)
        else:
            channel = standardise(values[:, c], masses=masses, rows=rows, robust=robust)
            if channel is not None:
                yield channel


def _with_gaps_filled(channel: Channel, *, present: np.ndarray, masses: np.ndarray) -> Channel:
    """A missing cell gets weight 0, and the value before it, or else the first."""
    weights = np.zeros(len(present))
    if channel.weights is None:
        weights[present] = masses[present]
    else:
        weights[present] = channel.weights
    latest = (present.cumsum() - 1).clip(0)
    return channel._replace(values=channel.values[latest], weights=weights)


def _stack(
    channels: Iterable[Channel], *, masses: np.ndarray, rows: np.ndarray, p: int
) -> tuple[Run, np.ndarray]:
    """A run of up to p channels, and the log of each one's unit. With none, it has one of zeros."""
    y = np.empty((len(rows), p))
    w = masses[:, None]
    log_units = np.empty(p)
    least_variance = np.empty(p)
    kept = 0
    for channel in channels:
        y[:, kept] = channel.values
        if channel.weights is not None:
            if w.shape[1] == 1:
                w = np.repeat(w, p, axis=1)
            w[:, kept] = channel.weights
        log_units[kept] = channel.log_unit
        least_variance[kept] = channel.least_variance
        kept += 1
    if kept == 0:
        y = np.zeros((len(rows), 1))
        least_variance = np.zeros(1)
    else:
        y = np.ascontiguousarray(y[:, :kept])
        w = np.ascontiguousarray(w[:, :kept])
        least_variance = least_variance[:kept]
    run = Run(y=y, masses=masses, w=w, rows=rows, least_variance=least_variance)
    return run, log_units[:kept]


def _in_one_unit(run: Run, log_units: np.ndarray) -> Run:
    """Give the channels back their relative sizes, with a mean noise variance of 1."""
    relative = np.exp(log_units - log_units.max())
    relative /= np.sqrt(np.mean(relative**2))
    least_variance = np.full(len(relative), np.mean(run.least_variance * relative**2))
    return run._replace(y=run.y * relative, least_variance=least_variance)
