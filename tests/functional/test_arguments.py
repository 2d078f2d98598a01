"""Bad input, degenerate input, and the small functions around the prox."""

import numpy as np
import pytest
import torch
from problems import log_uniform, objective, randn, signal
from torch.testing import assert_close

import torchgfl

Y = randn(2, 6, 3)
NAN, INF = float("nan"), float("inf")

BAD_PROBLEMS = [
    ({"y": Y.numpy()}, TypeError, "must be a torch.Tensor, got ndarray"),
    ({"y": Y.to(torch.complex64)}, TypeError, "must be real, got torch.complex64"),
    ({"y": Y.to_sparse()}, TypeError, "must be a dense tensor"),
    ({"y": torch.tensor(1.0)}, ValueError, "got a scalar"),
    ({"dim": 3}, ValueError, "dim .* got 3"),
    ({"weights": "paper"}, ValueError, "weights must be 'position', .* got 'paper'"),
    ({"weights": None}, ValueError, "weights must be 'position', .* got None"),
    ({"weights": torch.ones(6)}, ValueError, r"weights must .* \(2, 5\), got shape \(6,\)"),
    (
        {"weights": torch.tensor([1, 1, -2, 1, 1])},
        ValueError,
        "weights must be >= 0, got -2.0 at index 2",
    ),
    ({"weights": torch.full((5,), NAN)}, ValueError, "weights must be >= 0, got nan"),
    (
        {"lengths": torch.tensor([6, 7])},
        ValueError,
        "lengths must be from 0 to 6, got 7 for item 1",
    ),
    ({"lengths": torch.tensor([-1, 6])}, ValueError, "lengths must be from 0 to 6, got -1"),
    ({"lengths": torch.tensor([6.0, 5.0])}, TypeError, "lengths must hold integers"),
    ({"lengths": torch.tensor([6, 5, 4])}, ValueError, "lengths must broadcast"),
]
BAD_MASSES = [
    ({"sample_weights": torch.ones(5)}, ValueError, "sample_weights must broadcast"),
    *(
        (
            {"sample_weights": torch.full((6,), value)},
            ValueError,
            f"sample_weights must be positive and finite, got {value}",
        )
        for value in (0.0, -1.0, NAN, INF)
    ),
]
BAD_OPTIONS = [
    ({"lam": -1}, ValueError, "lam must be >= 0, got -1"),
    ({"lam": NAN}, ValueError, "lam must be >= 0, got nan"),
    ({"lam": torch.tensor([1, -0.5])}, ValueError, "lam must be >= 0, got -0.5 for item 1"),
    ({"lam": torch.tensor([NAN, 1])}, ValueError, "lam must be >= 0, got nan for item 0"),
    ({"lam": torch.ones(3)}, ValueError, r"lam must broadcast to the batch shape = \(2,\)"),
    ({"lam": "big"}, TypeError, "lam must be a tensor or a number, got str"),
    ({"lam": 1j}, TypeError, "lam must be real"),
    ({"tol": 0.0}, ValueError, "tol must be between 0 and 1"),
    ({"max_iter": 0}, ValueError, "max_iter must be at least 1"),
    ({"max_iter": 2.5}, TypeError, "max_iter must be an integer"),
    ({"method": "admm"}, ValueError, "method must be one of 'auto', 'bcd', got 'admm'"),
    ({"backend": "cuda"}, ValueError, "backend must be one of"),
]


@pytest.mark.parametrize("method", ["auto", "bcd"])
@pytest.mark.parametrize("p", [1, 3])
@pytest.mark.parametrize(("change", "error", "message"), BAD_PROBLEMS + BAD_MASSES + BAD_OPTIONS)
def test_prox_names_the_cause(change, error, message, p, method):
    with pytest.raises(error, match=message):
        torchgfl.prox(**{"y": Y[..., :p], "lam": 1.0, "method": method, **change})


@pytest.mark.parametrize(
    ("function", "case"),
    [(torchgfl.lambda_max, case) for case in BAD_PROBLEMS + BAD_MASSES]
    + [(torchgfl.total_variation, case) for case in BAD_PROBLEMS],
)
def test_measures_name_the_cause(function, case):
    options = {"y": Y, **case[0]}
    with pytest.raises(case[1], match=case[2]):
        function(options.pop("y"), **options)


