"""Sums over the residuals that a segmentation leaves, from one pass over the run."""

import math
from typing import NamedTuple

import numpy as np

from .._utils.jit import entry, inline
from ._run import Run

_SAMPLE_ROWS = 2000  # enough for correlations


class Residuals(NamedTuple):
    """Totals per channel, each (p,), and a sample."""

    squares: np.ndarray
    degrees_of_freedom: np.ndarray
    squared_steps: np.ndarray  # between neighbours in one segment
    steps: np.ndarray  # how many of those there are
    sample: np.ndarray  # (rows, p): the residuals of evenly spaced rows


class _Line(NamedTuple):
    """The fit to one channel on one segment: level + slope * (t - centre)."""

    level: float
    slope: float
    centre: float
    parameters: int  # 0 without data, 1 if flat, 2 if sloped


def sum_residuals(run: Run, *, bounds: np.ndarray, sloped: np.ndarray) -> Residuals:
    """`sloped` says which segments are fitted by a line, and not by a level."""
    n, p = run.y.shape
    stride = max(n // _SAMPLE_ROWS, 1)
    residuals = Residuals(
        squares=np.zeros(p),
        degrees_of_freedom=np.zeros(p),
        squared_steps=np.zeros(p),
        steps=np.zeros(p),
        sample=np.zeros((math.ceil(n / stride), p)),
    )
    t = run.rows.astype(float)
    _accumulate(residuals, y=run.y, w=run.w, t=t, bounds=bounds, sloped=sloped, stride=stride)
    return residuals


@inline
def _fit_line(
    y: np.ndarray, w: np.ndarray, t: np.ndarray, start: int, stop: int, sloped: bool
) -> _Line:
    """Weighted least squares on rows start..stop - 1 of one channel."""
    mass = 0.0
    level = 0.0
    centre = 0.0
    for i in range(start, stop):
        mass += w[i]
        level += w[i] * y[i]
        centre += w[i] * t[i]
    if mass == 0.0:
        return _Line(level=0.0, slope=0.0, centre=0.0, parameters=0)
    level /= mass
    centre /= mass
    tilt = 0.0
    spread = 0.0
    if sloped:
        for i in range(start, stop):
            tilt += w[i] * (t[i] - centre) * (y[i] - level)
            spread += w[i] * (t[i] - centre) ** 2
    if spread > 0.0:
        return _Line(level=level, slope=tilt / spread, centre=centre, parameters=2)
    return _Line(level=level, slope=0.0, centre=centre, parameters=1)


@entry
def _accumulate(
    residuals: Residuals,
    y: np.ndarray,
    w: np.ndarray,
    t: np.ndarray,
    bounds: np.ndarray,
    sloped: np.ndarray,
    stride: int,
) -> None:
    for j in range(len(sloped)):
        start = bounds[j]
        stop = bounds[j + 1]
        for c in range(y.shape[1]):
            values = y[:, c]
            weights = w[:, min(c, w.shape[1] - 1)]
            line = _fit_line(values, weights, t, start=start, stop=stop, sloped=sloped[j])
            if line.parameters == 0:
                continue
            squares = 0.0
            squared_steps = 0.0
            seen = 0
            before = 0.0
            for i in range(start, stop):
                if weights[i] > 0.0:
                    error = values[i] - line.level - line.slope * (t[i] - line.centre)
                    residual = error * math.sqrt(weights[i])
                    squares += residual * residual
                    squared_steps += (residual - before) ** 2 if seen else 0.0
                    seen += 1
                    before = residual
                    if i % stride == 0:
                        residuals.sample[i // stride, c] = residual
            residuals.squares[c] += squares
            residuals.degrees_of_freedom[c] += seen - line.parameters
            residuals.squared_steps[c] += squared_steps
            residuals.steps[c] += seen - 1
