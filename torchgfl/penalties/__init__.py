"""Penalties for `fista` and `optim.FISTA`. Each has `value` and `prox`, and they add with `+`."""

from ._base import Penalty
from ._constraints import Box, NonNegative, Simplex
from ._norms import L1, ChannelNorm, PositionNorm
from ._variation import ChannelTV, GroupTV, GroupTVBall

__all__ = [
    "L1",
    "Box",
    "ChannelNorm",
    "ChannelTV",
    "GroupTV",
    "GroupTVBall",
    "NonNegative",
    "Penalty",
    "PositionNorm",
    "Simplex",
]
