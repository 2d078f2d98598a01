"""GroupFusedLasso as a module."""

import pytest
import torch
from problems import log_uniform, randn
from torch.testing import assert_close

import torchgfl
from torchgfl import GroupFusedLasso


def test_the_layer_is_the_prox():
    y, w, lengths = randn(2, 3, 30), log_uniform(29), torch.tensor([30, 12])
    layer = GroupFusedLasso(0.1, weights=w, dim=-1)
    expected = torchgfl.prox(y, 0.1, weights=w, dim=-1, lengths=lengths)
    assert torch.equal(layer(y, lengths), expected)
    assert torch.equal(layer(y, lam=0.4, weights="position"), torchgfl.prox(y, 0.4, dim=-1))
    assert not list(layer.parameters())
    layer.lam = 0.7
    assert torch.equal(layer(y), torchgfl.prox(y, 0.7, weights=w, dim=-1))


def test_a_relative_lam_follows_the_scale():
    y, layer = randn(2, 30, 3), GroupFusedLasso(0.4, relative=True, learnable=True).double()
    assert_close(layer(y), torchgfl.prox(y, layer.lam * torchgfl.lambda_max(y)))
    assert_close(layer(1e6 * y) / 1e6, layer(y))
    assert torch.autograd.gradcheck(
        lambda y, log_lam: torch.func.functional_call(layer, {"log_lam": log_lam}, y),
        (y.requires_grad_(), layer.log_lam),
    )


def test_a_relative_lam_copes_with_flat_and_broken_items():
    y = torch.stack([randn(20, 2), torch.ones(20, 2), torch.full((20, 2), torch.nan)])
    u = GroupFusedLasso(0.4, relative=True)(y.requires_grad_())
    (grad,) = torch.autograd.grad(u.sum(), y)
    assert torch.equal(u[1], y[1]) and u[2].isnan().all() and grad[:2].isfinite().all()


def test_learning_finds_the_best_lam():
    y, clean, _ = torchgfl.datasets.piecewise_constant(300, 5)
    layer = GroupFusedLasso(0.05, learnable=True)
    optimizer = torch.optim.Rprop(layer.parameters(), lr=0.1)
    for _ in range(60):
        optimizer.zero_grad()
        (layer(y) - clean).square().mean().backward()
        optimizer.step()
    grid = torch.logspace(-2, 1, 100)
    best = (torchgfl.prox(y.expand(100, 300, 5), grid) - clean).square().mean((1, 2)).min()
    assert (layer(y) - clean).square().mean() <= 1.001 * best


@pytest.mark.parametrize("push", [-1e4, 1e4])
def test_a_learnable_lam_stays_positive_and_finite(push):
    layer = GroupFusedLasso(1.0, learnable=True)
    (push * layer.lam).backward()
    torch.optim.SGD(layer.parameters(), lr=1.0).step()
    assert 0 < layer.lam < torch.inf


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"lam": -1.0}, "lam must be >= 0"),
        ({"lam": float("nan")}, "lam must be >= 0"),
        ({"lam": 0.0, "learnable": True}, "positive and finite"),
        ({"weights": "flat"}, "weights must be"),
        ({"weights": -torch.ones(3)}, "weights must be >= 0"),
        ({"dim": "time"}, "dim must be"),
    ],
)
def test_bad_settings_fail_at_once(options, message):
    with pytest.raises(ValueError, match=message):
        GroupFusedLasso(**options)
