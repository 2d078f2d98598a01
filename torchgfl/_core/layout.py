"""Between the layout of a user's tensors and the operators' (batch, n, p)."""

import math
import numbers
from typing import Any, NamedTuple

import torch
from torch import Tensor

from .._utils.checks import type_name

_MEANINGS = {
    "weights": "(..., n - 1)",
    "jumps": "(..., n - 1)",
    "sample_weights": "(..., n)",
}


class Layout(NamedTuple):
    """How the user's tensor was laid out, to answer in kind."""

    batch_shape: tuple[int, ...]
    one_channel: bool
    channels_first: bool
    dtype: torch.dtype
    device: torch.device

    def signal(self, x: Tensor) -> Tensor:
        """From (batch, rows, p) to the user's layout, type and device."""
        if x.dtype != self.dtype or x.device != self.device:
            x = x.to(self.dtype).to(self.device)
        if self.one_channel:
            return x[0, :, 0]
        if self.channels_first:
            x = x.transpose(1, 2).contiguous()
        return self._unflattened(x)

    def per_item(self, x: Tensor, dtype: torch.dtype | None = None) -> Tensor:
        """From (batch, ...) to the user's batch shape and device."""
        if dtype is not None and x.dtype != dtype:
            x = x.to(dtype)
        if x.device != self.device:
            x = x.to(self.device)
        return self._unflattened(x)

    def _unflattened(self, x: Tensor) -> Tensor:
        if len(self.batch_shape) == 1:
            return x
        if not self.batch_shape:
            return x.squeeze(0)
        return x.reshape((*self.batch_shape, *x.shape[1:]))

    def broadcast(self, x: Tensor, name: str, *tail: Any, meaning: str | None = None) -> Tensor:
        """Expand an argument to the batch shape followed by `tail`, and flatten the batch."""
        shape = (*self.batch_shape, *tail)
        given = tuple(x.shape)
        while x.ndim > len(shape) and x.shape[0] == 1:
            x = x[0]
        if not _broadcasts(x, shape):
            meaning = meaning or _MEANINGS.get(name, "the batch shape")
            raise ValueError(f"{name} must broadcast to {meaning} = {shape}, got shape {given}")
        return x.expand(shape).reshape((math.prod(self.batch_shape), *tail))

    def cellwise(self, x: Tensor, name: str, n: int, p: int) -> Tensor:
        """(batch, n, p), from an argument that broadcasts to the signal as the user laid it out."""
        meaning = "the shape of the signal"
        if self.one_channel:
            return self.broadcast(x, name, n, meaning=meaning)[..., None]
        if self.channels_first:
            return self.broadcast(x, name, p, n, meaning=meaning).transpose(1, 2)
        return self.broadcast(x, name, n, p, meaning=meaning)


def _broadcasts(x: Tensor, shape: tuple[Any, ...]) -> bool:
    if x.ndim > len(shape):
        return False
    return all(x.shape[i] == shape[i] or x.shape[i] == 1 for i in range(-x.ndim, 0))


def flatten_signal(y: Tensor, *, dim: int, name: str) -> tuple[Tensor, Layout]:
    """A signal as (batch, n, p) in float32 or float64, and the way back."""
    _require_signal(y, name)
    _require_position_axis(y, dim, name)
    ndim = y.ndim
    dtype = y.dtype
    if not y.is_floating_point():
        dtype = torch.get_default_dtype()
    layout = Layout(
        batch_shape=tuple(y.shape[:-2]),
        one_channel=ndim == 1,
        channels_first=ndim > 1 and dim in (-1, ndim - 1),
        dtype=dtype,
        device=y.device,
    )
    if y.dtype not in (torch.float32, torch.float64):
        y = y.to(torch.float64 if dtype == torch.float64 else torch.float32)
    if ndim == 1:
        return y[None, :, None], layout
    if ndim == 2:
        y = y.unsqueeze(0)
    elif ndim > 3:
        y = y.reshape(math.prod(layout.batch_shape), y.shape[-2], y.shape[-1])
    if layout.channels_first:
        y = y.transpose(1, 2)
    return y, layout


def _require_signal(y: Tensor, name: str) -> None:
    if not isinstance(y, Tensor):
        raise TypeError(f"{name} must be a torch.Tensor, got {type_name(y)}: use torch.as_tensor")
    if y.is_complex():
        raise TypeError(f"{name} must be real, got {y.dtype}: make its two parts channels")
    if y.layout != torch.strided or y.is_nested:
        raise TypeError(f"{name} must be a dense tensor: pad it, and pass lengths if they differ")
    if y.ndim == 0:
        raise ValueError(f"{name} must have shape (n,) or (..., n, p), got a scalar")


def _require_position_axis(y: Tensor, dim: int, name: str) -> None:
    is_integer = isinstance(dim, (int, numbers.Integral)) and not isinstance(dim, bool)
    if not is_integer or dim not in (-2, -1, max(y.ndim - 2, 0), y.ndim - 1):
        raise ValueError(
            f"dim must be -2 for (..., n, p) or -1 for (..., p, n), got {dim!r} "
            f"with {name} of shape {tuple(y.shape)}"
        )
