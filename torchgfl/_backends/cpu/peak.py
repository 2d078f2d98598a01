"""The edge at which the first change-point enters, which gives `lambda_max`."""

import math

import numpy as np

from ..._utils.jit import entry
from .item import Batch, length_of
from .pointers import signal_at
from .relative import locate_peak, measure_peak
from .solver import prepare_item
from .workspace import Space, carve


@entry
def find_peaks(batch: Batch, peaks: np.ndarray, space: Space, first: int, last: int) -> int:
    """Fill zeroed rows of `peaks` with the position, then V / n there. A bad item's V is NaN."""
    work = carve(space)
    for b in range(first, last):
        n = length_of(batch, b)
        if not 0 < n <= batch.y.n:
            continue
        item, energy = prepare_item(batch, b, work, summarised=False)
        if not energy < math.inf:
            peaks[b, 1] = math.nan
            continue
        lo, t, hi = locate_peak(item, work, energy)
        if t:
            peaks[b, 0] = t
            measure_peak(item, work, lo, t, hi)
            V = signal_at(np.int64(peaks.ctypes.data) + b * peaks.strides[0] + 8, batch.y.p, 8)
            for c in range(item.groups):
                V[0, c] = work.chain.a[0, c] * (1.0 / n / item.scale)
    return last
