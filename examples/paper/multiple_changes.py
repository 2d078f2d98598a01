"""How often the first nine change-points are the nine true ones, for the exact path and LARS."""

from collections import defaultdict

import matplotlib.pyplot as plt
import torch
from common import WEIGHTS, make_parser, print_table, save

import torchgfl

N, SPACING, VARIANCES = 100, 10, (0.05, 0.2, 1.0)
TRUTH = list(range(SPACING, N, SPACING))


def draw(draws: int, p: int, variance: float) -> torch.Tensor:
    # The paper draws the jumps independently, not the levels as datasets.piecewise_constant does.
    levels = torch.randn(draws, len(TRUTH) + 1, p).cumsum(1)
    return levels.repeat_interleave(SPACING, dim=1) + variance**0.5 * torch.randn(draws, N, p)


def accuracies(y: torch.Tensor) -> dict[str, float]:
    found = {}
    for name, weights in WEIGHTS.items():
        found[f"exact {name}"] = torchgfl.first_change_points(y, len(TRUTH), weights=weights)
        found[f"LARS {name}"] = torchgfl.lars(y, len(TRUTH), weights=weights).change_points
    return {
        method: sum(sorted(cuts) == TRUTH for cuts in draws) / len(y)
        for method, draws in found.items()
    }


def main() -> None:
    args = make_parser(__doc__).parse_args()
    draws = 10 if args.quick else 200
    ps = (1, 20, 500) if args.quick else (1, 2, 5, 10, 20, 50, 100, 200, 300, 500)
    torch.manual_seed(0)
    curves: dict[str, dict[float, list[float]]] = defaultdict(lambda: defaultdict(list))
    for variance in VARIANCES:
        for p in ps:
            for method, share in accuracies(draw(draws, p, variance)).items():
                curves[method][variance].append(share)

    print(f"Accuracy at p = {ps[-1]}, over {draws} draws:\n")
    print_table(
        ["method", *(f"variance {variance:g}" for variance in VARIANCES)],
        [[method, *(curves[method][v][-1] for v in VARIANCES)] for method in sorted(curves)],
    )

    figure, axes = plt.subplots(1, 3, figsize=(12, 4), sharey=True, layout="constrained")
    for ax, variance in zip(axes, VARIANCES, strict=True):
        for method in sorted(curves):
            colour = "C0" if method.startswith("exact") else "C1"
            line = ".--" if method.endswith("unweighted") else ".-"
            ax.semilogx(ps, curves[method][variance], line, color=colour, label=method)
        ax.set(title=f"noise variance {variance:g}", xlabel="p")
    axes[0].set(ylabel="accuracy")
    axes[-1].legend()
    save(figure, args.output, "multiple_changes")


if __name__ == "__main__":
    main()
