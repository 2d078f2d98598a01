"""NonNegative, Box, Simplex and the weights of L1, against Clarabel and finite differences."""

from functools import partial, reduce
from operator import add

import cvxpy as cp
import numpy as np
import pytest
import torch
from problems import log_uniform, minimise, randn, signal, tv_expression
from torch.autograd import gradcheck
from torch.testing import assert_close

from torchgfl import fista
from torchgfl.penalties import L1, Box, GroupTV, GroupTVBall, NonNegative, Simplex

INF = float("inf")
Y = signal("steps", 25, 4)
LOW = torch.tensor([-INF, -0.3, 0.1, 0.0]).double()
HIGH = torch.tensor([0.1, INF, 0.7, 0.6]).double()
EXEMPT = torch.tensor([0.0, 1.0, 2.0, 0.5]).double()

# Each term, with its cost and its constraints in cvxpy.
TERMS = {
    "NonNegative": (NonNegative(), lambda x: (0, [x >= 0])),
    "Box": (
        Box(LOW, HIGH),
        lambda x: (
            0,
            [x[:, 1:] >= LOW[None, 1:].numpy(), x[:, [0, 2, 3]] <= HIGH[None, [0, 2, 3]].numpy()],
        ),
    ),
    "Simplex": (Simplex(), lambda x: (0, [x >= 0, cp.sum(x, axis=1) == 1])),
    "L1": (L1(0.3, weights=EXEMPT), lambda x: (0.3 * cp.sum(cp.abs(x) @ EXEMPT.numpy()), [])),
    "TV": (GroupTV(0.2), lambda x: (0.2 * tv_expression(x, "position")[0], [])),
    "Ball": (GroupTVBall(2.0), lambda x: (0, [tv_expression(x, "position")[0] <= 2])),
}
SUMS = [
    "NonNegative",
    "Box",
    "Simplex",
    "L1",
    "Box Simplex",
    "Box NonNegative",
    "L1 Box",
    "TV NonNegative",
    "TV Box",
    "TV Simplex",
    "TV L1",
    "Ball Simplex",
    "Ball Box",
    "TV L1 Box Simplex",
]


def reference(names, masses):
    x = cp.Variable(tuple(Y.shape))
    costs, constraints = zip(*(TERMS[name][1](x) for name in names), strict=True)
    misfit = cp.sum_squares(cp.multiply(np.sqrt(masses), x - Y.numpy())) / 2
    return minimise(x, misfit + sum(costs), [c for some in constraints for c in some])


def assert_exactly_inside(x, names):
    x = x.double()
    if "NonNegative" in names or "Simplex" in names:
        assert x.min() >= 0
    if "Box" in names:
        assert (x >= LOW).all() and (x <= HIGH).all()
    if "Simplex" in names:
        assert_close(x.sum(1), torch.ones_like(x[:, 0]), atol=2e-7, rtol=0)


@pytest.mark.parametrize("names", [names.split() for names in SUMS], ids=SUMS)
def test_they_agree_with_clarabel_and_hold_exactly(names):
    penalty = reduce(add, (TERMS[name][0] for name in names))
    masses = log_uniform(25, 4, decades=2)
    nearest = reference(names, np.ones(Y.shape))[0]
    expected, least = reference(names, masses.numpy())
    for dtype in (torch.float64, torch.float32):
        y, m = Y.to(dtype), masses.to(dtype)
        u = penalty.prox(y)
        result = fista(lambda x, y=y, m=m: (m * (x - y).square()).sum() / 2, y, penalty)
        assert_close(u, nearest.to(dtype), atol=1e-4, rtol=0)
        assert_close(result.x, expected.to(dtype), atol=1e-3, rtol=0)
        assert result.objective.item() == pytest.approx(least, rel=1e-5)
        assert penalty.value(u).isfinite()
        assert_exactly_inside(u, names)
        assert_exactly_inside(result.x, names)
        if "TV" in names:
            sizes = result.x.diff(dim=0).norm(dim=1)
            assert (sizes == 0).any() and ((sizes == 0) | (sizes > 1e-6)).all()


def test_values():
    x = torch.tensor([[[0.25, 0.75]], [[-0.25, 1.25]], [[0.25, 0.5]], [[0.5, torch.nan]]])
    for penalty, expected in [
        (NonNegative(), [0, INF, 0]),
        (Box(0.25, 0.6), [INF, INF, 0]),
        (Simplex(), [0, INF, INF]),
        (L1(2.0, weights=torch.tensor([0, 1])), [1.5, 2.5, 1]),
    ]:
        assert penalty.value(x)[:3].tolist() == expected and penalty.value(x)[3].isnan()
        assert penalty.prox(x)[3].isnan().any()
    assert L1(0.0, weights=torch.tensor([INF, 1])).prox(x[0]).tolist() == [[0, 0.75]]


