"""Time the prox against a copy into existing memory, with its backward pass, threads and memory."""

import argparse
import statistics
from functools import partial

import torch
from common import WORKLOADS, best_time, cores_awake, peak_memory, print_header, print_row, steps

import torchgfl


def measure(name: str) -> None:
    def on_threads(threads: int) -> float:
        torch.set_num_threads(threads)
        return best_time(lambda: workload.prox(y), 2, warm_up=False)

    workload = WORKLOADS[name]
    y = workload.signal()
    jumps = torchgfl.solve(y, workload.lam, weights=workload.weights).jumps.sum() / len(y)
    torch.set_num_threads(1)
    forward = best_time(lambda: workload.prox(y), 7)
    target = y.clone()
    copy = best_time(lambda: target.copy_(y))
    extra = max(peak_memory(lambda: workload.prox(y)) / y.nbytes - 1, 0)
    leaf, upstream = y.clone().requires_grad_(), torch.randn_like(y)
    recorded, u = best_time(lambda: workload.prox(leaf)), workload.prox(leaf)
    backward = best_time(lambda: torch.autograd.grad(u, leaf, upstream, retain_graph=True))
    with cores_awake():
        gain = statistics.median(on_threads(1) / on_threads(2) for _ in range(7))
    print_row(
        name,
        " x ".join(map(str, y.shape)),
        f"{jumps:,.0f}",
        f"{1e3 * forward:.0f}",
        f"{forward / copy:.1f}",
        f"{backward / recorded:.2f}",
        f"{gain:.2f}",
        f"{extra:.2f}",
    )


def tiny_call() -> None:
    torch.set_num_threads(1)
    y = torch.randn(16, 2)
    leaf = y.clone().requires_grad_()
    plain = best_time(lambda: torchgfl.prox(y, 0.3), 2000)
    both = best_time(lambda: torchgfl.prox(leaf, 0.3).backward(y), 2000)
    print(f"\nn = 16, p = 2: {1e6 * plain:.0f} us, or {1e6 * both:.0f} us with backward")


def other_inputs() -> None:
    """Signals and options that the workloads leave out."""
    torch.set_num_threads(1)
    y, noise = (
        WORKLOADS["layer"].signal(),
        torch.randn(256, 2000, 12, generator=torch.manual_seed(0)),
    )
    turned, layer = y.mT.contiguous(), torchgfl.GroupFusedLasso(0.4, relative=True)
    walks, curves = (
        noise.cumsum(1),
        noise + 3 * (torch.arange(2000.0)[:, None] / (50 + 20 * torch.arange(12))).sin(),
    )
    cohort = steps(1, 50_000, 200, 300)
    calls = {
        "layer, with `dim=-1`": (turned, lambda: torchgfl.prox(turned, 6.0, dim=-1)),
        "layer, with `relative=True`": (y, lambda: layer(y)),
    }
    for name, x in {"random walks": walks, "noisy curves": curves, "a cohort": cohort}.items():
        for share in (0.3, 0.03):
            lam = share * torchgfl.lambda_max(x)
            jumps = torchgfl.solve(x, lam).jumps.sum() / len(x)
            label = f"{name}, {' x '.join(map(str, x.shape))}, {jumps:.0f} jumps an item"
            calls[label] = (x, partial(torchgfl.prox, x, lam))
    print_header("input", "ms", "ns a value")
    for label, (x, call) in calls.items():
        seconds = best_time(call)
        print_row(label, f"{1e3 * seconds:.0f}", f"{1e9 * seconds / x.numel():.1f}")


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--only", nargs="+", choices=list(WORKLOADS), default=list(WORKLOADS))
    print_header(
        "workload",
        "batch x n x p",
        "jumps an item",
        "ms",
        "copies",
        "backward / forward",
        "speed-up on 2 threads",
        "extra memory / input",
    )
    for name in parser.parse_args().only:
        measure(name)
    other_inputs()
    tiny_call()


if __name__ == "__main__":
    main()
