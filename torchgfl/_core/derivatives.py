"""Routes the solve operator to its derivative rules.

The rules are autograd Functions, which have every mode but cannot be compiled or exported. So
callers use the operator, and importing this module sends it to the Functions when it must.
"""

from typing import Any

from .._backends.protocol import SolveRequest, SolveResult
from . import operators, relative
from .projection import Strength
from .registration import below_autograd, by_name, library
from .rules import DIFFERENTIABLE, Solve
from .shortcuts import FirstOrder, has_tangents, needs_gradients


def _through_functions(request: SolveRequest) -> SolveResult:
    if request.relative:
        return relative.by_formula(request)
    recorded = request._replace(keep_state=True)
    if request.constrained:
        lam, state = Strength.apply(*recorded._replace(method="auto"))
        recorded = recorded._replace(lam=lam, warm=state, constrained=False)
    u, state, report = Solve.apply(*recorded)
    if not request.keep_state:
        state = state[:, :0]
    return SolveResult(u, state, report)


def _autograd_kernel(keys: Any, *arguments: Any) -> Any:
    request = SolveRequest(*arguments)
    if has_tangents(request, DIFFERENTIABLE):
        return tuple(_through_functions(request))
    if not needs_gradients(request, DIFFERENTIABLE):
        return below_autograd(operators.solve, keys, arguments)
    if not request.relative:
        return tuple(_through_functions(request))
    u, state, report = FirstOrder.apply(relative.SHORTCUT, *request._replace(keep_state=True))
    return u, state if request.keep_state else state[:, :0], report


# With torch.library.register_autograd, forward mode would give zeros without a word and
# torch.func.grad would raise. The second key is the one that torch.func dispatches on first.
library.impl("solve", _autograd_kernel, "Autograd", with_keyset=True)
library.impl("solve", by_name(_through_functions, SolveRequest), "FuncTorchDynamicLayerFrontMode")
