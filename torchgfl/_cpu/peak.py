"""The edge at which the first change-point enters, which gives `lambda_max`."""

import math

import numpy as np

from .item import Batch, length_of, with_lam
from .jit import NO, ZERO, entry
from .lanes import signal_at, zeros
from .solver import prepare_item
from .working_set import find_violators, measure_segment
from .workspace import Space, carve


@entry
def find_peaks(batch: Batch, peaks: np.ndarray, space: Space, first: int, last: int) -> int:
    """Fill zeroed rows of `peaks` with the position, then V / n there. A bad item's V is NaN."""
    chain, blocks, scan = carve(space)
    for b in range(first, last):
        n = length_of(batch, b)
        if not 0 < n <= batch.y.n:
            continue
        item, energy = prepare_item(batch, b, blocks, scan, NO)
        if not energy < math.inf:
            peaks[b, 1] = math.nan
            continue
        item = with_lam(item, 2.0**-30 * math.sqrt(energy) / n)  # far below lambda_max
        chain.start[0], chain.start[1] = 0, n
        measure_segment(item, blocks, chain, ZERO, ZERO, n)
        for c in range(item.groups):
            chain.V[-1, c] = chain.V[0, c] = zeros()
        if energy > 0.0 and find_violators(item, blocks, chain, scan, ZERO, 0.0, NO)[0]:
            t = peaks[b, 0] = scan.found[0]
            measure_segment(item, blocks, chain, ZERO + 1, ZERO, t)
            V = signal_at(np.int64(peaks.ctypes.data) + b * peaks.strides[0] + 8, batch.y.p, 8)
            for c in range(item.groups):
                V[0, c] = (chain.a[0, c] - chain.a[1, c]) * (t / n / item.scale)
    return last
