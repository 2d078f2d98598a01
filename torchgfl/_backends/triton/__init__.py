"""The Triton back end: a solve and a Jacobian product. Importing it imports Triton."""

from .launch import multiply, obstacle, relative_gradients, solve, tiling

__all__ = ["multiply", "obstacle", "relative_gradients", "solve", "tiling"]
