"""Tries a back end on a small batch, beside the CPU's, before it is trusted with a user's data."""

import numpy as np
import torch
from torch import Tensor

from .._utils.errors import ConvergenceWarning
from . import cpu
from .constants import DEFAULT_MAX_ITER, DEFAULT_TOL
from .protocol import Backend, ProductRequest, SolveRequest

_RELATIVE_TOL = 1e-5
_ABSOLUTE_TOL = 1e-6


def find_fault(backend: Backend, like: Tensor, tile: int) -> str | None:
    """What goes wrong on signals of this type, device and p that span more than one tile."""
    n = max(tile + 3, 11)
    expected = _outputs(cpu, n, like, torch.device("cpu"))
    try:
        got = _outputs(backend, n, like, like.device)
    except (ConvergenceWarning, torch.OutOfMemoryError):  # neither is the kernels' fault
        raise
    except Exception as error:  # a compiler or a driver can fail in any way
        return f"running them raised {error!r}"
    for name, ours in got.items():
        if not torch.allclose(ours, expected[name], rtol=_RELATIVE_TOL, atol=_ABSOLUTE_TOL):
            largest = (ours - expected[name]).abs().max()
            return f"their {name} differs from the CPU's by {largest:.2g}"
    return None


def _outputs(backend: Backend, n: int, like: Tensor, device: torch.device) -> dict[str, Tensor]:
    """Solve and differentiate two items with every option."""
    p = like.shape[2]
    rng = np.random.default_rng(0)
    levels = rng.normal(size=(2, 3, p))[:, np.arange(n) * 3 // n]

    def signal(noise: float) -> Tensor:
        return torch.from_numpy(levels + noise * rng.normal(size=(2, n, p))).to(device, like.dtype)

    def table(size: int) -> Tensor:
        return torch.from_numpy(rng.uniform(0.5, 2, (2, size))).to(device)

    request = SolveRequest(
        y=signal(noise=0.2),
        lam=torch.tensor([0.6 * p**0.5, 0.1], dtype=torch.float64, device=device),
        weights=table(n - 1),
        masses=table(n),
        lengths=torch.tensor([n, 4], device=device),
        warm=None,
        by_position=False,
        tol=DEFAULT_TOL,
        max_iter=DEFAULT_MAX_ITER,
        method="auto",
        backend="auto",
        constrained=False,
        keep_state=True,
    )
    cold = backend.solve(request)
    warm = backend.solve(
        request._replace(weights=None, masses=None, warm=cold.state, by_position=True)
    )
    product = backend.multiply(
        ProductRequest(
            y=request.y,
            masses=request.masses,
            lengths=request.lengths,
            state=cold.state,
            g=signal(noise=1.0),
            t=table(n - 1),
            with_edges=True,
            backend="auto",
        )
    )
    outputs = {"u": cold.u, "z": cold.state[:, 1:], "warm-started u": warm.u, **product._asdict()}
    return {name: value.cpu() for name, value in outputs.items()}
