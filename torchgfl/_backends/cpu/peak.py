"""The edge at which the first change-point enters, which gives `lambda_max`."""

import math

import numpy as np

from ..._utils.jit import entry
from .item import Batch, length_of, with_lam
from .lanes import signal_at, zeros
from .reading import measure_segment
from .solver import prepare_item
from .working_set import find_violators
from .workspace import Space, carve

_FAR_BELOW = 2.0**-30  # times the data's size: a lam that is sure to be below lambda_max


@entry
def find_peaks(batch: Batch, peaks: np.ndarray, space: Space, first: int, last: int) -> int:
    """Fill zeroed rows of `peaks` with the position, then V / n there. A bad item's V is NaN."""
    work = carve(space)
    chain, blocks, scan = work
    for b in range(first, last):
        n = length_of(batch, b)
        if not 0 < n <= batch.y.n:
            continue
        item, energy = prepare_item(batch, b, work, summarised=False)
        if not energy < math.inf:
            peaks[b, 1] = math.nan
            continue
        item = with_lam(item, _FAR_BELOW * math.sqrt(energy) / n)
        chain.start[0] = 0
        chain.start[1] = n
        measure_segment(item, blocks, chain, j=0, lo=0, hi=n)
        for c in range(item.groups):
            chain.V[-1, c] = chain.V[0, c] = zeros()
        if energy == 0.0:
            continue
        count, _ = find_violators(item, blocks, chain, scan, k=0, tol=0.0, flood=False)
        if count:
            t = peaks[b, 0] = scan.found[0]
            measure_segment(item, blocks, chain, j=1, lo=0, hi=t)
            V = signal_at(np.int64(peaks.ctypes.data) + b * peaks.strides[0] + 8, batch.y.p, 8)
            for c in range(item.groups):
                V[0, c] = (chain.a[0, c] - chain.a[1, c]) * (t / n / item.scale)
    return last
