"""Copies of the layer, and conversions to other types and devices."""

import copy
import io
import pickle

import pytest
import torch
from three_layers import Y, expected_output, make_model
from torch.testing import assert_close

import torchgfl
from torchgfl import GroupFusedLasso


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


@pytest.mark.parametrize("dtype", [torch.float64, torch.float32, torch.float16, torch.bfloat16])
def test_to(dtype):
    model = make_model().to(dtype)
    assert model[1].weights.dtype == model[2].weights.dtype == dtype
    assert model[0].log_lam.dtype == torch.promote_types(dtype, torch.float32)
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
