"""The weighted group fused Lasso (Bleakley & Vert 2011) as a differentiable PyTorch operator."""

from . import datasets
from ._status import ConvergenceWarning
from .functional import (
    Solution,
    lambda_max,
    pool,
    position_weights,
    prox,
    solve,
    total_variation,
    unpool,
)
from .nn import GroupFusedLasso

__version__ = "0.1.0"

__all__ = [
    "ConvergenceWarning",
    "GroupFusedLasso",
    "Solution",
    "datasets",
    "lambda_max",
    "pool",
    "position_weights",
    "prox",
    "solve",
    "total_variation",
    "unpool",
]
