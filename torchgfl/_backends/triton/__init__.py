"""The Triton back end: a solve and a Jacobian product. Importing it imports Triton."""

from .launch import multiply, obstacle, solve, tiling

__all__ = ["multiply", "obstacle", "solve", "tiling"]
