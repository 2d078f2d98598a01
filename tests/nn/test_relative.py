"""The fused relative layer, and the other fused passes, against formulas and finite differences."""

import pytest
import torch
from problems import log_uniform, randn
from torch.autograd import gradcheck, gradgradcheck
from torch.testing import assert_close
from torch.utils._python_dispatch import TorchDispatchMode
from torch.utils._pytree import tree_leaves

import torchgfl
from torchgfl import GroupFusedLasso

INF = float("inf")


def table(n):
    w = log_uniform(4, n - 1)
    w[0, [3, 4, n - 2]] = 0
    w[1, ::2] = INF
    return w


@pytest.mark.parametrize("kind", ["position", "uniform", "table"])
@pytest.mark.parametrize("dim", [-2, -1])
@pytest.mark.parametrize(("unit", "n"), [(1.0, 150), (1e-80, 12), (1e80, 12)])
def test_it_is_a_prox_at_a_share_of_lambda_max(kind, dim, unit, n):
    y = unit * randn(4, n, 9).cumsum(1)
    y[3] = unit  # its lambda_max is 0
    y = y.mT.contiguous() if dim == -1 else y
    inputs = [
        x.requires_grad_() for x in (y, torch.tensor([0.05, 0.3, 0.9, 0.5]).double(), table(n))
    ]
    options = {
        "weights": inputs[2] if kind == "table" else kind,
        "lengths": torch.tensor([n, n - 4, n, n]),
    }
    fused = GroupFusedLasso(relative=True, dim=dim)(y, lam=inputs[1], **options)
    largest = torchgfl.lambda_max(y, dim=dim, **options)
    plain = torchgfl.prox(y, inputs[1] * torch.where(largest > 0, largest, 1), dim=dim, **options)
    upstream = randn(*y.shape, seed=1)
    results = []
    for u in (fused, plain):
        of_y, *others = torch.autograd.grad(u, inputs, upstream, materialize_grads=True)
        results.append((u / unit, of_y, [x / unit for x in others]))
    assert_close(*results, atol=1e-6, rtol=1e-6)


@pytest.mark.parametrize("others", [1.0, 0.0], ids=["among light ones", "the only pull"])
@pytest.mark.parametrize("heavy", [1e38, 1e120])
def test_one_huge_weight(heavy, others):
    y = others * randn(16, 40, 5).cumsum(1)
    weights = log_uniform(39)
    weights[10] = heavy
    if not others:  # V is 0 at the light edges, which are the last ones
        y[:, :5], y[:, 5:10] = 1.0, -1.0
        weights[:10] = heavy
    plain = torchgfl.prox(y, 0.3 * torchgfl.lambda_max(y, weights=weights), weights=weights)
    assert_close(GroupFusedLasso(0.3, relative=True, weights=weights)(y), plain)


def test_every_mode_of_derivative():
    layer = GroupFusedLasso(relative=True, tol=1e-13, dim=-1)
    point = [x.requires_grad_() for x in (randn(2, 3, 8), log_uniform(2) / 5, log_uniform(7))]

    def run(y, lam, w):  # the weights depend on y too, as a network's would
        return layer(y, lam=lam, weights=w + y[:, 0, 1:].square())

    assert gradcheck(run, point, check_forward_ad=True, check_batched_grad=True)
    assert gradgradcheck(run, point, check_fwd_over_rev=True, fast_mode=True)
    plain = torch.autograd.grad(run(*point).sin().sum(), point)
    assert_close(torch.autograd.grad(run(*point).sin().sum(), point, create_graph=True), plain)


def test_the_fused_passes_have_every_derivative():
    x, lengths = randn(2, 7, 3).requires_grad_(), torch.tensor([7, 4])
    jumps = randn(2, 6, seed=1) > 0

    def run(x):
        means = torchgfl.pool(x, jumps, lengths=lengths)[0]
        fit = torchgfl.unpool(means.sin(), jumps, lengths=lengths)
        return torchgfl.total_variation(fit + x, lengths=lengths)

    assert gradcheck(run, x, check_forward_ad=True, check_batched_grad=True)
    assert gradgradcheck(run, x, check_fwd_over_rev=True)


@pytest.mark.parametrize("name", ["layer", "weights", "pool", "variation"])
def test_a_step_makes_no_copies_and_no_float64_signals(name):
    class Sizes(TorchDispatchMode):
        def __torch_dispatch__(self, operator, types, arguments=(), options=None):
            result = operator(*arguments, **options or {})
            if not operator.is_view:
                made.extend(
                    x.dtype
                    for x in tree_leaves(result)
                    if x is not None and getattr(x, "numel", int)() >= 3200
                )
            return result

    x, w, made = randn(4, 16, 50).float().requires_grad_(), torch.ones(49, requires_grad=True), []
    layer, jumps = (
        GroupFusedLasso(0.1, learnable=True, relative=True, dim=-1),
        torch.arange(15) % 4 == 0,
    )
    run = {
        "layer": lambda: layer(x),
        "weights": lambda: layer(x, weights=w),
        "pool": lambda: torchgfl.unpool(torchgfl.pool(x, jumps)[0], jumps),
        "variation": lambda: torchgfl.total_variation(x),
    }[name]
    upstream = torch.ones_like(run())
    with Sizes():
        torch.autograd.grad(run(), x, upstream)
    assert made == [torch.float32] * (
        1 if name == "variation" else 2
    )  # the output and the gradient
