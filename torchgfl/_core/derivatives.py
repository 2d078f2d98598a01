"""Routes the solve operator to its derivative rules.

The rules are autograd Functions, which have every mode but cannot be compiled or exported. So
callers use the operator, and importing this module sends it to the Functions when it must.
"""

from typing import Any

import torch
from torch.autograd import forward_ad

from .._backends.protocol import SolveRequest, SolveResult
from . import operators
from .registration import by_name, library
from .rules import DIFFERENTIABLE, Solve, Strength


def _through_functions(request: SolveRequest) -> SolveResult:
    recorded = request._replace(keep_state=True)
    if request.constrained:
        lam, state = Strength.apply(*recorded._replace(method="auto"))
        recorded = recorded._replace(lam=lam, warm=state, constrained=False)
    u, state, report = Solve.apply(*recorded)
    if not request.keep_state:
        state = state[:, :0]
    return SolveResult(u, state, report)


def _needs_derivatives(request: SolveRequest) -> bool:
    reverse = torch.is_grad_enabled()
    forward = forward_ad._current_level >= 0 and torch._C._is_fwd_grad_enabled()
    for name in DIFFERENTIABLE:
        x = getattr(request, name)
        if x is None:
            continue
        if reverse and x.requires_grad:
            return True
        if forward and forward_ad.unpack_dual(x).tangent is not None:
            return True
    return False


def _autograd_kernel(keys: Any, *arguments: Any) -> Any:
    request = SolveRequest(*arguments)
    if _needs_derivatives(request):
        return tuple(_through_functions(request))
    with torch._C._AutoDispatchBelowAutograd():
        return operators.solve.redispatch(keys & torch._C._after_autograd_keyset, *arguments)


# With torch.library.register_autograd, forward mode would give zeros without a word and
# torch.func.grad would raise. The second key is the one that torch.func dispatches on first.
library.impl("solve", _autograd_kernel, "Autograd", with_keyset=True)
library.impl("solve", by_name(_through_functions, SolveRequest), "FuncTorchDynamicLayerFrontMode")
