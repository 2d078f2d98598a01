"""Timers and workloads that the benchmarks share."""

import ctypes
import gc
import math
import os
import platform
import re
import subprocess
import sys
import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor

import torchgfl


class Workload(NamedTuple):
    shape: tuple[int, int, int]  # batch, n, p
    steps: int  # true change-points an item, under unit noise. Below 0, a random walk.
    dtype: torch.dtype
    lam: float
    weights: str

    def signal(self) -> Tensor:
        if self.steps < 0:
            return torch.from_numpy(np.random.default_rng(0).normal(size=self.shape).cumsum(1)).to(
                self.dtype
            )
        return steps(*self.shape, self.steps).to(self.dtype)

    def prox(self, y: Tensor, **options: Any) -> Tensor:
        return torchgfl.prox(y, self.lam, weights=self.weights, **options)


WORKLOADS = {
    "layer": Workload((1024, 512, 32), 8, torch.float32, 6.0, "position"),
    "layer-dense": Workload((1024, 512, 32), 0, torch.float32, 8.0, "uniform"),
    "narrow": Workload((256, 2000, 3), 20, torch.float32, 1.0, "position"),
    "walk": Workload((256, 2000, 12), -1, torch.float32, 300.0, "uniform"),
    "long": Workload((1, 2**20, 10), 100, torch.float64, 10.0, "position"),
    "wide": Workload((1, 1000, 2**14), 10, torch.float64, 200.0, "position"),
    "dense": Workload((1, 2**19, 10), 0, torch.float64, 3.0, "uniform"),
    "scalar": Workload((1, 2**23, 1), 1000, torch.float64, 30.0, "uniform"),
}


def steps(batch: int, n: int, p: int, k: int) -> Tensor:
    make = torchgfl.datasets.piecewise_constant
    return torch.stack([make(n, p, k, seed=seed, dtype=torch.float64)[0] for seed in range(batch)])


def best_time(call: Callable[[], object], runs: int = 5, warm_up: bool = True) -> float:
    """The shortest of several runs, in seconds."""
    if warm_up:
        call()
    shortest = float("inf")
    for _ in range(runs):
        began = time.perf_counter()
        call()
        shortest = min(shortest, time.perf_counter() - began)
    return shortest


@contextmanager
def cores_awake() -> Iterator[None]:
    """On Linux, keep every core busy at idle priority, which any real thread displaces.

    A host may run a virtual machine's cores on one of its own until they have been busy for long.
    """
    loops = []
    try:
        for core in os.sched_getaffinity(0) if sys.platform == "linux" else ():
            until_orphaned = f"import os\nwhile os.getppid() == {os.getpid()}: pass"
            loops.append(subprocess.Popen([sys.executable, "-c", until_orphaned]))
            os.sched_setaffinity(loops[-1].pid, {core})
            os.sched_setscheduler(loops[-1].pid, os.SCHED_IDLE, os.sched_param(0))
        time.sleep(1)
        yield
    finally:
        for loop in loops:
            loop.kill()
            loop.wait()


def peak_memory(call: Callable[[], object]) -> float:
    """How far a call raises the resident memory, in bytes. NaN except on Linux with glibc."""
    if platform.libc_ver()[0] != "glibc":
        return math.nan

    def read(field: str) -> int:
        return 1024 * int(
            re.findall(rf"{field}:\s+(\d+)", Path("/proc/self/status").read_text())[0]
        )

    gc.collect()
    ctypes.CDLL(None).malloc_trim(0)  # or freed memory would be reused unseen
    Path("/proc/self/clear_refs").write_text("5")  # resets the peak
    before = read("VmRSS")
    call()
    return read("VmHWM") - before


def print_row(*cells: object) -> None:
    print("| " + " | ".join(map(str, cells)) + " |", flush=True)


def print_header(*cells: str) -> None:
    print()
    print_row(*cells)
    print("|" + "---|" * len(cells))
