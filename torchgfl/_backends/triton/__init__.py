"""The Triton back end: a solve and its derivatives. Importing it imports Triton."""

from functools import partial
from types import SimpleNamespace

from .launch import multiply, obstacle, relative_gradients, sharing, solve, tiling

# The same with so little workspace that even two items share it, as those of a large batch do.
crowded = SimpleNamespace(
    **{run.__name__: partial(run, crowded=True) for run in (solve, multiply, relative_gradients)}
)

__all__ = ["crowded", "multiply", "obstacle", "relative_gradients", "sharing", "solve", "tiling"]
