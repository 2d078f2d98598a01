"""Checks the arguments and brings them to (batch, n, p), for every public function."""

import math
import numbers
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor

from . import _autograd, _ops  # noqa: F401 (_autograd registers the derivatives)
from ._edges import has_float64

DEFAULT_TOL = 1e-9

Weights = str | Tensor
Strength = float | Tensor

_METHODS, _BACKENDS = ("auto", "bcd"), ("auto", "cpu", "triton")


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
        return x if len(self.batch_shape) == 1 else x.reshape((*self.batch_shape, *x.shape[1:]))

    def per_item(self, x: Tensor, dtype: torch.dtype | None = None) -> Tensor:
        """From (batch, ...) to the user's batch shape and device."""
        if dtype is not None and x.dtype != dtype:
            x = x.to(dtype)
        x = x if len(self.batch_shape) == 1 else x.reshape((*self.batch_shape, *x.shape[1:]))
        return x if x.device == self.device else x.to(self.device)


class Problem(NamedTuple):
    """A batch of signals with their weights, in the form that the operators take."""

    y: Tensor  # (batch, n, p), float32 or float64
    weights: Tensor | None  # (batch, n - 1), float64
    by_position: bool  # which named weights, if there is no tensor
    masses: Tensor | None  # (batch, n), float64
    lengths: Tensor | None  # (batch,), int64
    layout: Layout

    def strength(self, value: Strength, name: str) -> Tensor:
        """(batch,) float64, from a number or tensor. A tensor's values are checked later."""
        if isinstance(value, (float, int, torch.SymFloat, torch.SymInt)):
            number = non_negative(value, name)
            return self.y.new_full((self.y.shape[0],), number, dtype=torch.float64)
        return _broadcast(
            real_tensor(value, name, self.y.device), name, self.layout.batch_shape, ()
        )

    def validity(self, n: int, dtype: torch.dtype) -> Tensor:
        """(batch,): 1, or NaN where a value is bad for n rows. On the CPU a bad value raises."""
        ones = self.y.new_ones((self.y.shape[0],), dtype=dtype)
        if self.weights is None and self.masses is None and self.lengths is None:
            return ones
        weights, masses = (x if x is None else x.detach() for x in (self.weights, self.masses))
        return _ops.check(ones, weights, masses, self.lengths, n)

    def solve(
        self, lam: Tensor, options: "Options", warm: Tensor | None = None, *,
        constrained: bool = False, keep_state: bool = True,
    ) -> tuple[Tensor, Tensor, Tensor]:  # fmt: skip
        """Return u, the state and the report. If `constrained`, `lam` is a radius."""
        return _ops.solve(
            self.y, lam, self.weights, self.masses, self.lengths, warm, self.by_position,
            *options, constrained, keep_state,
        )  # fmt: skip


class Options(NamedTuple):
    tol: float
    max_iter: int
    method: str
    backend: str


def make_options(
    tol: float = DEFAULT_TOL, max_iter: int | None = None, method: str = "auto",
    backend: str = "auto",
) -> Options:  # fmt: skip
    one_of(method, "method", _METHODS)
    one_of(backend, "backend", _BACKENDS)
    if method == "bcd" and backend == "triton":
        raise ValueError("method='bcd' runs on the CPU only: use backend='auto' or 'cpu'")
    if max_iter is None:  # Algorithm 1 adds one edge an iteration
        max_iter = 200 if method == "auto" else 1_000_000
    return Options(tolerance(tol), min(count(max_iter, "max_iter", 1), 2**31 - 1), method, backend)


def make_problem(
    y: Tensor,
    weights: Weights = "uniform",
    dim: int = -2,
    lengths: Tensor | None = None,
    sample_weights: Tensor | None = None,
    *,
    name: str = "y",
    stay_on_device: bool = False,
) -> Problem:
    """Check the shapes and types. Values inside tensors are checked by the operators."""
    y, layout = _signal(y, dim, name)
    if not stay_on_device and not has_float64(layout.device):
        y = y.cpu()
    batch, n, device = layout.batch_shape, y.shape[1], y.device
    table, by_position = None, False
    if weights is None or isinstance(weights, str):
        by_position = named_weights(weights) == "position"
    else:
        edges = (torch.sym_max(n - 1, 0),)
        table = _broadcast(real_tensor(weights, "weights", device), "weights", batch, edges)
    if sample_weights is not None:
        sample_weights = real_tensor(sample_weights, "sample_weights", device)
        sample_weights = _broadcast(sample_weights, "sample_weights", batch, (n,))
    if lengths is not None:
        lengths = _as_tensor(lengths, "lengths")
        if lengths.is_floating_point() or lengths.is_complex() or lengths.dtype == torch.bool:
            raise TypeError(f"lengths must hold integers, got {lengths.dtype}")
        lengths = _broadcast(lengths.to(device, torch.int64), "lengths", batch, ())
    return Problem(y, table, by_position, sample_weights, lengths, layout)


