"""Readings that repeat the one before because no new one came, as after forward filling."""

from typing import NamedTuple

import numpy as np

_LEAST_HOLDS = 15  # fewer stretches of one value are steps without noise
_REGULAR_SHARE = 0.9  # of the stretches, whose lengths are multiples of the shortest usual one
_LEAST_DOUBTFUL = 10  # and from this many, they may be held readings too
_UNEVEN_PACE = 1.2  # the longest hold over the shortest, as with months of days
_LEAST_VALUES = 5  # a channel that switches between fewer is a state, and not a reading
_UNIQUE_SHARE = 0.5  # of the stretches, whose value comes in no other
_SINGLE_SHARE = 0.2  # of the stretches, which are one row long
_STUCK = 10  # times the usual length of a hold: a longer one is a level of its own


class Holds(NamedTuple):
    repeats: np.ndarray | None  # the rows that add nothing, if there are any
    doubtful: bool  # the channel could be held readings, or steps without noise
    stretches: int = 0  # of one value


_NONE = Holds(repeats=None, doubtful=False)


def find_holds(values: np.ndarray) -> Holds:
    """Ties count as held if they come at a regular pace, or if chance could not make them."""
    ties = values[1:] == values[:-1]
    if np.count_nonzero(ties) < _LEAST_HOLDS:
        return _NONE
    starts = np.flatnonzero(np.r_[True, ~ties])
    lengths = np.diff(starts, append=len(values))
    _, kinds, counts = np.unique(values[starts], return_inverse=True, return_counts=True)
    holds = np.count_nonzero(lengths > 1)
    if holds < _LEAST_DOUBTFUL or len(counts) < _LEAST_VALUES:
        return _NONE
    steps = Holds(repeats=None, doubtful=True, stretches=len(starts))
    mostly_long = np.mean(lengths == 1) < _SINGLE_SHARE
    if holds < _LEAST_HOLDS:
        return steps if mostly_long else _NONE
    ages = np.arange(len(values)) - starts.repeat(lengths)
    if pace := _regular_pace(lengths):
        return Holds(repeats=ages % pace > 0, doubtful=True)
    if mostly_long:
        return steps
    unique = counts[kinds] == 1
    if unique.mean() < _UNIQUE_SHARE:
        return _NONE
    held = unique & (lengths <= _STUCK * np.median(lengths[lengths > 1]))
    return Holds(repeats=(ages > 0) & held.repeat(lengths), doubtful=False)


def _regular_pace(lengths: np.ndarray) -> int:
    """The most rows from one reading to the next, or 0 if they come at no regular pace."""
    usual = int(np.bincount(lengths).argmax())
    if usual == 1:
        return 0
    if np.mean(lengths % usual == 0) > _REGULAR_SHARE:
        return usual
    near = (lengths * _UNEVEN_PACE > usual) & (lengths < usual * _UNEVEN_PACE)
    return int(lengths[near].max()) if near.mean() > _REGULAR_SHARE else 0
