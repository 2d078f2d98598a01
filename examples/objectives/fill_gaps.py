"""Fill the gaps of a noisy signal, with lam tuned by gradient descent on held-out cells."""

import argparse
from pathlib import Path

import matplotlib.pyplot as plt
import torch

import torchgfl
from torchgfl.penalties import GroupTV

N, P, FIRST_LAM = 360, 5, 3.0


def fill(y: torch.Tensor, seen: torch.Tensor, lam: torch.Tensor | float) -> torch.Tensor:
    data = torch.where(seen, y, 0)  # masking alone would keep the NaN, as 0 * NaN is NaN

    def loss(x: torch.Tensor) -> torch.Tensor:
        # Where no cell is seen a jump could sit anywhere. The ridge makes the minimiser unique,
        # which its gradient needs.
        return (seen * (x - data).square() + 1e-3 * x.square()).sum() / 2

    return torchgfl.fista(loss, data, GroupTV(lam)).x


def tune(y: torch.Tensor) -> tuple[list[float], list[float]]:
    """Each lam tried, and its squared error on a fifth of the known cells, kept out of the fit."""
    held_out = ~y.isnan() & (torch.rand(y.shape) < 0.2)
    log_lam = torch.tensor(FIRST_LAM).log().requires_grad_()  # the log keeps lam positive
    optimizer = torch.optim.Adam([log_lam], lr=0.2, betas=(0.5, 0.9))
    lams, errors = [], []
    for _ in range(25):
        x = fill(y, ~y.isnan() & ~held_out, log_lam.exp())
        error = (x[held_out] - y[held_out]).square().mean()
        lams.append(log_lam.exp().item())
        errors.append(error.item())
        optimizer.zero_grad()
        error.backward()
        optimizer.step()
    return lams, errors


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--output", type=Path, default=Path("output"), help="folder for pictures")
    output = parser.parse_args().output

    torch.manual_seed(0)
    y, clean, change_points = torchgfl.datasets.piecewise_constant(
        N, P, P, noise=0.5, min_length=45, dtype=torch.float64
    )
    # Each channel's gap hides a change-point, which only the other channels can place.
    for channel, position in enumerate(change_points):
        y[position - 10 : position + 25, channel] = torch.nan
    gaps = y.isnan()

    lams, errors = tune(y)
    first, tuned = (fill(y, ~gaps, lam) for lam in (lams[0], lams[-1]))
    print(f"missing cells: {gaps.sum()} of {gaps.numel()}")
    print(f"lam: {lams[0]:.3f} at first, {lams[-1]:.3f} tuned")
    print(f"held-out squared error: {errors[0]:.3f} at first, {errors[-1]:.3f} tuned")
    print("squared error in the gaps, against the clean signal:")
    for name, x in {"channel means": y.nanmean(0), "first lam": first, "tuned lam": tuned}.items():
        print(f"  {name + ':':15}{(x - clean)[gaps].square().mean():.3f}")

    figure, (left, right) = plt.subplots(
        1, 2, figsize=(11, 5.5), width_ratios=(5, 2), layout="constrained"
    )
    offsets = 5 * torch.arange(P)
    left.plot(y + offsets, ".", color="0.7", markersize=2)
    left.plot(tuned + offsets, color="C0", drawstyle="steps-mid")
    left.plot(tuned.where(gaps, torch.nan) + offsets, color="C1", drawstyle="steps-mid", lw=2.5)
    left.plot(clean + offsets, "k:", drawstyle="steps-mid", linewidth=1)
    left.set(title="The fit, its filled gaps (orange) and the clean signal (dotted)")
    left.set(xlabel="position", yticks=[])
    right.plot(lams, errors, ".-")
    right.set(title="Tuning lam by gradient descent", xlabel="lam", ylabel="held-out squared error")
    output.mkdir(parents=True, exist_ok=True)
    figure.savefig(output / "fill_gaps.png", dpi=110)
    print(f"saved {output / 'fill_gaps.png'}")


if __name__ == "__main__":
    main()
