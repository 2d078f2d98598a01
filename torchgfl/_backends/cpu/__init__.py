"""The host's back end: numba kernels, threaded over the batch. It copies from other devices."""

from .launch import multiply, peaks, relative_gradients, solve
from .memory import transposed

__all__ = ["multiply", "peaks", "relative_gradients", "solve", "transposed"]
