"""Takes the kernels through Triton's real launch path, up to a driver that only counts.

The interpreter and `triton.compile` skip argument binding, and the checks of globals and options.
"""

import sys

import torch
import triton
from triton.backends.compiler import GPUTarget
from triton.compiler import CompiledKernel

from torchgfl._backends import triton as kernels
from torchgfl._backends.protocol import ProductRequest, SolveRequest

binaries, launches = set(), []


class Driver:
    def get_current_device(self):
        return 0

    def get_current_stream(self, device):
        return 0

    def get_current_target(self):
        return GPUTarget("hip", "gfx942", 64) if sys.argv[1] == "hip" else GPUTarget("cuda", 80, 32)


def count(kernel):
    binaries.add(kernel.hash)
    return lambda *arguments: launches.append(arguments)


triton.runtime.driver.set_active(Driver())
CompiledKernel._init_handles = lambda kernel: None
CompiledKernel.run = property(count)

y, ones = torch.ones(3, 11, 3), torch.ones(3, 11, dtype=torch.float64)
for signal, weights, masses, lengths in [
    (y, None, None, None),
    (y[1:], ones[1:, 1:], ones[1:], torch.tensor([0, 11, 4])[1:]),  # off their alignment
    (y[:1, :1], None, None, None),
]:
    shared = {"y": signal, "masses": masses, "lengths": lengths, "backend": "triton"}
    request = SolveRequest(
        lam=ones[: len(signal), 0],
        weights=weights,
        warm=masses,
        by_position=True,
        tol=1e-9,
        max_iter=1,
        method="auto",
        constrained=False,
        keep_state=True,
        **shared,
    )
    state = kernels.solve(request).state
    kernels.multiply(
        ProductRequest(state=state, g=signal, t=weights, with_edges=weights is not None, **shared)
    )
print(f"{len(binaries)} binaries, {len(launches)} launches")
