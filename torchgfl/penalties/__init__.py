"""Penalties for `fista` and `optim.FISTA`. Each has `value` and `prox`, and they add with `+`."""

from ._base import Penalty
from ._norms import L1, ChannelNorm, PositionNorm
from ._variation import ChannelTV, GroupTV, GroupTVBall

__all__ = ["L1", "ChannelNorm", "ChannelTV", "GroupTV", "GroupTVBall", "Penalty", "PositionNorm"]
