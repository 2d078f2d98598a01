"""The Jacobian product with cell weights. `a` holds sums here: a missing cell has no mean."""

from ...._utils.jit import inline, step
from ...status import FREE
from ..chain import Chain
from ..item import Item
from ..lanes import total, where_positive, zeros
from .blocks import add_rows, begin_segment, end_segment
from .chain import EMPTY


@step
def measure_rows(item: Item, chain: Chain, j: int, rows: int) -> None:
    begin_segment(chain, j)
    hi = chain.start[j + 1]
    for first in range(chain.start[j], hi, rows):
        add_rows(item, chain, j, first, min(first + rows, hi))
    end_segment(chain, j)


@inline
def sum_to_mean(chain: Chain, j: int) -> float:
    return 1.0


@step
def smooth(chain: Chain, k: int, unit: float, final: bool) -> None:
    """Set product_j = V_j . X_j for jumps offset by s V / unit. If `final`, put x in a."""
    a = chain.a
    r = chain.cells.r
    W = chain.W  # a filter's means, as in `sweep`
    S = chain.cells.S
    _clear_undetermined(chain, k)
    _filter_from_the_right(chain, k, unit)
    for c in range(chain.groups):
        W[0, c] = r[0, c] * a[0, c]
        S[0, c] = r[0, c]
    for j in range(k):
        products = zeros()
        for c in range(chain.groups):
            offset = chain.V[j, c] * (chain.s[j] / unit)
            left = W[0, c]
            right = W[j + 1, c] - offset
            right_variance = S[j + 1, c] + chain.z[j]
            M = 1.0 / (S[0, c] + right_variance)
            products += (right - left) * M * chain.V[j, c]
            if final:
                a[j, c] = (left * right_variance + right * S[0, c]) * M
            carried = S[0, c] + chain.z[j]
            S[0, c] = carried * chain.cells.e[j, c]
            W[0, c] = (left + offset) * chain.cells.e[j, c] + S[0, c] * a[j + 1, c]
        chain.product[j] = total(products)
    if final:
        for c in range(chain.groups):
            a[k, c] = W[0, c]
        _clear_undetermined(chain, k)


@inline
def _filter_from_the_right(chain: Chain, k: int, unit: float) -> None:
    r = chain.cells.r
    W = chain.W
    S = chain.cells.S
    for c in range(chain.groups):
        W[k, c] = r[k, c] * chain.a[k, c]
        S[k, c] = r[k, c]
    for j in range(k - 1, 0, -1):
        for c in range(chain.groups):
            carried = S[j + 1, c] + chain.z[j]
            gain = r[j, c] / (carried + r[j, c])
            S[j, c] = carried * gain
            following = W[j + 1, c] - chain.V[j, c] * (chain.s[j] / unit)
            W[j, c] = following * gain + S[j, c] * chain.a[j, c]


@step
def _clear_undetermined(chain: Chain, k: int) -> None:
    """Zero `a` where a channel has no data between two free breaks: u is fixed at 0 there."""
    first = 0
    for last in range(k + 1):
        if last < k and chain.z[last] < FREE:
            continue
        for c in range(chain.groups):
            least = chain.cells.r[last, c]
            for j in range(first, last):
                least = min(least, chain.cells.r[j, c])
            for j in range(first, last + 1):
                chain.a[j, c] = where_positive(least - EMPTY, zeros(), chain.a[j, c])
        first = last + 1
