"""Penalties that users write, from `value` and `prox` alone."""

import pytest
import torch
from problems import randn, signal
from torch.autograd import gradcheck
from torch.testing import assert_close

import torchgfl
from torchgfl import fista
from torchgfl.optim import FISTA
from torchgfl.penalties import L1, Box, GroupTV, NonNegative, Penalty

Y = signal("steps", 20, 3)


class Ridge(Penalty):
    def __init__(self, lam=1.0):
        self.lam = lam

    def value(self, x):
        return self.lam * x.square().sum((-2, -1)) / 2

    def prox(self, x, step):
        return x / (1 + step * self.lam)


class AtMostOne(Penalty):
    def value(self, x):
        return torch.where((x > 1).any(-1).any(-1), torch.inf, 0.0)

    def prox(self, x, step=1.0):
        return x.clamp_(max=1)  # in place


def nearest(penalty, y=Y, **options):
    return fista(lambda x: (x - y).square().sum((-2, -1)) / 2, 0 * y, penalty, **options)


def test_alone_and_in_sums():
    assert_close(nearest(Ridge()).x, Y / 2)
    assert_close(nearest(Ridge() + Ridge(2.0)).x, Y / 4)
    assert_close(nearest(NonNegative() + Ridge()).x, Y.relu() / 2)
    assert_close(nearest(GroupTV(0.5) + Ridge()).x, torchgfl.prox(Y, 0.5) / 2)
    assert_close(sum([Ridge(), GroupTV(0.5)]).prox(Y.float()), torchgfl.prox(Y, 0.5).float() / 2)
    assert repr(Ridge() + GroupTV(0.5)).endswith("+ Ridge(lam=1.0)")


@pytest.mark.parametrize("dtype", [torch.float32, torch.float64])
def test_a_constraint_holds_exactly(dtype):
    result = nearest(GroupTV(0.2) + AtMostOne(), Y.to(dtype))
    assert result.x.max() <= 1 and result.objective.isfinite()
    assert_close(result.x, nearest(GroupTV(0.2) + Box(-9, 1)).x.to(dtype), atol=1e-4, rtol=0)


def test_a_batch_of_problems_needs_no_care_over_step():
    scales = torch.tensor([0.01, 1.0, 30.0]).double()[:, None, None]  # as many as channels
    for penalty in (Ridge(), Ridge() + GroupTV(0.0)):
        result = fista(
            lambda x: (scales * (x - Y).square()).sum((1, 2)) / 2, 0 * scales * Y, penalty
        )
        assert_close(result.x, Y * scales / (scales + 1))


def test_a_penalty_that_holds_float32_matrices():
    class Subspace(Penalty):
        basis = torch.linalg.qr(randn(3, 2).float())[0]

        def value(self, x):
            return torch.where((x - self.prox(x, 1)).abs().amax((-2, -1)) > 1e-5, torch.inf, 0.0)

        def prox(self, x, step):
            return x @ self.basis @ self.basis.T

    y = Y.float()
    result = nearest(GroupTV(0.5) + Subspace(), y)
    assert_close(result.x, torchgfl.prox(Subspace().prox(y, 1), 0.5), atol=1e-4, rtol=0)


def test_a_subclass_of_a_built_in_penalty_keeps_its_own_prox():
    class PositiveL1(L1):
        def prox(self, x, step=1.0):
            return super().prox(x, step).relu()

    assert_close(nearest(PositiveL1(0.2)).x, (Y - 0.2).relu())


@pytest.mark.parametrize("lr", [None, 0.5])
def test_in_the_optimiser(lr):
    x = torch.zeros_like(Y, requires_grad=True)
    optimizer = FISTA([x], lr, penalty=GroupTV(0.5) + Ridge())

    def closure():
        optimizer.zero_grad()
        loss = (x - Y).square().sum() / 2
        loss.backward()
        return loss

    for _ in range(50):
        optimizer.step(closure)
    assert optimizer.error < 1e-8
    assert_close(x.detach(), torchgfl.prox(Y, 0.5) / 2)


@pytest.mark.parametrize(
    "make", [Ridge, lambda lam: Ridge(lam) + GroupTV(0.3)], ids=["alone", "sum"]
)
def test_gradients_reach_its_tensors(make):
    lam = torch.tensor(0.7, dtype=torch.float64, requires_grad=True)
    assert gradcheck(lambda lam: nearest(make(lam), Y[:6], tol=1e-12).x, lam, fast_mode=True)


def test_mistakes_are_named():
    class NoProx(Penalty):
        def value(self, x):
            return x.sum((-2, -1))

    class WrongValue(Ridge):
        def value(self, x):
            return x.square()

    class WrongProx(Ridge):
        def prox(self, x, step):
            return x.sum(0)

    with pytest.raises(TypeError, match="prox"):
        NoProx()
    with pytest.raises(ValueError, match=r"WrongValue\.value must return one value per item"):
        nearest(WrongValue())
    with pytest.raises(
        ValueError, match=r"WrongProx\.prox must return a tensor with the shape of x"
    ):
        nearest(WrongProx())
