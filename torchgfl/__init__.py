"""The weighted group fused Lasso (Bleakley & Vert 2011) as a differentiable PyTorch operator."""

from . import datasets, optim, penalties
from ._status import ConvergenceWarning
from .functional import (
    Solution,
    lambda_max,
    pool,
    position_weights,
    project,
    prox,
    solve,
    total_variation,
    unpool,
)
from .nn import GroupFusedLasso
from .optim._fista import FistaResult, fista

__version__ = "0.1.0"

__all__ = [
    "ConvergenceWarning",
    "FistaResult",
    "GroupFusedLasso",
    "Solution",
    "datasets",
    "fista",
    "lambda_max",
    "optim",
    "penalties",
    "pool",
    "position_weights",
    "project",
    "prox",
    "solve",
    "total_variation",
    "unpool",
]