def flatten_jumps(jumps: Tensor, problem: Problem, edges: int | None) -> Tensor:
    """(batch, n - 1) bool. `edges` is n - 1, if it is known."""
    if not isinstance(jumps, Tensor) or jumps.dtype != torch.bool or jumps.ndim == 0:
        got = f"{jumps.dtype}, {tuple(jumps.shape)}" if isinstance(jumps, Tensor) else _kind(jumps)
        raise TypeError(
            f"jumps must be a bool tensor (..., n - 1), as in Solution.jumps, got {got}"
        )
    tail = (jumps.shape[-1] if edges is None else edges,)
    if jumps.shape[-1] != tail[0]:
        raise ValueError(f"jumps must have n - 1 = {edges} entries an item, got {jumps.shape[-1]}")
    return _broadcast(jumps.to(problem.y.device), "jumps", problem.layout.batch_shape, tail)


def _signal(y: Tensor, dim: int, name: str) -> tuple[Tensor, Layout]:
    if not isinstance(y, Tensor):
        raise TypeError(f"{name} must be a torch.Tensor, got {_kind(y)}: use torch.as_tensor")
    if y.is_complex():
        raise TypeError(f"{name} must be real, got {y.dtype}: make its two parts channels")
    if y.layout != torch.strided or y.is_nested:
        raise TypeError(f"{name} must be a dense tensor: pad it, and pass lengths if they differ")
    ndim = y.ndim
    if ndim == 0:
        raise ValueError(f"{name} must have shape (n,) or (..., n, p), got a scalar")
    if (
        isinstance(dim, bool)
        or not isinstance(dim, numbers.Integral)
        or dim not in (-2, -1, max(ndim - 2, 0), ndim - 1)
    ):
        raise ValueError(
            f"dim must be -2 for (..., n, p) or -1 for (..., p, n), got {dim!r} "
            f"with {name} of shape {tuple(y.shape)}"
        )
    dtype = y.dtype if y.is_floating_point() else torch.get_default_dtype()
    channels_first = ndim > 1 and dim in (-1, ndim - 1)
    layout = Layout(tuple(y.shape[:-2]), ndim == 1, channels_first, dtype, y.device)
    if y.dtype not in (torch.float32, torch.float64):
        y = y.to(
            torch.float32 if y.is_floating_point() else torch.promote_types(dtype, torch.float32)
        )
    if ndim == 1:
        return y[None, :, None], layout
    if ndim != 3:
        y = y.reshape(math.prod(layout.batch_shape), y.shape[-2], y.shape[-1])
    return y.transpose(1, 2) if channels_first else y, layout


def _kind(value: Any) -> str:
    return type(value).__name__


def _as_tensor(value: Any, name: str) -> Tensor:
    if isinstance(value, Tensor):
        return value.to_dense() if value.is_sparse else value
    try:
        return torch.from_numpy(np.array(value))  # NumPy keeps Python floats in float64
    except (TypeError, ValueError, RuntimeError):
        raise TypeError(f"{name} must be a tensor or a number, got {_kind(value)}") from None


def real_tensor(value: Any, name: str, device: torch.device) -> Tensor:
    tensor = _as_tensor(value, name)
    if tensor.is_complex():
        raise TypeError(f"{name} must be real, got {tensor.dtype}")
    return tensor.to(device).to(torch.float64)


def _broadcast(x: Tensor, name: str, batch: tuple[int, ...], tail: tuple[Any, ...]) -> Tensor:
    """Expand to batch + tail, and flatten the batch."""
    shape, given = (*batch, *tail), tuple(x.shape)
    while x.ndim > len(shape) and x.shape[0] == 1:
        x = x[0]
    pairs = zip(reversed(x.shape), reversed(shape), strict=False)
    if x.ndim > len(shape) or any(got != wanted and got != 1 for got, wanted in pairs):
        meaning = {"weights": "(..., n - 1)", "jumps": "(..., n - 1)", "sample_weights": "(..., n)"}
        raise ValueError(
            f"{name} must broadcast to {meaning.get(name, 'the batch shape')} = {shape}, "
            f"got shape {given}"
        )
    return x.expand(shape).reshape((math.prod(batch), *tail))


def named_weights(weights: str) -> str:
    if weights not in ("position", "uniform"):
        raise ValueError(f"weights must be 'position', 'uniform' or a tensor, got {weights!r}")
    return weights


def one_of(value: str, name: str, choices: Sequence[str]) -> str:
    if not isinstance(value, str) or value not in choices:
        raise ValueError(f"{name} must be one of {', '.join(map(repr, choices))}, got {value!r}")
    return value


def non_negative(value: float, name: str) -> float:
    if not value >= 0:
        raise ValueError(f"{name} must be >= 0, got {value}")
    return value


def strength_tensor(value: Strength, name: str) -> Tensor:
    """A checked strength, for an object to keep. A tensor is returned as it is."""
    tensor = value if isinstance(value, Tensor) else real_tensor(value, name, torch.device("cpu"))
    if tensor.is_complex():
        raise TypeError(f"{name} must be real, got {tensor.dtype}")
    if tensor.is_cpu and tensor.numel():
        non_negative(tensor.min().item(), name)
    return tensor


def tolerance(tol: float) -> float:
    if not isinstance(tol, (float, numbers.Real)):
        raise TypeError(f"tol must be a number, got {_kind(tol)}")
    if not 0 < tol < 1:
        raise ValueError(f"tol must be between 0 and 1, got {tol}")
    return float(tol)


def count(value: int, name: str, least: int) -> int:
    if isinstance(value, bool) or not isinstance(value, (int, numbers.Integral)):
        raise TypeError(f"{name} must be an integer, got {value!r}")
    if value < least:
        raise ValueError(f"{name} must be at least {least}, got {value}")
    return int(value)
