"""Signals of very many channels, which the host first solves on a few of them."""

import pytest
import torch
from problems import log_uniform, randn, relative_gap, signal
from torch.testing import assert_close

import torchgfl
from torchgfl._backends.cpu import pilot

N, P = 260, 1030


def without_a_pilot(call):
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(pilot, "suits", lambda *_: False)
        return call()


def in_channels(channels):
    y = randn(N, P)
    y[100:, channels] += 20
    return y


@pytest.mark.parametrize(
    "y",
    [signal("steps", N, P), randn(N, P), in_channels([0, 1]), in_channels([20, 21])],
    ids=["shared", "dense", "only in the pilot", "hidden from it"],
)
def test_the_answer_is_optimal_whatever_the_pilot_saw(y):
    lam = 0.3 * torchgfl.lambda_max(y).item()
    given = y.clone()
    solution = torchgfl.solve(y, lam)
    assert solution.converged and relative_gap(y, solution.u, lam, "position") <= 1e-9
    assert torch.equal(solution.jumps, without_a_pilot(lambda: torchgfl.solve(y, lam)).jumps)
    assert torch.equal(y, given)


def test_it_saves_rounds():
    y = signal("steps", N, P)
    cold = without_a_pilot(lambda: torchgfl.solve(y, 40.0))
    assert torchgfl.solve(y, 40.0).iterations < cold.iterations / 2


def test_options_layouts_and_bad_items():
    y = 1e-30 * torch.stack([signal("steps", N, P, seed=seed) for seed in range(3)])
    y[1, 200:] = y[2, 7, 0] = torch.nan
    columns = y.mT.contiguous()
    lengths = torch.tensor([N, 200, N])
    options = {"weights": log_uniform(3, N - 1), "sample_weights": log_uniform(N)}
    layer = torchgfl.GroupFusedLasso(0.2, relative=True, dim=-1)
    for call in (
        lambda: torchgfl.prox(y, 4e-28, lengths=lengths, **options),
        lambda: torchgfl.prox(y[0].float().expand(2, N, P), torch.tensor([4e-29, 9e-29])),
        lambda: layer(columns, lengths),
    ):
        assert_close(1e30 * call(), 1e30 * without_a_pilot(call), equal_nan=True)
