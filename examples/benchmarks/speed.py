"""Time the prox against copying its input, with its backward pass, two threads and its memory."""

import argparse

import torch
from common import WORKLOADS, best_time, peak_memory, print_header, print_row

import torchgfl


def measure(name: str) -> None:
    workload = WORKLOADS[name]
    y = workload.signal()
    jumps = torchgfl.solve(y, workload.lam, weights=workload.weights).jumps.sum() / len(y)
    torch.set_num_threads(1)
    forward = best_time(lambda: workload.prox(y), 15)
    clone, numpy_copy = best_time(y.clone), best_time(y.numpy().copy)
    extra = max(peak_memory(lambda: workload.prox(y)) / y.nbytes - 1, 0)
    leaf, upstream = y.clone().requires_grad_(), torch.randn_like(y)
    recorded, u = best_time(lambda: workload.prox(leaf)), workload.prox(leaf)
    backward = best_time(lambda: torch.autograd.grad(u, leaf, upstream, retain_graph=True))
    torch.set_num_threads(2)
    threaded = best_time(lambda: workload.prox(y), 15)  # an idle core is slow at first
    print_row(
        name, " x ".join(map(str, y.shape)), f"{jumps:,.0f}", f"{1e3 * forward:.0f}",
        f"{forward / clone:.1f}", f"{forward / numpy_copy:.1f}", f"{backward / recorded:.2f}",
        f"{forward / threaded:.2f}", f"{extra:.2f}",
    )  # fmt: skip


def tiny_call() -> None:
    torch.set_num_threads(1)
    y = torch.randn(16, 2)
    leaf = y.clone().requires_grad_()
    plain = best_time(lambda: torchgfl.prox(y, 0.3), 2000)
    both = best_time(lambda: torchgfl.prox(leaf, 0.3).backward(y), 2000)
    print(f"\nn = 16, p = 2: {1e6 * plain:.0f} us, or {1e6 * both:.0f} us with backward")


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--only", nargs="+", choices=list(WORKLOADS), default=list(WORKLOADS))
    print_header(
        "workload", "batch x n x p", "jumps an item", "ms", "/ clone", "/ NumPy copy",
        "backward / forward", "speed-up on 2 threads", "extra memory / input",
    )  # fmt: skip
    for name in parser.parse_args().only:
        measure(name)
    tiny_call()


if __name__ == "__main__":
    main()
