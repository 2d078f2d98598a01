"""Chooses between the Triton kernels and the host, and never trusts a kernel it has not checked."""

import functools
import importlib.util
import warnings

import torch
from torch import Tensor
from torch.torch_version import TorchVersion

from . import cpu
from .protocol import Backend, ProductRequest, ProductResult, SolveRequest, SolveResult
from .self_check import find_fault
from .status import LAM

# A program walks its item's edges one by one, so a long signal pays only among many others.
_SHORT = 2048
_ROWS_PER_ITEM = 256

# Triton 3.2 cannot compile the kernels, and 3.3 cannot interpret them, so they are untested there.
OLDEST_TRITON = "3.4"
_TORCH_WITH_THAT_TRITON = "2.8"

HOST: Backend = cpu

_faults: dict[tuple[torch.device, torch.dtype, int], str | None] = {}  # for each binary checked
_given_up: set[torch.device] = set()


def solve(request: SolveRequest) -> SolveResult:
    """Solve on the back end that suits the request."""
    if request.cells is not None:
        return _backend_for_cells(request.backend, method=request.method).solve(request)
    if request.relative:
        return HOST.solve(request)
    if request.method == "bcd" or (request.constrained and request.backend == "auto"):
        return HOST.solve(request)
    backend = backend_for(request.y, request.backend)
    if request.constrained and backend is not HOST:  # only the host searches for a radius's lam
        found = HOST.solve(request._replace(keep_state=True))
        request = request._replace(lam=found.report[:, LAM], warm=found.state, constrained=False)
    return backend.solve(request)


def multiply(request: ProductRequest) -> ProductResult:
    """Multiply on the back end that suits the request."""
    if request.cells is not None:
        return _backend_for_cells(request.backend).multiply(request)
    return backend_for(request.y, request.backend).multiply(request)


def _backend_for_cells(name: str, *, method: str = "auto") -> Backend:
    if name == "triton":
        raise ValueError("backend='triton' takes no cell_weights: use backend='auto'")
    if method == "bcd":
        raise ValueError("method='bcd' takes no cell_weights: use method='auto'")
    return HOST


def backend_for(y: Tensor, name: str) -> Backend:
    """The back end that is to handle y, given the user's `backend` argument."""
    if name == "cpu" or not y.numel():
        return HOST
    if name == "auto" and not _suits_the_kernels(y):
        return HOST
    if not _has_triton():
        raise ImportError(
            "backend='triton' needs Triton, which comes with torch's CUDA builds for Linux. "
            "Elsewhere run `pip install triton`, or use backend='auto'."
        )
    try:
        outdated = outdated_triton()
        if outdated is None:
            from . import triton as kernels
    except Exception as error:  # an incompatible Triton can fail in any way
        return _give_up(y.device, name, f"importing them raised {error!r}")
    if outdated is not None:
        return _refuse_triton(y.device, name, outdated)
    obstacle = kernels.obstacle(y)
    if obstacle is not None:
        if name == "triton":
            raise ValueError(f"backend='triton' {obstacle}: use backend='auto'")
        return HOST
    tiling = kernels.tiling(y.shape[2])
    binary = (y.device, y.dtype, tiling.lanes)
    if binary not in _faults:
        if y.is_cuda and torch.cuda.is_current_stream_capturing():
            raise RuntimeError("torchgfl checks its kernels on first use: warm up before capturing")
        _faults[binary] = find_fault(kernels, like=y, tile=tiling.rows)
    fault = _faults[binary]
    if fault is not None:
        return _give_up(y.device, name, fault)
    return kernels


def _suits_the_kernels(y: Tensor) -> bool:
    if not _is_gpu(y.device) or y.device in _given_up:
        return False
    count, n, _ = y.shape
    return n <= max(_SHORT, _ROWS_PER_ITEM * count) and _has_triton()


def _is_gpu(device: torch.device) -> bool:
    return device.type == "cuda"


@functools.cache
def _has_triton() -> bool:
    return importlib.util.find_spec("triton") is not None


@functools.cache
def outdated_triton() -> str | None:
    """The installed Triton's version, if it is too old for the kernels."""
    import triton

    if TorchVersion(triton.__version__) < OLDEST_TRITON:
        return triton.__version__
    return None


def _refuse_triton(device: torch.device, name: str, version: str) -> Backend:
    problem = (
        f"torchgfl's GPU kernels need Triton {OLDEST_TRITON} or later, which comes with torch "
        f"{_TORCH_WITH_THAT_TRITON} or later, and this is Triton {version}."
    )
    if name == "triton":
        raise ImportError(f"{problem} Upgrade torch, or use backend='auto' or 'cpu'.")
    return _fall_back(device, problem)


def _give_up(device: torch.device, name: str, reason: str) -> Backend:
    problem = f"torchgfl's Triton kernels failed their check on {device}: {reason}."
    if name == "triton":
        raise RuntimeError(f"{problem} Use backend='auto' or 'cpu'.")
    return _fall_back(device, problem)


def _fall_back(device: torch.device, problem: str) -> Backend:
    """Warn once, and keep this device on the host from now on."""
    _given_up.add(device)
    warnings.warn(f"{problem} Solving on the host instead, which is as exact.", stacklevel=3)
    return HOST
