"""A time-varying graphical Lasso: which variables depend on which, and when that changes."""

import argparse
from pathlib import Path

import matplotlib.pyplot as plt
import torch
from torch import Tensor

import torchgfl
from torchgfl.penalties import L1, GroupTV

VARIABLES = 5
PERIODS = 60
SAMPLES = 30  # a period
SWITCHES = [20, 40]
GRAPHS = [[(0, 1), (1, 2), (3, 4)], [(0, 1), (2, 3), (3, 4)], [(0, 4), (2, 3), (1, 2)]]
LINK = -0.45
FUSION = 1.5
SPARSITY = 0.12
ROWS, COLUMNS = torch.triu_indices(VARIABLES, VARIABLES)  # a channel for each free entry
LINKS = ROWS != COLUMNS


def simulate() -> tuple[Tensor, Tensor]:
    """Each period's sample covariance, and its true precision matrix."""
    regimes = torch.eye(VARIABLES, dtype=torch.float64).repeat(len(GRAPHS), 1, 1)
    for regime, graph in zip(regimes, GRAPHS, strict=True):
        for i, j in graph:
            regime[i, j] = regime[j, i] = LINK
    truth = regimes[torch.bucketize(torch.arange(PERIODS), torch.tensor(SWITCHES), right=True)]
    normal = torch.distributions.MultivariateNormal(0 * truth[:, 0], precision_matrix=truth)
    samples = normal.sample((SAMPLES,)).transpose(0, 1)
    return samples.mT @ samples / SAMPLES, truth


def matrices(x: Tensor) -> Tensor:
    precision = x.new_zeros(PERIODS, VARIABLES, VARIABLES)
    precision[:, ROWS, COLUMNS] = x
    return precision + precision.triu(1).mT


def fit(covariances: Tensor) -> torchgfl.FistaResult:
    def loss(x: Tensor) -> Tensor:
        precision = matrices(x)
        # cholesky raises unless the matrix is positive definite, and fista then backs off. logdet
        # would not do: it is finite whenever an even number of eigenvalues is negative.
        pivots = torch.linalg.cholesky(precision).diagonal(dim1=1, dim2=2)
        return (covariances * precision).sum() - 2 * pivots.log().sum()

    identity = (~LINKS).double().repeat(PERIODS, 1)
    penalty = GroupTV(FUSION) + L1(SPARSITY, weights=LINKS)  # the diagonal is exempt
    return torchgfl.fista(loss, identity, penalty)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--output", type=Path, default=Path("output"), help="folder for pictures")
    output = parser.parse_args().output

    torch.manual_seed(0)
    covariances, truth = simulate()
    result = fit(covariances)
    true_links = truth[:, ROWS, COLUMNS][:, LINKS]
    links = result.x[:, LINKS]
    alone = covariances.inverse()[:, ROWS, COLUMNS][:, LINKS]
    largest = result.x.diff(dim=0).norm(dim=1).topk(len(SWITCHES)).indices + 1
    print(f"converged: {bool(result.converged)}, after {int(result.iterations)} steps")
    print(f"true switches: {SWITCHES}")
    print(f"largest jumps: {sorted(largest.tolist())}")
    print(f"least eigenvalue: {torch.linalg.eigvalsh(matrices(result.x)).min():.2f}")
    print(f"squared error of each period alone: {(alone - true_links).square().mean():.4f}")
    print(f"squared error of the fit: {(links - true_links).square().mean():.4f}")

    figure, axes = plt.subplots(1, 3, sharey=True, figsize=(10, 3.6), layout="constrained")
    panels = {"True links": true_links, "Each period alone": alone, "Fitted together": links}
    for axis, (title, values) in zip(axes, panels.items(), strict=True):
        image = axis.imshow(values.T, aspect="auto", cmap="RdBu_r", vmin=-0.6, vmax=0.6)
        axis.set(title=title, xlabel="period")
    names = [f"{i} and {j}" for i, j in zip(ROWS[LINKS], COLUMNS[LINKS], strict=True)]
    axes[0].set_yticks(range(len(names)), names)
    axes[0].set(ylabel="variables")
    figure.colorbar(image, ax=axes, label="entry of the precision matrix", extend="both")
    output.mkdir(parents=True, exist_ok=True)
    figure.savefig(output / "graphical_lasso.png", dpi=110)
    print(f"saved {output / 'graphical_lasso.png'}")


if __name__ == "__main__":
    main()
