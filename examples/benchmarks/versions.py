"""The prox's speed-up over another version of torchgfl, from a checkout of that version.

git worktree add ../older 6c640b7
python examples/benchmarks/versions.py ../older
"""

import argparse
import multiprocessing
import statistics
import sys
from concurrent.futures import ProcessPoolExecutor
from functools import lru_cache
from pathlib import Path
from typing import Any

TURNS = 11


def use_checkout(folder: Path) -> None:
    """Runs first in each process, so nothing above may import torchgfl."""
    sys.path.insert(0, str(folder))
    import torch

    torch.set_num_threads(1)


@lru_cache(maxsize=1)
def warmed_up(name: str) -> Any:
    from common import WORKLOADS

    workload = WORKLOADS[name]
    y = workload.signal()
    workload.prox(y)
    return lambda: workload.prox(y)


def one_turn(name: str) -> float:
    from common import best_time

    return best_time(warmed_up(name), runs=1, warm_up=False)


def main() -> None:
    from common import WORKLOADS, print_header, print_row

    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("checkout", type=Path)
    parser.add_argument("--only", nargs="+", choices=list(WORKLOADS), default=list(WORKLOADS))
    arguments = parser.parse_args()
    if not (arguments.checkout / "torchgfl").is_dir():
        parser.error(f"{arguments.checkout} has no folder torchgfl")
    context = multiprocessing.get_context("spawn")
    ours, theirs = (
        ProcessPoolExecutor(1, context, use_checkout, (folder.resolve(),))
        for folder in (Path(__file__).resolve().parents[2], arguments.checkout)
    )
    gains = []
    with ours, theirs:
        for name in arguments.only:
            # The versions take turns, so that a slow spell of the machine hits both.
            ratios = [
                theirs.submit(one_turn, name).result() / ours.submit(one_turn, name).result()
                for _ in range(TURNS)
            ]
            gains.append(f"{statistics.median(ratios):.2f}")
    print_header(*arguments.only)
    print_row(*gains)


if __name__ == "__main__":
    main()
