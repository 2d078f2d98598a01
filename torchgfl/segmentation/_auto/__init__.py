"""`select="auto"`: keep the change-points that the noise cannot explain.

1. What to remove first: `held`, `period`, `spikes` and `outliers` in `cleaning`, then `factors`.
   `prepared` runs them, and makes prefix sums.
2. The noise: `measure` takes `contrasts` inside segments, `curves` smooths their variances, and
   `noise` holds the model.
3. The evidence: `evidence` scores a cut against its `bars`, `cuts` moves and drops them, and `scan`
   finds new ones.

`rule` alternates the last two from one of the `starts`, and ends with `tidy`, `carriers` and
`twins`.
"""

from .prepared import Doubts, prepare
from .rule import Changes, Search

__all__ = ["Changes", "Doubts", "Search", "prepare"]
