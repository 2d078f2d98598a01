"""What cell weights cost, as a multiple of a plain prox with about as many jumps."""

from functools import partial

import torch
from common import WORKLOADS, Workload, best_time, print_header, print_row
from torch import Tensor

import torchgfl

SHAPES = {
    **{name: WORKLOADS[name] for name in ("layer", "layer-dense", "long", "wide")},
    "narrow": Workload((256, 2000, 3), 20, torch.float32, 1.0, "position"),
    "one signal": Workload((1, 2000, 10), 20, torch.float64, 1.0, "position"),
}
MISSING = 0.3
BISECTIONS = 7


def kinds_of_weights(y: Tensor) -> dict[str, Tensor]:
    torch.manual_seed(0)
    present = torch.rand_like(y) > MISSING
    return {
        "a weight a channel": 10 ** (2 * torch.rand_like(y[0, 0]) - 1),
        "30% missing": present.to(y.dtype),
        "and eight decades": present * 10 ** (8 * torch.rand_like(y) - 7),
    }


def matching_lam(workload: Workload, y: Tensor, cells: Tensor) -> float:
    """Time follows the number of jumps, and the weights change that."""
    some = y[:16]
    cells = cells[:16] if cells.ndim == 3 else cells
    wanted = torchgfl.solve(some, workload.lam, weights=workload.weights).jumps.sum()
    low = workload.lam / 10
    high = workload.lam * 10
    for _ in range(BISECTIONS):
        lam = (low * high) ** 0.5
        if (
            torchgfl.solve(some, lam, weights=workload.weights, cell_weights=cells).jumps.sum()
            > wanted
        ):
            low = lam
        else:
            high = lam
    return (low * high) ** 0.5


def main() -> None:
    torch.set_num_threads(1)
    print_header("workload", *kinds_of_weights(torch.ones(1, 1, 1)))
    for name, workload in SHAPES.items():
        y = workload.signal()
        ratios = []
        for cells in kinds_of_weights(y).values():
            lam = matching_lam(workload, y, cells)
            weighted = partial(torchgfl.prox, y, lam, weights=workload.weights, cell_weights=cells)
            turns = [
                (best_time(weighted, 1), best_time(partial(workload.prox, y), 1)) for _ in range(3)
            ]
            ours, plain = map(min, zip(*turns, strict=True))
            ratios.append(f"{ours / plain:.1f}")
        print_row(name, *ratios)


if __name__ == "__main__":
    main()
