"""The operator and its kin, as functions of tensors."""

from ._measures import lambda_max, position_weights, total_variation
from ._prox import Solution, prox, solve

__all__ = ["Solution", "lambda_max", "position_weights", "prox", "solve", "total_variation"]
