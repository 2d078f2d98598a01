"""How time and memory grow when n, p, the batch or the number of jumps k is ten times larger."""

import torch
from common import best_time, peak_memory, print_header, print_row, steps

import torchgfl

BASE = {"batch": 4, "n": 50_000, "p": 32, "k": 200}


def measure(batch: int, n: int, p: int, k: int) -> tuple[float, float, float]:
    """Seconds and peak bytes of forward plus backward, and the jumps found."""
    y = steps(batch, n, p, k).requires_grad_()
    lam, upstream = 2 * (p * n / k) ** 0.5, torch.randn_like(y)  # twice a segment's noise

    def step() -> None:
        torch.autograd.grad(torchgfl.prox(y, lam, weights="uniform"), y, upstream)

    jumps = torchgfl.solve(y, lam, weights="uniform").jumps.sum().item() / batch
    return best_time(step, 3), peak_memory(step), jumps


def main() -> None:
    torch.set_num_threads(1)
    seconds, memory, jumps = measure(**BASE)
    print(f"{BASE}: {1e3 * seconds:.0f} ms, {memory / 1e6:.0f} MB, {jumps:.0f} jumps an item")
    print_header("ten times the", "time", "memory", "jumps")
    for name, size in BASE.items():
        larger = measure(**{**BASE, name: 10 * size})
        print_row(
            name, *(f"x {a / b:.1f}" for a, b in zip(larger, (seconds, memory, jumps), strict=True))
        )


if __name__ == "__main__":
    main()
