"""Compile the Triton kernels for sm_80, sm_90 and gfx942, with no GPU, and list what they use."""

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

from torchgfl._backends.triton import launch, solver

BINARIES = {
    "solve": (launch.solve_kernel, {"MEANING": solver.STRENGTH.value}),
    "relative": (launch.solve_kernel, {"MEANING": solver.FRACTION.value}),
    "project": (launch.solve_kernel, {"MEANING": solver.RADIUS.value}),
    "product": (launch.product_kernel, {"RELATIVE": False}),
    "relative-product": (launch.product_kernel, {"RELATIVE": True}),
}
TARGETS = {
    "sm_80": GPUTarget("cuda", 80, 32),
    "sm_90": GPUTarget("cuda", 90, 32),
    "gfx942": GPUTarget("hip", "gfx942", 64),
}
SIGNALS = {"y", "u", "g", "x"}
POINTERS = {"lengths": "*i64", "failures": "*i32", "arrivals": "*i32", "workspace": "*u8"}


def build(binary: str, *, dtype: str, p: int, target: str) -> dict[str, Any]:
    """The stages of its compilation, with the argument types and options that a launch gives."""
    kernel, constants = BINARIES[binary]
    tiles = launch.tiling(p)
    signature = {
        param.name: "constexpr"
        if param.is_constexpr
        else param.annotation_type
        or POINTERS.get(param.name, f"*{dtype}" if param.name in SIGNALS else "*fp64")
        for param in kernel.params
    }
    source = ASTSource(kernel, signature, constants | tiles.constants())
    options = launch.compiler_options(tiles, backend=TARGETS[target].backend)
    return triton.compile(source, TARGETS[target], options).asm


def run_on_cubin(tool: str, cubin: bytes, *options: str) -> str:
    """The output of one of the NVIDIA tools that come with Triton."""
    with tempfile.TemporaryDirectory() as folder:
        file = Path(folder) / "kernel.cubin"
        file.write_bytes(cubin)
        command = [getattr(triton.knobs.nvidia, tool).path, *options, str(file)]
        return subprocess.run(command, capture_output=True, text=True, check=True).stdout


def resources(stages: dict[str, Any]) -> tuple[int, int]:
    """Registers and bytes of stack for a thread. Spilled registers would go on the stack."""
    if "cubin" in stages:
        usage = run_on_cubin("cuobjdump", stages["cubin"], "-res-usage")
        registers, stack = re.findall(r"REG:(\d+) STACK:(\d+)", usage)[0]
    else:
        registers = re.findall(r"\.vgpr_count:\s+(\d+)", stages["amdgcn"])[0]
        stack = re.findall(r"\.private_segment_fixed_size:\s+(\d+)", stages["amdgcn"])[0]
    return int(registers), int(stack)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--channels", type=int, nargs="+", default=[4, 8, 16, 32, 64])
    parser.add_argument("--dtype", choices=["fp32", "fp64"], default="fp32")
    parser.add_argument("--binaries", nargs="+", choices=BINARIES, default=list(BINARIES))
    parser.add_argument("--targets", nargs="+", choices=TARGETS, default=["sm_80"])
    arguments = parser.parse_args()
    print(f"Triton {triton.__version__}, {arguments.dtype}: registers / bytes of stack")
    print_header("target", "p up to", *arguments.binaries)
    for target in arguments.targets:
        for p in arguments.channels:
            used = [
                resources(build(binary, dtype=arguments.dtype, p=p, target=target))
                for binary in arguments.binaries
            ]
            print_row(target, p, *(f"{registers} / {stack}" for registers, stack in used))


if __name__ == "__main__":
    main()
