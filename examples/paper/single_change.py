"""How often the first change-point is the true one, as the number of profiles p grows."""

import matplotlib.pyplot as plt
import torch
from common import WEIGHTS, make_parser, print_table, save

import torchgfl

N, POSITIONS = 100, (50, 60, 70, 80, 90)
# The weights, and how far each profile's jump may stray from the common position.
PANELS = {
    "unweighted": (WEIGHTS["unweighted"], 0),
    "weighted": (WEIGHTS["weighted"], 0),
    "weighted, fluctuating": (WEIGHTS["weighted"], 2),
}


def critical_variance(n: int, u: int) -> float:
    """The noise above which the unweighted problem misses a unit jump at u, however large p is."""
    alpha, half_step = u / n, 1 / (2 * n)
    return n * (1 - alpha) ** 2 * (alpha - half_step) / (alpha - 0.5 - half_step)


def accuracy(noise: torch.Tensor, u: int, weights: str, stray: int) -> float:
    """The share of draws whose first change-point is among the positions where profiles jump."""
    draws, n, p = noise.shape
    jumps = torch.randint(u - stray, u + stray + 1, (draws, 1, p))
    y = noise + (torch.arange(n)[:, None] >= jumps)
    # The first step of LARS is exact, and needs no search over lam.
    found = torchgfl.lars(y, 1, weights=weights).change_points
    return sum(abs(first - u) <= stray for (first,) in found) / draws


def main() -> None:
    args = make_parser(__doc__).parse_args()
    draws = 20 if args.quick else 200
    ps = (1, 30, 1000) if args.quick else (1, 2, 5, 10, 20, 50, 100, 200, 500, 1000, 2000)
    variance = critical_variance(N, 80)
    torch.manual_seed(0)
    curves: dict[tuple[str, int], list[float]] = {(n, u): [] for n in PANELS for u in POSITIONS}
    for p in ps:
        noise = variance**0.5 * torch.randn(draws, N, p)  # shared, so that the curves compare
        for (name, u), curve in curves.items():
            curve.append(accuracy(noise, u, *PANELS[name]))

    print(f"Critical variance at u = 80: {variance:.2f}")
    print(f"Accuracy at p = 1000, over {draws} draws:\n")
    print_table(
        ["method", *(f"u = {u}" for u in POSITIONS)],
        [[name, *(curves[name, u][ps.index(1000)] for u in POSITIONS)] for name in PANELS],
    )

    figure, axes = plt.subplots(1, 3, figsize=(12, 4), sharey=True, layout="constrained")
    for ax, name in zip(axes, PANELS, strict=True):
        for u in POSITIONS:
            ax.semilogx(ps, curves[name, u], ".-", label=f"u = {u}")
        ax.set(title=name, xlabel="p")
    axes[0].set(ylabel="accuracy")
    axes[0].legend()
    save(figure, args.output, "single_change")


if __name__ == "__main__":
    main()
