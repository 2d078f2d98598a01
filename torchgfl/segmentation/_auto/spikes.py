"""The size of a channel's noise along its length, from its spikes, which no change can make."""

import math
from typing import NamedTuple

import numpy as np

from ..._utils.jit import entry

# Of the squared spikes of standard normal noise.
_NORMAL_MEAN = 0.783
_NORMAL_LUMPINESS = 5.0  # their mean square over their squared mean
_LUMPINESS_ERROR = 30.0  # over the root of the number of rows

_SKEW_WEIGHT = 2.0  # spikes that all point one way add up more often
_LEAST_TURNS = 0.3  # spikes for each row that differs from the one before

_BLOCK = 32  # rows
# Loud stretches: a block of so many blocks whose noise has this many times the usual variance.
_LOUD_BLOCK = 4.5
_MANY_BLOCKS = 300  # among more, chance gives louder ones
_LOUD_STRETCHES = {1: _LOUD_BLOCK, 3: 2.7, 9: 1.9, 27: 1.5}
_QUIET_BLOCKS = 3  # in a row, which set the usual noise if the rest are much louder
_MUCH_LOUDER = 16.0
_HUGE = 30.0  # times the usual squared spike
_CROWD = 9  # rows, of which three with huge spikes are a loud stretch and not outliers
_WIDEST_RANGE = 1e-8  # of the variances along a channel
_QUIETEST_IDLE = 1e-2  # of the mean variance, for rows that all tie


class Level(NamedTuple):
    variance: float  # of the quiet rows, were the noise white
    typical_spike: float  # of the rows that have one
    loudness: np.ndarray | None  # each row's variance over `variance`, if some are above 1


