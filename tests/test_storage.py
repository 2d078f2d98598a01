"""Copies, conversions and files. The files in stored/ must open in every later release."""

import copy
import io
import pickle
from pathlib import Path

import pytest
import torch
from problems import log_uniform, randn
from torch import nn
from torch.testing import assert_close

import torchgfl
from torchgfl import GroupFusedLasso

STORED = Path(__file__).parent / "stored"
Y = randn(2, 12, 3)


def make_model(scale=1.0):
    return nn.Sequential(
        GroupFusedLasso(0.1 * scale, learnable=True, relative=True),
        GroupFusedLasso(0.05 * scale, weights=scale * log_uniform(11)),
        GroupFusedLasso(
            torch.tensor([0.1, 0.2]) * scale, weights=nn.Parameter(scale * torch.ones(11))
        ),
    )


def expected_output(y):
    y = torchgfl.prox(y, 0.1 * torchgfl.lambda_max(y))
    y = torchgfl.prox(y, 0.05, weights=log_uniform(11))
    return torchgfl.prox(y, torch.tensor([0.1, 0.2]), weights="uniform")


def through_a_state_dict(model):
    file, other = io.BytesIO(), make_model(3.0)
    torch.save(model.state_dict(), file)
    file.seek(0)
    other.load_state_dict(torch.load(file, weights_only=True))
    return other


@pytest.mark.parametrize(
    "duplicate", [copy.deepcopy, lambda x: pickle.loads(pickle.dumps(x)), through_a_state_dict]
)
def test_round_trips_after_a_step(duplicate):
    model = make_model()
    model(Y).sum().backward()
    twin = duplicate(model)
    assert torch.equal(twin(Y), model(Y))
    twin[0].lam = 0.5
    assert model[0].lam.item() == pytest.approx(0.1)


def test_the_stored_state_dict_opens():
    model = make_model(3.0)
    model.load_state_dict(torch.load(STORED / "state_dict_v1.pt", weights_only=True))
    assert_close(model(Y), expected_output(Y), atol=1e-6, rtol=0)


def test_the_stored_module_opens():
    with torch.serialization.safe_globals([nn.Sequential, GroupFusedLasso]):
        model = torch.load(STORED / "module_v1.pt", weights_only=True)
    assert_close(model(Y), expected_output(Y), atol=1e-6, rtol=0)


def test_the_stored_exported_program_runs():
    model = torch.export.load(STORED / "exported_v1.pt2").module()
    assert_close(model(Y), expected_output(Y), atol=1e-6, rtol=0)


def test_a_stored_solution_is_a_warm_start():
    solution = torch.load(STORED / "solution_v1.pt", weights_only=True)
    assert_close(torchgfl.solve(Y, 0.3, warm_start=solution).u, solution.u)


@pytest.mark.parametrize("dtype", [torch.float64, torch.float32, torch.float16, torch.bfloat16])
def test_to(dtype):
    model = make_model().to(dtype)
    assert {x.dtype for x in model.parameters()} == {dtype} == {model[1].weights.dtype}
    assert model[1].lam.item() == 0.05
    assert_close(model(Y.to(dtype)), expected_output(Y).to(dtype), atol=0.03, rtol=0)
    assert all(x.is_meta for x in model.to("meta").state_dict().values())


def test_moving_to_a_device_without_float64():
    def move(tensor):  # as Apple's MPS does
        if tensor.dtype == torch.float64:
            raise TypeError("no float64 here")
        return tensor

    assert torch.equal(GroupFusedLasso(0.1)._apply(move)(Y), torchgfl.prox(Y, 0.1))


@pytest.mark.parametrize("learnable", [False, True])
def test_building_on_the_meta_device(learnable):
    with torch.device("meta"):
        layer = GroupFusedLasso(0.25, learnable=learnable)
    layer.to_empty(device="cpu").reset_parameters()
    assert layer.lam.item() == pytest.approx(0.25)


def test_repr():
    assert repr(make_model()[0]) == (
        "GroupFusedLasso(lam=0.1, learnable=True, relative=True, weights='position', dim=-2)"
    )
    assert "lam=<tensor of shape (2,)>" in repr(make_model()[2])
