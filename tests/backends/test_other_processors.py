"""The kernels as they are compiled for a processor with no masked loads."""

import os
import platform
import subprocess
import sys
from pathlib import Path

import pytest

PROGRAM = """
import ctypes, mmap, torch, torchgfl
from problems import relative_gap, signal

size = 4 * mmap.PAGESIZE
memory = mmap.mmap(-1, size + mmap.PAGESIZE)
end = ctypes.addressof(ctypes.c_char.from_buffer(memory)) + size
assert ctypes.CDLL(None).mprotect(ctypes.c_void_p(end), mmap.PAGESIZE, 0) == 0
for dtype in (torch.float32, torch.float64):
    cells = torch.frombuffer(memory, dtype=dtype, count=size // dtype.itemsize)
    for p in (2, 8, 11, 32):
        y = cells[-50 * p :].view(50, p).copy_(signal("steps", 50, p))  # up to the closed page
        u = torchgfl.prox(y.double() if p == 8 else y, 0.5)
        assert relative_gap(y, u, 0.5, "position") < (1e-4 if dtype == torch.float32 else 1e-8)
print("agreed")
"""


@pytest.mark.skipif(
    sys.platform != "linux" or platform.machine() != "x86_64", reason="names an x86 processor"
)
def test_no_read_leaves_the_signals_pages():
    settings = {"NUMBA_CPU_NAME": "nehalem", "NUMBA_CPU_FEATURES": "+sse4.2"}
    paths = os.pathsep.join(map(str, Path(__file__).parents[1:3]))
    done = subprocess.run(
        [sys.executable, "-c", PROGRAM],
        env=os.environ | settings | {"PYTHONPATH": paths},
        capture_output=True,
        text=True,
        check=False,
    )
    assert done.stdout.strip() == "agreed", done.stderr