def noise_level(squares: np.ndarray) -> Level:
    """From the squared spikes of values whose noise is of a size near 1."""
    sample = squares[:: len(squares) // 1000 | 1]
    if np.count_nonzero(sample) < 100:
        sample = squares
    spikes = sample[sample > 0]
    if len(spikes) == 0:
        return Level(variance=0.0, typical_spike=0.0, loudness=None)
    typical = _middle(spikes)
    ordinary = squares
    if squares.max() >= _HUGE * 2 * typical:
        ordinary = np.where(squares < _HUGE * 2 * _typical_nearby(squares, typical), squares, 0)
    blocks = _block_means(ordinary)
    usual = _quiet_level(blocks)
    local = _crowded(squares, _HUGE * usual)
    if usual == 0:  # most rows tie, and the rest are rare events or busy spells
        usual = max(ordinary[local == 0].sum(), _QUIETEST_IDLE * ordinary.sum()) / len(squares)
    _add_loud_stretches(local, blocks, usual=usual)
    loudness = None
    if local.max() > usual:
        usual = max(usual, _WIDEST_RANGE * local.max())
        loudness = np.maximum(local / usual, 1)
    return Level(variance=usual / _NORMAL_MEAN, typical_spike=typical**0.5, loudness=loudness)


def spike_kurtosis(values: np.ndarray, squares: np.ndarray, *, largest: float) -> float:
    """The excess kurtosis that the spikes leave no doubt of. Each counts up to `largest`."""
    spikes, moving, total, upward, fourths = _spike_sums(values, squares, largest**2)
    if spikes <= _LEAST_TURNS * moving:  # slopes hide the small ones
        return 0.0
    by_chance = _NORMAL_LUMPINESS + _LUMPINESS_ERROR / len(values) ** 0.5
    one_sided = (2 * upward / total - 1) ** 2
    excess = max(len(values) * fourths / total**2 - by_chance, 0)
    return excess * (1 + _SKEW_WEIGHT * one_sided)


@entry
def _spike_sums(
    values: np.ndarray, squares: np.ndarray, cap: float
) -> tuple[int, int, float, float, float]:
    """Counts of spikes and of moves. Sums of the squares over `cap`: all, upward, and squared."""
    unit = 1 / cap
    spikes = moving = 0
    total = upward = fourths = 0.0
    for i in range(1, len(values)):
        square = min(squares[i] * unit, 1.0)
        spikes += square > 0
        moving += values[i] != values[i - 1]
        total += square
        upward += square * (values[i] > values[i - 1])
        fourths += square * square
    return spikes, moving, total, upward, fourths


def _middle(values: np.ndarray) -> float:
    middle = (len(values) - 1) // 2
    return float(np.partition(values, middle)[middle])


def _quiet_level(blocks: np.ndarray) -> float:
    """The middle block's noise, or that of the quiet stretches if most blocks are much louder."""
    usual = _middle(blocks)
    if len(blocks) < _QUIET_BLOCKS or blocks.min() * _MUCH_LOUDER >= usual:
        return usual
    stretches = np.lib.stride_tricks.sliding_window_view(blocks, _QUIET_BLOCKS)
    quiet = (stretches.min(1) > 0) & (stretches.max(1) * _MUCH_LOUDER < usual)
    return _middle(stretches[quiet].ravel()) if quiet.any() else usual


def _typical_nearby(squares: np.ndarray, least: float) -> np.ndarray:
    """For each row, the middle spike of the loudest block at or beside it."""
    count = len(squares) // _BLOCK
    if count == 0:
        return np.full(len(squares), least)
    rank = 2 * _BLOCK // 3  # a third of the rows have no spike
    middles = np.partition(squares[: count * _BLOCK].reshape(count, _BLOCK), rank)[:, rank]
    padded = np.r_[least, np.maximum(middles, least), least]
    nearby = np.maximum(padded[1:-1], np.maximum(padded[:-2], padded[2:]))
    return nearby.repeat(np.diff(np.arange(count) * _BLOCK, append=len(squares)))


@entry
def _block_means(values: np.ndarray) -> np.ndarray:
    """The last block takes the remainder too."""
    means = np.empty(max(len(values) // _BLOCK, 1))
    for block in range(len(means)):
        stop = len(values) if block == len(means) - 1 else (block + 1) * _BLOCK
        total = 0.0
        for i in range(block * _BLOCK, stop):
            total += values[i]
        means[block] = total / (stop - block * _BLOCK)
    return means


def _add_loud_stretches(local: np.ndarray, blocks: np.ndarray, *, usual: float) -> None:
    """If some stretch is clearly loud, raise `local` wherever the noise seems above the usual."""
    sizes = [size for size in _LOUD_STRETCHES if len(blocks) > size]
    if not any(_is_uneven(blocks, size, _LOUD_STRETCHES[size], usual) for size in sizes):
        return
    means = {size: _means_around(blocks, size) for size in sizes}
    loud = np.zeros(len(blocks))
    for size, mean in means.items():
        loud = np.maximum(loud, np.where(mean > _LOUD_STRETCHES[size] ** 0.5 * usual, mean, 0))
    if _QUIET_BLOCKS in means:  # a long window must not make a clearly quiet stretch loud
        nearby = np.maximum(blocks, means[_QUIET_BLOCKS])
        loud = np.where((nearby > 0) & (nearby * _LOUD_BLOCK < loud), nearby, loud)
    padded = np.r_[0, loud, 0]
    loud = np.maximum(loud, np.maximum(padded[:-2], padded[2:]))  # a stretch may end within a block
    np.maximum(local, loud[np.minimum(np.arange(len(local)) // _BLOCK, len(loud) - 1)], out=local)


@entry
def _is_uneven(blocks: np.ndarray, size: int, ratio: float, usual: float) -> bool:
    ratio **= max(math.log(len(blocks)) / math.log(_MANY_BLOCKS), 1.0) ** 0.5
    loudest = 0.0
    for mean in _means_around(blocks, size):
        loudest = max(loudest, mean)
        if size > 1:  # a quiet stretch says as much as a loud one
            usual = min(usual, ratio * mean)
    return loudest > ratio * usual


@entry
def _means_around(blocks: np.ndarray, size: int) -> np.ndarray:
    """Of `size` blocks, centred on each. One loud block does not make its neighbours loud."""
    count = len(blocks)
    if size == 1:
        return blocks
    capped = np.empty(count)
    for i in range(count):
        beside = max(blocks[i + 2 - count], blocks[i - 2])  # a negative index wraps round
        capped[i] = min(blocks[i], _LOUD_BLOCK * beside)
    means = np.zeros(count)
    for i in range(count):
        first = min(max(i - size // 2, 0), count - size)
        total = 0.0
        for j in range(first, first + size):
            total += capped[j]
        means[i] = total / size
    return means


@entry
def _crowded(squares: np.ndarray, huge: float) -> np.ndarray:
    """Where three spikes above `huge` come close together, their mean in and around them."""
    local = np.zeros(len(squares))
    first = second = -_CROWD
    for third in range(len(squares)):
        if squares[third] > huge:
            if third - first < _CROWD:
                a, b, c = squares[first], squares[second], squares[third]
                middle = max(min(a, b), min(max(a, b), c))
                mean = min(a + b + c, 10 * middle) / (third - first + 1)
                margin = _CROWD // 2
                for i in range(max(first - margin, 0), min(third + margin + 1, len(local))):
                    local[i] = max(local[i], mean)
            first = second
            second = third
    return local
