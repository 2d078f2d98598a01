"""Checks of single arguments. Each returns the value, or raises an error that names it."""

import numbers
from collections.abc import Sequence
from typing import Any

import numpy as np
import torch
from torch import Tensor


def type_name(value: Any) -> str:
    return type(value).__name__


def describe(value: Any) -> str:
    """For a repr, which a tensor's values would swamp."""
    if isinstance(value, Tensor):
        return f"<tensor of shape {tuple(value.shape)}>"
    return repr(value)


def floating_dtype(dtype: torch.dtype | None) -> torch.dtype:
    dtype = dtype or torch.get_default_dtype()
    if not dtype.is_floating_point:
        raise TypeError(f"dtype must be a floating-point type, got {dtype}")
    return dtype


def as_tensor(value: Any, name: str) -> Tensor:
    if isinstance(value, Tensor):
        if value.is_sparse:
            return value.to_dense()
        return value
    try:
        return torch.from_numpy(np.array(value))  # NumPy keeps Python floats in float64
    except (TypeError, ValueError, RuntimeError):
        raise TypeError(f"{name} must be a tensor or a number, got {type_name(value)}") from None


def real_tensor(value: Any, name: str, device: torch.device) -> Tensor:
    """A float64 tensor on a device."""
    tensor = as_tensor(value, name)
    require_real(tensor, name)
    if tensor.device != device:  # first, as it may have no float64
        tensor = tensor.to(device)
    return tensor.double()


def strength_tensor(value: float | Tensor, name: str) -> Tensor:
    """A checked strength, for an object to keep. A tensor is returned as it is."""
    if not isinstance(value, Tensor):
        value = real_tensor(value, name, torch.device("cpu"))
    require_real(value, name)
    if value.is_cpu and value.numel():
        non_negative(value.min().item(), name)
    return value


def require_real(tensor: Tensor, name: str) -> None:
    if tensor.is_complex():
        raise TypeError(f"{name} must be real, got {tensor.dtype}")


def one_of(value: str, name: str, choices: Sequence[str]) -> str:
    if not isinstance(value, str) or value not in choices:
        raise ValueError(f"{name} must be one of {', '.join(map(repr, choices))}, got {value!r}")
    return value


def non_negative(value: float, name: str) -> float:
    if not value >= 0:
        raise ValueError(f"{name} must be >= 0, got {value}")
    return value


def tolerance(tol: float) -> float:
    if not isinstance(tol, (float, numbers.Real)):
        raise TypeError(f"tol must be a number, got {type_name(tol)}")
    if not 0 < tol < 1:
        raise ValueError(f"tol must be between 0 and 1, got {tol}")
    return float(tol)


def count(value: int, name: str, least: int) -> int:
    if isinstance(value, bool) or not isinstance(value, (int, numbers.Integral)):
        raise TypeError(f"{name} must be an integer, got {value!r}")
    if value < least:
        raise ValueError(f"{name} must be at least {least}, got {value}")
    return int(value)
