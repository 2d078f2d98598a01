"""Count what the Triton solve does for one item, in version 0.1.0 and now. It needs no GPU.

Bytes and steps come from the interpreter, and instructions from the sm_80 cubin for p = 32. Run it
in a clone, which holds the old version.
"""

import argparse
import ast
import dataclasses
import functools
import json
import os
import re
import subprocess
import sys
import tempfile
from collections import Counter
from pathlib import Path
from types import FrameType
from typing import Any

from common import WORKLOADS, print_header, print_row, steps

ROOT = Path(__file__).parents[2]
RELEASE = "6c640b7"
P = 32
ROWS = {"layer": 512, "layer-dense": 96}  # a whole dense item takes half an hour in version 0.1.0


@functools.cache
def loops_in(name: str) -> list[tuple[range, range]]:
    """If it is a file of the kernels, the lines of each loop's header and of its body."""
    file = Path(name)
    is_ours = file.parent.name in ("triton", "_triton") and "torchgfl" in file.parts[-4:-1]
    if not is_ours or file.stem in ("__init__", "launch", "interpreter", "failures"):
        return []
    return [
        (range(node.lineno, node.body[0].lineno), range(node.body[0].lineno, node.end_lineno + 1))
        for node in ast.walk(ast.parse(file.read_text()))
        if isinstance(node, ast.For | ast.While)
    ]


class StepCounter:
    """Counts the trips of every loop in the kernels. A sum or a scan is part of its trip."""

    def __init__(self) -> None:
        self.trips = 0

    def __call__(self, frame: FrameType, event: str, _: object) -> Any:
        loops = loops_in(frame.f_code.co_filename)
        if not loops:
            return None
        previous = 0

        def on_line(frame: FrameType, event: str, _: object) -> Any:
            nonlocal previous
            if event == "line":
                self.trips += any(
                    previous in head and frame.f_lineno in body for head, body in loops
                )
                previous = frame.f_lineno
            return on_line

        return on_line


def count_an_item(name: str, seed: int) -> dict[str, int]:
    """A load counts every lane that is not masked, even if another lane has the same address."""
    from triton.runtime.interpreter import InterpreterBuilder, interpreter_builder

    options = dataclasses.replace(interpreter_builder.options, sanitize_overflow=False)
    interpreter_builder.options = options  # which halves the time
    workload = WORKLOADS[name]
    y = steps(seed + 1, ROWS[name], P, workload.steps)[seed].to(workload.dtype)
    workload.prox(y[:2], backend="triton")  # gets the kernels' check done
    counts: Counter[str] = Counter()
    load = InterpreterBuilder.create_masked_load

    def counted_load(builder: Any, pointers: Any, mask: Any, *others: Any) -> Any:
        loaded = load(builder, pointers, mask, *others)
        addresses = pointers.data[mask.data.astype(bool)]
        in_y = (y.data_ptr() <= addresses) & (addresses < y.data_ptr() + y.nbytes)
        counts["bytes of the signal"] += int(in_y.sum()) * loaded.data.itemsize
        counts["bytes, with the workspace"] += addresses.size * loaded.data.itemsize
        return loaded

    counter = StepCounter()
    InterpreterBuilder.create_masked_load = counted_load
    sys.settrace(counter)
    u = workload.prox(y, backend="triton")
    sys.settrace(None)
    InterpreterBuilder.create_masked_load = load
    if not u.allclose(workload.prox(y), atol=1e-5):
        raise RuntimeError("the kernels' answer differs from the CPU's")
    return {**counts, "serial steps": counter.trips}


def loop_sizes(listing: str) -> dict[tuple[str, ...], int]:
    """Instructions in each loop of a cubin, by the functions that it was inlined through."""
    labels: dict[str, int] = {}
    places: list[tuple[str, int]] = []
    sizes = {}
    count = 0
    fresh = True
    for line in listing.splitlines():
        if found := re.findall(r'File "([^"]+)", line (\d+)', line):
            places = [*([] if fresh else places), (found[0][0], int(found[0][1]))]
            fresh = False
        elif label := re.match(r"(\.L_x_\d+):", line):
            labels[label[1]] = count
        elif re.match(r"\s+/\*[0-9a-f]+\*/", line):
            count += 1
            fresh = True
            back = re.search(r"BRA.*(\.L_x_\d+)", line)
            if back and back[1] in labels and (loop := loop_at(*places[0])):
                path = (loop, *(function_at(*place) for place in places))
                sizes[path] = max(sizes.get(path, 0), count - labels[back[1]])
    return sizes


