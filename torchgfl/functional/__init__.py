"""The operator and its kin, as functions of tensors."""

from ._jumps import find_jumps
from ._measures import lambda_max, position_weights, total_variation
from ._pool import pool, unpool
from ._prox import Solution, project, prox, solve

__all__ = [
    "Solution",
    "find_jumps",
    "lambda_max",
    "pool",
    "position_weights",
    "project",
    "prox",
    "solve",
    "total_variation",
    "unpool",
]
