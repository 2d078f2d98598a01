"""Long signals with many jumps, which the host solves in windows."""

import pytest
import torch
from problems import log_uniform, randn, relative_gap, signal
from torch.testing import assert_close

import torchgfl
from torchgfl._backends.cpu import windows

N = 40_000


@pytest.fixture
def outcomes(monkeypatch):
    """For each item that was tried in windows, whether that worked."""
    found, original = [], windows.solve_in_windows

    def watched(*arguments):
        found.append(original(*arguments))
        return found[-1]

    monkeypatch.setattr(windows, "solve_in_windows", watched)
    return found


def assert_same_as_whole(y, lam, **options):
    got = torchgfl.solve(y, lam, **options)
    whole = torchgfl.solve(y, lam, lengths=torch.tensor(N), **options)
    assert torch.equal(got.jumps, whole.jumps) and torch.equal(got.converged, whole.converged)
    unit = whole.u.nan_to_num().abs().max()
    assert_close(got.u / unit, whole.u / unit, atol=1e-7, rtol=0, equal_nan=True)
    return got


@pytest.mark.parametrize(
    ("family", "lam", "weights"),
    [
        ("noise", 1.5, "uniform"),
        ("noise", 0.01, "position"),
        ("walk", 10.0, "uniform"),
        ("heavy tails", 1.0, log_uniform(N - 1)),
        ("sawtooth", 0.5, "uniform"),
    ],
)
def test_the_joined_solution_is_optimal(outcomes, family, lam, weights):
    y = signal(family, N, 3)
    got = assert_same_as_whole(y, lam, weights=weights)
    assert outcomes == [True] and got.converged
    assert relative_gap(y, got.u, lam, weights) <= 1e-8
    assert torch.equal(got.u.diff(dim=0).ne(0).any(1), got.jumps)


def test_windows_inside_a_flat_stretch_are_joined(outcomes):
    y = randn(N, 2)
    y[1500:2600] = 0.3
    y[18_000:22_000] *= 0.01
    assert_same_as_whole(y, 0.5, weights="uniform")
    assert outcomes == [True]


@pytest.mark.parametrize("spoil", ["NaN", "huge", "sparse"])
def test_an_item_that_does_not_suit_is_solved_whole(outcomes, spoil):
    y = randn(3, N, 2)
    if spoil == "NaN":
        y[1, 30_000, 0] = torch.nan
    scales = torch.tensor([1, 1e30 if spoil == "huge" else 1, 1]).double()
    lam = scales * torch.tensor([1, 300 if spoil == "sparse" else 1, 1])
    assert_same_as_whole(y * scales[:, None, None], lam, weights="uniform")
    assert outcomes == [True, False]


def test_gradients_warm_starts_and_threads(outcomes, threads):
    y = (1e3 + randn(N, 4)).float().requires_grad_()
    cold = assert_same_as_whole(y, 2.0, weights="uniform")
    whole = torchgfl.prox(y, 2.0, weights="uniform", lengths=torch.tensor(N))
    upstream = randn(N, 4, seed=1).float()
    assert_close(*(torch.autograd.grad(u, y, upstream) for u in (cold.u, whole)))
    warm = torchgfl.solve(y, 2.0, weights="uniform", warm_start=cold)
    assert torch.equal(warm.jumps, cold.jumps)
    threads(3)
    assert torch.equal(torchgfl.prox(y, 2.0, weights="uniform"), cold.u)
    assert outcomes == [True] * 3
