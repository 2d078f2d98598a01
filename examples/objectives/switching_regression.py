"""Fit a regression whose coefficients switch over time, with optim.FISTA and a free intercept."""

import argparse
from pathlib import Path

import matplotlib.pyplot as plt
import torch

import torchgfl
from torchgfl.penalties import GroupTV

N, P, SWITCHES, INTERCEPT = 600, 4, [150, 280, 450], 3.0


def fit(features: torch.Tensor, targets: torch.Tensor) -> tuple[torch.Tensor, float]:
    """One observation a time step cannot fix P slopes: the penalty ties the steps together."""
    slopes, intercept = torch.zeros(N, P, requires_grad=True), torch.zeros((), requires_grad=True)
    optimizer = torchgfl.optim.FISTA(
        [{"params": [slopes], "penalty": GroupTV(1.0)}, {"params": [intercept]}]
    )

    def closure() -> torch.Tensor:
        # The optimiser applies the penalty through its prox, so the loss leaves it out.
        loss = ((features * slopes).sum(1) + intercept - targets).square().sum() / 2
        loss.backward()
        return loss

    for _ in range(1000):
        optimizer.step(closure)
        if optimizer.error < 1e-5:
            break
    return slopes.detach(), intercept.item()


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--output", type=Path, default=Path("output"), help="folder for pictures")
    output = parser.parse_args().output

    torch.manual_seed(0)
    truth = torchgfl.datasets.piecewise_constant(N, P, change_points=SWITCHES)[1]
    features = torch.randn(N, P)
    targets = (features * truth).sum(1) + INTERCEPT + 0.5 * torch.randn(N)

    slopes, intercept = fit(features, targets)
    design = torch.cat([features, torch.ones(N, 1)], 1)
    fixed = torch.linalg.lstsq(design, targets[:, None]).solution[:P, 0]
    # The penalty may spread one switch over neighbouring steps, and adds some small jumps.
    sizes = slopes.diff(dim=0).norm(dim=1)
    largest = sorted((sizes.topk(len(SWITCHES)).indices + 1).tolist())
    print(f"true switches: {SWITCHES}")
    print(f"largest jumps: {largest} of {sizes.count_nonzero()}")
    print(f"intercept: {intercept:.2f} (true {INTERCEPT:.2f})")
    print(f"squared error of fixed slopes:     {(fixed - truth).square().mean():.3f}")
    print(f"squared error of switching slopes: {(slopes - truth).square().mean():.3f}")

    figure, (top, bottom) = plt.subplots(
        2, sharex=True, figsize=(9, 5.5), height_ratios=(1, 2), layout="constrained"
    )
    top.plot(targets, ".", color="0.6", markersize=3)
    top.set(title="The targets: one observation a time step", ylabel="target")
    bottom.plot(slopes, drawstyle="steps-mid")
    bottom.set_prop_cycle(None)  # so that a true slope has the colour of its fit
    bottom.plot(truth, ":", drawstyle="steps-mid")
    bottom.set(title="Fitted slopes and true ones (dotted)", xlabel="time", ylabel="slope")
    output.mkdir(parents=True, exist_ok=True)
    figure.savefig(output / "switching_regression.png", dpi=110)
    print(f"saved {output / 'switching_regression.png'}")


if __name__ == "__main__":
    main()
