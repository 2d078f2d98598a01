"""Time a first forward and backward pass in a new process, with an empty cache and a filled one."""

import os
import subprocess
import sys
import tempfile

PROGRAM = """
import time, torch, numba
began = time.perf_counter()
import torchgfl
y = torch.randn(4, 100, 3, requires_grad=True)
u = torchgfl.prox(y, 0.3)
middle = time.perf_counter()
u.sum().backward()
end = time.perf_counter()
print(f"{middle - began:.2f} s to the first result, {end - began:.2f} s with backward")
"""


def main() -> None:
    with tempfile.TemporaryDirectory() as cache:
        for label in ("empty cache", "filled cache"):
            print(f"{label}: ", end="", flush=True)
            environment = {**os.environ, "NUMBA_CACHE_DIR": cache}
            subprocess.run([sys.executable, "-c", PROGRAM], env=environment, check=True)


if __name__ == "__main__":
    main()
