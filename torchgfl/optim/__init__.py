"""Accelerated proximal gradient descent, as a `torch.optim.Optimizer`."""

from ._optimizer import FISTA

__all__ = ["FISTA"]
