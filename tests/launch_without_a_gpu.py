"""Takes the kernels through Triton's real launch path, up to a driver that only counts.

The interpreter and `triton.compile` both skip argument binding and the check of globals.
"""

import torch
import triton
from triton.backends.compiler import GPUTarget
from triton.compiler import CompiledKernel

from torchgfl import _triton

binaries, launches = set(), []


class Driver:
    def get_current_device(self):
        return 0

    def get_current_stream(self, device):
        return 0

    def get_current_target(self):
        return GPUTarget("cuda", 80, 32)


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
    lam = ones[: len(signal), 0]
    state = _triton.solve(signal, lam, weights, masses, lengths, masses, True, 1e-9, 1, True)[1]
    _triton.multiply(signal, masses, lengths, state, signal, weights, weights is not None)
print(f"{len(binaries)} binaries, {len(launches)} launches")
