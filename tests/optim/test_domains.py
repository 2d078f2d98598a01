"""A loss that raises outside its domain makes the step back off. A bug still reaches the user."""

import pytest
import torch
from problems import randn, signal
from torch.distributions import Poisson
from torch.nn.functional import binary_cross_entropy
from torch.testing import assert_close

from torchgfl import ConvergenceWarning, fista
from torchgfl.optim import FISTA
from torchgfl.penalties import GroupTV

Y = signal("steps", 20, 4)
COUNTS = (Y.exp().round() + 1).double()
SHARES = (3 * Y).sigmoid()
Z = randn(20, 2)


def precision_loss(log_determinant):
    def loss(x):
        matrices = x.unflatten(-1, (2, 2))
        matrices = (matrices + matrices.mT) / 2
        return (Z[:, :, None] * Z[:, None] * matrices).sum() - log_determinant(matrices).sum()

    return loss


# A loss that raises, the same with NaN in place of the error, and a start.
LOSSES = {
    "cholesky": (
        precision_loss(lambda m: 2 * torch.linalg.cholesky(m).diagonal(dim1=-2, dim2=-1).log()),
        precision_loss(lambda m: torch.linalg.eigvalsh(m).log()),
        torch.tensor([50.0, 0, 0, 40]).double().repeat(20, 1),
    ),
    "distribution": (
        lambda x: -Poisson(x, validate_args=True).log_prob(COUNTS).sum((-2, -1)),
        lambda x: (x - COUNTS * x.log()).sum(),
        torch.full_like(Y, 300),
    ),
    "cross-entropy": (
        lambda x: binary_cross_entropy(x, SHARES, reduction="sum"),
        lambda x: -(SHARES * x.log() + (1 - SHARES) * (1 - x).log()).sum(),
        torch.full_like(Y, 0.5),
    ),
}


def counting(loss, errors):
    def counted(x):
        try:
            return loss(x)
        except Exception as error:
            errors.append(error)
            raise

    return counted


@pytest.mark.parametrize("name", LOSSES)
def test_the_step_backs_off(name):
    raising, quiet, start = LOSSES[name]
    errors = []
    result = fista(counting(raising, errors), start, GroupTV(1.0), step=1e4)
    assert errors and result.converged
    assert_close(result.x, fista(quiet, start, GroupTV(1.0)).x, atol=1e-5, rtol=0)


def test_the_optimiser_backs_off():
    raising, quiet, start = LOSSES["distribution"]
    x, errors = start.clone().requires_grad_(), []
    optimizer = FISTA([x], penalty=GroupTV(1.0))

    def closure():
        value = counting(raising, errors)(x)
        value.backward()
        return value

    for _ in range(200):
        optimizer.step(closure)
    assert errors
    assert_close(x.detach(), fista(quiet, start, GroupTV(1.0)).x, atol=1e-5, rtol=0)


def test_one_problem_at_its_edge_does_not_hold_up_the_batch():
    def loss(x):
        if (x[2] < 0).any():
            raise ValueError("item 2 must not be negative")
        return (x - Y).square().sum((1, 2))

    with pytest.warns(ConvergenceWarning, match="edge.*ValueError: item 2 must not"):
        result = fista(loss, torch.ones(4, 20, 4).double(), GroupTV(1.0))
    assert result.converged.tolist() == [True, True, False, True]


def raises(error):
    def fault(x):
        raise error

    return fault


FAULTS = {
    "name": (NameError, raises(NameError("typo"))),
    "index": (IndexError, lambda x: x[99]),
    "shape": (RuntimeError, lambda x: x @ x),
    "device memory": (torch.OutOfMemoryError, raises(torch.OutOfMemoryError("full"))),
    "host memory": (RuntimeError, lambda x: torch.empty(2**60, dtype=torch.uint8)),
    "Python's memory": (MemoryError, raises(MemoryError())),
    "unknown": (RuntimeError, raises(RuntimeError("oops"))),
}


@pytest.mark.parametrize("name", FAULTS)
def test_a_bug_in_a_branch_reaches_the_user(name):
    kind, fault = FAULTS[name]

    def buggy_loss(x):
        if x.max() > 0.5:
            fault(x)
        return (x - Y).square().sum()

    with pytest.raises(kind) as caught:
        fista(buggy_loss, 0 * Y, GroupTV(0.1))
    assert "buggy_loss" in [entry.name for entry in caught.traceback]


@pytest.mark.parametrize("kind", [ValueError, RuntimeError])
@pytest.mark.parametrize(
    "failing", [range(4, 5), range(4, 10**6), range(1, 2)], ids=["once", "from then on", "first"]
)
def test_an_error_that_x_does_not_explain_reaches_the_user(kind, failing):
    calls = []

    def loss(x):
        calls.append(x)
        if len(calls) in failing:
            raise kind("a bug")
        return (x.exp() - COUNTS * x).sum()

    with pytest.raises(kind, match="a bug"):
        fista(loss, 0 * Y, GroupTV(0.1))
