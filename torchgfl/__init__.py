"""The weighted group fused Lasso (Bleakley & Vert 2011) as a differentiable PyTorch operator."""

import sys as _sys

from . import datasets, optim, penalties
from ._utils import errors as _errors
from ._utils.errors import ConvergenceWarning
from .functional import (
    Solution,
    find_jumps,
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
from .segmentation import LarsPath, Path, Segmentation, first_change_points, lars, path, segment

__version__ = "0.2.0"

# Pickles name a class by its module, and those of 0.1.0 name this one.
_sys.modules[f"{__name__}._status"] = _errors

__all__ = [
    "ConvergenceWarning",
    "FistaResult",
    "GroupFusedLasso",
    "LarsPath",
    "Path",
    "Segmentation",
    "Solution",
    "datasets",
    "find_jumps",
    "first_change_points",
    "fista",
    "lambda_max",
    "lars",
    "optim",
    "path",
    "penalties",
    "pool",
    "position_weights",
    "project",
    "prox",
    "segment",
    "solve",
    "total_variation",
    "unpool",
]
