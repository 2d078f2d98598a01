"""Compile the Triton kernels for sm_80 and sm_90, with no GPU, and list what they use."""

import argparse
import re
import subprocess
import tempfile
from pathlib import Path
from typing import Any

import triton
from common import print_header, print_row
from triton.backends.compiler import GPUTarget
from triton.compiler import ASTSource

from torchgfl._backends.triton import launch

KERNELS = {"solve": launch.solve_kernel, "product": launch.product_kernel}
SIGNALS = {"y", "u", "g", "x"}
POINTERS = {"lengths": "*i64", "failures": "*i32"}


def build(kernel: Any, dtype: str, p: int, capability: int) -> bytes:
    """The cubin, with the argument types that a launch gives."""
    tiles = launch.tiling(p)
    constants = {"LANES": tiles.lanes, "TILE": tiles.rows}
    options = {"num_warps": tiles.warps, **launch.OPTIONS}
    signature = {
        param.name: "constexpr"
        if param.is_constexpr
        else param.annotation_type
        or POINTERS.get(param.name, f"*{dtype}" if param.name in SIGNALS else "*fp64")
        for param in kernel.params
    }
    source = ASTSource(kernel, signature, constants)
    return triton.compile(source, GPUTarget("cuda", capability, 32), options).asm["cubin"]


def resources(cubin: bytes) -> tuple[int, int]:
    """Registers and bytes of stack for a thread. Spilled registers would go on the stack."""
    with tempfile.TemporaryDirectory() as folder:
        file = Path(folder) / "kernel.cubin"
        file.write_bytes(cubin)
        command = [triton.knobs.nvidia.cuobjdump.path, "-res-usage", str(file)]
        usage = subprocess.run(command, capture_output=True, text=True, check=True).stdout
    registers, stack = re.findall(r"REG:(\d+) STACK:(\d+)", usage)[0]
    return int(registers), int(stack)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--channels", type=int, nargs="+", default=[2**i for i in range(1, 11)])
    parser.add_argument("--dtypes", nargs="+", choices=["fp32", "fp64"], default=["fp32", "fp64"])
    arguments = parser.parse_args()
    print(f"Triton {triton.__version__}: registers / bytes of stack, the most over the types")
    columns = [(name, capability) for name in KERNELS for capability in (80, 90)]
    print_header("p up to", *(f"{name}, sm_{capability}" for name, capability in columns))
    for p in arguments.channels:
        cells = []
        for name, capability in columns:
            used = [
                resources(build(KERNELS[name], dtype, p, capability)) for dtype in arguments.dtypes
            ]
            cells.append(" / ".join(str(max(values)) for values in zip(*used, strict=True)))
        print_row(p, *cells)


if __name__ == "__main__":
    main()