def test_bad_warm_starts():
    with pytest.raises(TypeError, match="warm_start must be a Solution"):
        torchgfl.solve(Y, 1.0, warm_start=Y)
    with pytest.raises(ValueError, match=r"warm_start .* \(2, 6\), got \(6,\)"):
        torchgfl.solve(Y, 1.0, warm_start=torchgfl.solve(Y[0], 1.0))


@pytest.mark.parametrize("method", ["auto", "bcd"])
@pytest.mark.parametrize("value", [NAN, INF, -INF])
@pytest.mark.parametrize(("n", "p"), [(1, 2), (50, 1), (50, 3)])
def test_an_item_that_is_not_finite_stays_alone(value, n, p, method):
    y, lam = randn(3, n, p), log_uniform(3).requires_grad_()
    y[1, n // 3, 0] = value
    y.requires_grad_()
    solution = torchgfl.solve(y, lam, method=method)
    assert solution.converged.tolist() == [True, False, True] and not solution.jumps[1].any()
    clean = torchgfl.prox(y[::2], lam[::2], method=method)
    grads = torch.autograd.grad(solution.u, (y, lam), torch.ones_like(y).cumsum(1))
    clean_grads = torch.autograd.grad(clean, (y, lam), torch.ones_like(clean).cumsum(1))
    assert solution.u[1].isnan().all() and grads[0][1].isnan().all()
    assert n == 1 or grads[1][1].isnan()
    assert torch.equal(solution.u[::2], clean)
    assert all(torch.equal(a[::2], b[::2]) for a, b in zip(grads, clean_grads, strict=True))
    for measure in (torchgfl.lambda_max, torchgfl.total_variation):
        assert measure(y).isnan().tolist() == [False, True, False]


@pytest.mark.parametrize("p", [1, 3])
def test_an_upstream_gradient_that_is_not_finite_stays_alone(p):
    y, upstream = randn(2, 30, p).requires_grad_(), randn(2, 30, p, seed=1)
    upstream[0, 4, 0] = INF
    (grad,) = torch.autograd.grad(torchgfl.prox(y, 0.3), y, upstream)
    assert not grad[0].isfinite().all() and grad[1].isfinite().all()


@pytest.mark.parametrize("method", ["auto", "bcd"])
@pytest.mark.parametrize(
    "shape", [(0, 5, 2), (2, 0, 3), (2, 1, 3), (2, 5, 0), (0,), (1,), (3, 0, 4, 2)]
)
def test_degenerate_shapes(shape, method):
    y, lam = randn(*shape).requires_grad_(), torch.tensor(1.0, requires_grad=True)
    solution = torchgfl.solve(y, lam, method=method)
    assert torch.equal(solution.u, y) and solution.converged.all() and not solution.jumps.any()
    grad_y, grad_lam = torch.autograd.grad(solution.u.sum(), (y, lam))
    assert torch.equal(grad_y, torch.ones_like(y)) and grad_lam == 0
    for measure in (torchgfl.lambda_max, torchgfl.total_variation):
        assert torch.equal(measure(y), y.new_zeros(shape[:-2]))


@pytest.mark.parametrize("method", ["auto", "bcd"])
@pytest.mark.parametrize("p", [1, 3])
def test_obvious_answers(p, method):
    y = randn(25, p)
    y[7] = y[6]
    untouched = torchgfl.solve(y, 0, method=method)
    assert torch.equal(untouched.u, y)
    assert untouched.change_points() == [t for t in range(1, 25) if t != 7]
    assert_close(torchgfl.prox(y, INF, method=method), y.mean(0).expand(25, p))
    for level in (0.0, 0.1, -1e300):
        flat = torchgfl.solve(torch.full_like(y, level), 1e-30, method=method)
        assert (flat.u == level).all() and flat.change_points() == []


@pytest.mark.parametrize("p", [1, 2])
def test_weights_of_zero_and_inf_hold_whatever_lam_is(p):
    y, w = randn(4, p), torch.tensor([INF, 0, 1])
    assert_close(torchgfl.prox(y, INF, weights=w), y.view(2, 2, p).mean(1).repeat_interleave(2, 0))
    assert_close(torchgfl.prox(y, 0, weights=w), torch.cat([y[:2].mean(0).expand(2, p), y[2:]]))
    assert torchgfl.total_variation(y, weights=w) == INF
    assert_close(torchgfl.total_variation(y[[0, 0, 2, 3]], weights=w), (y[3] - y[2]).norm())
    assert_close(torchgfl.lambda_max(y, weights=w), (y[3] - y[2]).norm() / 2)


@pytest.mark.parametrize("dtype", [torch.bool, torch.uint8, torch.int64])
def test_integers_are_promoted(dtype):
    y = signal("binary", 30, 2)
    assert torch.equal(torchgfl.prox(y.to(dtype), 0.2), torchgfl.prox(y.float(), 0.2))


def test_inputs_are_left_alone():
    tensors = [randn(2, 30, 3), log_uniform(2), log_uniform(29), log_uniform(2, 30)]
    copies = [x.clone() for x in tensors]
    u = torchgfl.prox(tensors[0], tensors[1], weights=tensors[2], sample_weights=tensors[3])
    u.zero_()
    torchgfl.prox(tensors[0], 0.0).zero_()
    assert_close(tensors, copies, atol=0, rtol=0)


def test_change_points_follow_the_batch():
    y = torch.tensor([9.0, 0, 0, 0, 0, 9])
    assert torchgfl.solve(y, 0.1).change_points() == [1, 5]
    batch = torch.stack([y, 0 * y]).view(2, 1, 6, 1)
    assert torchgfl.solve(batch, np.float32(0.1)).change_points() == [[[1, 5]], [[]]]


def test_total_variation_and_position_weights():
    y = randn(9, 4)
    assert torchgfl.total_variation(y).item() == pytest.approx(objective(y, y, 1.0, "position"))
    assert_close(torchgfl.position_weights(4), torch.tensor([0.75, 1, 0.75]).sqrt())
    assert torchgfl.position_weights(1).shape == torchgfl.position_weights(0).shape == (0,)
    w = torchgfl.position_weights(9, dtype=torch.float64)
    assert_close(torchgfl.prox(y, 0.4, weights=w), torchgfl.prox(y, 0.4))


@pytest.mark.parametrize("dtype", [torch.float32, torch.float64])
@pytest.mark.parametrize("seed", range(8))
def test_lambda_max_is_where_the_last_jump_goes(seed, dtype):
    y, w, m = randn(40, 3, seed=seed).to(dtype), log_uniform(39, seed=seed), log_uniform(40)
    w[11], w[20] = 0, INF
    largest = torchgfl.lambda_max(y, weights=w, sample_weights=m)
    assert torchgfl.solve(y, largest, weights=w, sample_weights=m).change_points() == [12]
    assert torchgfl.solve(y, largest * 0.99999, weights=w, sample_weights=m).jumps.sum() == 2


def test_piecewise_constant():
    make = torchgfl.datasets.piecewise_constant
    y, clean, cuts = make(400, 30, 7, min_length=50, noise=0.5, seed=3)
    assert cuts == list(range(50, 400, 50)) == torchgfl.solve(clean, 0).change_points()
    assert (y - clean).std().item() == pytest.approx(0.5, rel=0.05)
    assert torch.equal(make(50, 2)[0], make(50, 2)[0])
    assert make(50, 2)[2] != make(50, 2, seed=1)[2]
    assert make(10, 1, change_points=[7, 2])[2] == [2, 7]
    with pytest.raises(ValueError, match="at most 7"):
        make(400, 3, 8, min_length=50)
    with pytest.raises(ValueError, match="below n=10"):
        make(10, 1, change_points=[10])


def test_lambda_max_rounds_up_among_subnormal_numbers():
    y = torch.tensor([0, 0, 1e-5]).half()
    assert not torchgfl.solve(y, torchgfl.lambda_max(y)).jumps.any()
