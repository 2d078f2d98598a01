"""Segment a noisy multichannel signal, learn lam by gradient descent, and save a picture."""

import argparse
from pathlib import Path

import matplotlib.pyplot as plt
import torch

import torchgfl


def draw(seed: int) -> tuple[torch.Tensor, torch.Tensor, list[int]]:
    return torchgfl.datasets.piecewise_constant(400, 8, 5, min_length=30, seed=seed)


def learn_lam() -> tuple[float, list[float], list[float]]:
    """Fit lam on 32 pairs of noisy and clean signals."""
    pairs = [draw(seed) for seed in range(1, 33)]
    noisy, clean = (torch.stack([pair[i] for pair in pairs]) for i in (0, 1))
    layer = torchgfl.GroupFusedLasso(0.1, learnable=True)
    optimizer = torch.optim.Adam(layer.parameters(), lr=0.1, betas=(0.5, 0.9))
    lams, losses = [], []
    for _ in range(60):
        loss = torch.nn.functional.mse_loss(layer(noisy), clean)
        lams.append(layer.lam.item())
        losses.append(loss.item())
        optimizer.zero_grad()
        loss.backward()
        optimizer.step()
    return layer.lam.item(), lams, losses


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--output", type=Path, default=Path("output"), help="folder for pictures")
    output = parser.parse_args().output

    print("The first run compiles the kernels, which takes some seconds.")
    lam, lams, losses = learn_lam()
    y, clean, truth = draw(0)
    u = torchgfl.prox(y, lam)
    print(f"learnt lam: {lam:.2f}")
    print(f"squared error on a new signal: {(y - clean).square().mean():.3f} before,", end=" ")
    print(f"{(u - clean).square().mean():.3f} after")
    print(f"true change-points: {truth}")
    print(f"segment(y) finds:   {torchgfl.segment(y, progress=False).change_points}")

    figure, (left, right) = plt.subplots(
        1, 2, figsize=(11, 4), width_ratios=(5, 2), layout="constrained"
    )
    for channel in range(4):
        left.plot(y[:, channel] + 7 * channel, ".", color="0.7", markersize=2)
        left.plot(u[:, channel] + 7 * channel, drawstyle="steps-mid")
    for position in truth:
        left.axvline(position - 0.5, color="k", linestyle=":", linewidth=0.8)
    left.set(title="Four of eight channels, their prox and the true change-points (dotted)")
    left.set(xlabel="position", yticks=[])
    right.semilogy(lams, losses, ".-")
    right.set(title="Learning lam by gradient descent", xlabel="lam", ylabel="squared error")
    output.mkdir(parents=True, exist_ok=True)
    figure.savefig(output / "demo.png", dpi=110)
    print(f"saved {output / 'demo.png'}")


if __name__ == "__main__":
    main()
