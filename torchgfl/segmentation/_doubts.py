"""Warnings for data that can be read in two ways. Each names the reading taken, and the remedy."""

import warnings

import numpy as np

from ._auto import Doubts
from ._table import Table

_WIDE = 4  # channels for each row
_FEW_ROWS = 6  # too few for a series, beside that many channels
_LEAST_CHANNELS = 12
_SMOOTHER = 1.5  # times the squared differences along the rows, for those down the columns
_LEAST_COURSE = 50  # channels
_STEADY = 0.8  # squared differences over the variance, where unrelated values have 2
_SAMPLE_SIDE = 200
_NAMED = 3  # channels in a message


def check_orientation(table: Table) -> None:
    n, p = table.values.shape[-2:]
    if p < max(_WIDE * n, _LEAST_CHANNELS) or table.values.size == 0:
        return
    sample = table.values.reshape(-1, n, p)[0, :_SAMPLE_SIDE, : _SAMPLE_SIDE**2].astype(np.float64)
    if n < _FEW_ROWS or _is_smoother_across(sample) or _has_a_shared_course(sample):
        _warn(
            f"y has {n} row{'s' * (n > 1)} and {p} channels, and may be on its side. Change-points "
            "are looked for down the rows: transpose y if its positions run along them."
        )


def _is_smoother_across(sample: np.ndarray) -> bool:
    """Whether neighbouring channels are more alike than neighbouring rows."""
    with np.errstate(all="ignore"):
        down, across = (np.abs(np.diff(sample, axis=axis)) for axis in (0, 1))
        down, across = (sizes[~np.isnan(sizes)] for sizes in (down, across))
        if not (down.size and across.size):
            return False
        return bool(np.median(down) > _SMOOTHER**0.5 * np.median(across))


def _has_a_shared_course(sample: np.ndarray) -> bool:
    """Whether the channels' means, in order, look like a signal."""
    known = ~np.isnan(sample)
    with np.errstate(all="ignore"):
        means = (np.where(known, sample, 0).sum(0) / known.sum(0))[known.any(0)]
        if len(means) < _LEAST_COURSE:
            return False
        return bool(np.mean(np.diff(means) ** 2) < _STEADY * means.var())


def report(doubts: Doubts, table: Table) -> None:
    if doubts.held:
        _warn(
            f"{_naming(doubts.held, table)} changes only at a regular pace, so its repeats were "
            "taken for held readings, as after forward filling. Put NaN for them to say so. If "
            "each new value is a change, pass n_change_points."
        )
    if doubts.steps:
        _warn(
            f"{_naming(list(doubts.steps), table)} holds each value exactly for some rows, so new "
            "values were taken for changes. If the repeats are held readings, as after forward "
            "filling, put NaN for them."
        )
    if doubts.periods:
        _warn(
            f"{_naming(list(doubts.periods), table)} steps in a pattern that repeats every "
            f"{next(iter(doubts.periods.values()))} rows, and those steps were taken for changes. "
            "To see through the pattern, subtract the mean of each phase first."
        )


def _naming(channels: list[int], table: Table) -> str:
    if table.one_channel:
        return "y"
    names = table.channel_names()
    distinct = sorted(set(channels))
    listed = ", ".join(repr(names[c]) for c in distinct[:_NAMED])
    if len(distinct) == 1:
        return f"channel {listed}"
    if len(distinct) > _NAMED:
        listed += f" and {len(distinct) - _NAMED} more"
    return f"each of the channels {listed}"


def _warn(message: str) -> None:
    warnings.warn(f"torchgfl: {message}", stacklevel=4)
