"""Estimate the rates behind Poisson counts, under three budgets of total variation."""

import argparse
from pathlib import Path

import matplotlib.pyplot as plt
import torch

import torchgfl
from torchgfl.penalties import GroupTVBall


def fit(counts: torch.Tensor, budget: float) -> torch.Tensor:
    """The likeliest log rates within the budget. Logs keep the rates positive."""

    def loss(x: torch.Tensor) -> torch.Tensor:
        return (x.exp() - counts * x).sum()

    return torchgfl.fista(loss, torch.zeros_like(counts), GroupTVBall(budget)).x


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--output", type=Path, default=Path("output"), help="folder for pictures")
    output = parser.parse_args().output

    torch.manual_seed(0)
    levels = torchgfl.datasets.piecewise_constant(400, 3, 4, min_length=40, dtype=torch.float64)[1]
    truth = 1.5 + 0.6 * levels
    rates = truth.exp()
    counts = torch.poisson(rates)
    needed = torchgfl.total_variation(truth).item()
    print(f"total variation of the true log rates: {needed:.2f}")
    print(f"squared error of the counts as rates: {(counts - rates).square().mean():.3f}")

    figure, rows = plt.subplots(3, 3, sharex=True, sharey="col", figsize=(12, 6.5))
    print(f"{'':8}{'budget':>8}{'spent':>8}{'jumps':>8}{'squared error':>15}")
    for row, (name, share) in zip(
        rows, {"tight": 0.4, "right": 1, "loose": 8}.items(), strict=True
    ):
        budget = share * needed
        x = fit(counts, budget)
        spent, error = torchgfl.total_variation(x), (x.exp() - rates).square().mean()
        jumps = x.diff(dim=0).any(1).sum()  # rows inside a segment are exactly equal
        print(f"{name:8}{budget:8.2f}{spent:8.2f}{jumps:8}{error:15.3f}")
        for channel, axes in enumerate(row):
            axes.plot(counts[:, channel], ".", color="0.75", markersize=2)
            axes.plot(x[:, channel].exp(), color=f"C{channel}", drawstyle="steps-mid")
            axes.plot(rates[:, channel], "k:", drawstyle="steps-mid", linewidth=1)
        row[0].set(ylabel=f"{name} budget: {budget:.0f}")
    figure.suptitle("Counts in three channels, their fitted rates and the true ones (dotted)")
    figure.supxlabel("position")
    figure.tight_layout()
    output.mkdir(parents=True, exist_ok=True)
    figure.savefig(output / "poisson_budget.png", dpi=110)
    print(f"saved {output / 'poisson_budget.png'}")


if __name__ == "__main__":
    main()