def loop_at(file: str, line: int) -> str | None:
    """The header of the for loop on this line, if there is one."""
    text = Path(file).read_text().splitlines()[line - 1].strip()
    return text if text.startswith("for ") else None


def function_at(file: str, line: int) -> str:
    lines = Path(file).read_text().splitlines()[:line]
    return next(text[4:].partition("(")[0] for text in reversed(lines) if text.startswith("def "))


def count_instructions(released: bool) -> dict[str, float]:
    """For each row that the scan reads, summed over the warps. Loops are counted as if full."""
    import kernel_resources
    import triton

    if released:
        cubin = kernel_resources.build(kernel_resources.KERNELS["solve"], "fp32", P, 80)
    else:
        cubin = kernel_resources.build("solve", dtype="fp32", p=P, target="sm_80")["cubin"]
    with tempfile.TemporaryDirectory() as folder:
        file = Path(folder) / "kernel.cubin"
        file.write_bytes(cubin)
        command = [triton.knobs.nvidia.nvdisasm.path, "-c", "-gi", str(file)]
        sizes = loop_sizes(subprocess.run(command, capture_output=True, text=True).stdout)

    def size(header: str, *functions: str) -> int:
        (found,) = [
            count
            for path, count in sizes.items()
            if path[0].startswith(header) and path[1 : 1 + len(functions)] == functions
        ]
        return found

    if released:
        per_row = size("for first in range(lo", "find_violators") / 4  # one warp takes four rows
        return {"in the loops over rows": per_row, "with the walk over blocks": per_row}
    from torchgfl._backends.triton import launch, workspace

    tiles = launch.tiling(P)
    wide = tiles.constants()["WIDE"]
    reading = size("for i ", "read_rows")
    summing = size("for i ", "sum_pieces", "_walk")
    judging = size("for i ", "_judge")
    per_row = tiles.warps * ((reading + summing) / tiles.rows + judging / wide)
    per_block = (size("for first", "_walk") - reading - summing) / tiles.rows
    per_block += (size("for first", "_judge") - judging) / wide
    return {
        "in the loops over rows": per_row,
        "with the walk over blocks": per_row + tiles.warps * per_block / workspace.BLOCK.value,
    }


def measure(tree: Path, what: str, *, items: int) -> dict[str, float]:
    """In a process of its own, which imports that tree's package."""
    environment = os.environ | {"TRITON_INTERPRET": str(int(what != "instructions"))}
    command = [sys.executable, __file__, "--items", str(items), "--worker", what, str(tree)]
    environment["PYTHONPATH"] = str(tree)
    return json.loads(subprocess.check_output(command, env=environment, text=True))


def set_up_each_module_once() -> None:
    """The interpreter does it at every call, which is most of the old version's time."""
    from triton.runtime import interpreter

    run = interpreter.InterpretedFunction.__call__
    seen = set()

    def call(function: Any, *arguments: Any, **keywords: Any) -> Any:
        if function.fn.__module__.startswith("torchgfl") and function in seen:
            return function.rewrite()(*arguments, **keywords)
        seen.add(function)
        return run(function, *arguments, **keywords)

    interpreter.InterpretedFunction.__call__ = call


def work(what: str, tree: Path, *, items: int) -> dict[str, float]:
    if what == "instructions":
        sys.path.insert(0, str(tree / "examples" / "benchmarks"))
        return count_instructions(released=tree != ROOT)
    set_up_each_module_once()
    counts = [count_an_item(what, seed) for seed in range(items)]
    return {name: sum(count[name] for count in counts) / items for name in counts[0]}


def main() -> None:
    subjects = ["layer", "layer-dense", "instructions"]
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--only", nargs="+", choices=subjects, default=subjects)
    parser.add_argument("--items", type=int, default=1, help="to average over")
    parser.add_argument("--worker", nargs=2, help=argparse.SUPPRESS)
    arguments = parser.parse_args()
    if arguments.worker:
        what, tree = arguments.worker
        print(json.dumps(work(what, Path(tree), items=arguments.items)))
        return
    with tempfile.TemporaryDirectory() as folder:
        archive = subprocess.check_output(["git", "archive", RELEASE], cwd=ROOT)
        subprocess.run(["tar", "-x", "-C", folder], input=archive, check=True)
        print_header("", "", "0.1.0", "now", "0.1.0 / now")
        for what in arguments.only:
            then, now = (
                measure(tree, what, items=arguments.items) for tree in (Path(folder), ROOT)
            )
            for name in now:
                ratio = f"{then[name] / now[name]:.1f}"
                print_row(what, name, f"{then[name]:,.0f}", f"{now[name]:,.0f}", ratio)


if __name__ == "__main__":
    main()