@pytest.mark.parametrize("unit", [1e-3, 1.0, 1e12])
def test_the_simplex_from_far_away_and_in_the_other_layout(unit):
    x = unit * randn(2, 9, 5)
    u = Simplex().prox(x)
    assert Simplex().value(u).tolist() == [0, 0]
    assert_close(Simplex(dim=-1).prox(x.mT).mT, u)
    assert torch.equal(u.argmax(2), x.argmax(2))


@pytest.mark.parametrize(
    "make",
    [
        lambda high, w: Box(-0.2, high),
        lambda high, w: Box(0.05, high) + Simplex(),
        lambda high, w: GroupTV(0.1) + Box(-0.2, high) + L1(0.1, weights=w),
        lambda high, w: GroupTV(0.1 * w[0]) + Simplex(),
    ],
    ids=["Box", "capped Simplex", "three terms", "TV and Simplex"],
)
def test_gradients(make):
    point = [
        x.requires_grad_()
        for x in (signal("steps", 5, 3) / 2, 0.6 * log_uniform(3, decades=0.2), log_uniform(3))
    ]
    assert gradcheck(
        lambda y, high, w: make(high, w).prox(y), point, eps=1e-4, atol=1e-4, fast_mode=True
    )


def test_padding_is_moved_inside_and_leaves_the_rest_alone():
    y = torch.stack([Y, Y])
    penalty = GroupTV(0.2, lengths=torch.tensor([25, 10])) + Simplex()
    result = fista(lambda x: (x - y).square().sum((1, 2)) / 2, y, penalty)
    assert result.converged.all() and result.objective.isfinite().all()
    assert_close(result.x[1, :10], (GroupTV(0.2) + Simplex()).prox(Y[:10]), atol=1e-6, rtol=0)


@pytest.mark.parametrize(
    "term",
    [lambda c, x: torch.xlogy(c, x + 1e-12), torch.xlogy, lambda c, x: c * x.log()],
    ids=["guarded", "no gradient at 0", "no value at 0"],
)
def test_rates_that_touch_zero(term):
    counts = torch.from_numpy(np.random.default_rng(0).poisson(3 * Y.clamp_min(0).round())).double()
    x = cp.Variable(tuple(Y.shape))
    some = counts.numpy() > 0
    cost = cp.sum(x) - counts.numpy()[some] @ cp.log(x[some]) + tv_expression(x, "position")[0] / 2
    least = minimise(x, cost, [x >= 0])[1]
    for c in (counts, counts.float()):
        result = fista(
            lambda x, c=c: (x - term(c, x)).sum(),
            0 * c + 1,
            GroupTV(0.5) + NonNegative(),
        )
        assert result.objective.item() == pytest.approx(least, rel=1e-5) and result.x.min() >= 0


@pytest.mark.parametrize("dtype", [torch.float32, torch.float64])
def test_probabilities_that_touch_their_bounds(dtype):
    labels = (Y + randn(25, 4, seed=1) / 3 > 0).to(dtype)
    x = cp.Variable(tuple(Y.shape))
    chances = cp.multiply(labels.numpy(), x) + cp.multiply(1 - labels.numpy(), 1 - x)
    least = minimise(
        x, tv_expression(x, "position")[0] - cp.sum(cp.log(chances)), [x >= 0, x <= 1]
    )[1]
    loss = partial(torch.nn.functional.binary_cross_entropy, target=labels, reduction="sum")
    result = fista(loss, torch.full_like(labels, 0.5), GroupTV(1.0) + Box(0, 1))
    assert result.objective.item() == pytest.approx(least, rel=1e-5) and result.x.min() == 0


def test_bad_arguments():
    with pytest.raises(ValueError, match="low must be <= high"):
        Box(1.0, 0.0)
    with pytest.raises(ValueError, match="neither may be NaN"):
        Box(float("nan"), 0.0)
    with pytest.raises(ValueError, match="low must broadcast to the shape of the signal"):
        Box(torch.zeros(3), 1.0).prox(Y)
    with pytest.raises(ValueError, match="bounds leave no value"):
        (Box(-2.0, -1.0) + NonNegative()).prox(Y)
    with pytest.raises(ValueError, match="no row within the bounds sums to 1"):
        (Box(0.0, 0.2) + Simplex()).prox(Y)
    with pytest.raises(ValueError, match="weights must be >= 0"):
        L1(1.0, weights=torch.tensor([1.0, -1.0]))
