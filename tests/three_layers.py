"""The model that the stored state_dict, module and exported programs hold."""

import torch
from problems import log_uniform, randn
from torch import nn

import torchgfl
from torchgfl import GroupFusedLasso

Y = randn(2, 12, 3)


def make_model(scale=1.0, learnable=True):
    return nn.Sequential(
        GroupFusedLasso(0.1 * scale, learnable=learnable, relative=True),
        GroupFusedLasso(0.05 * scale, weights=scale * log_uniform(11)),
        GroupFusedLasso(
            torch.tensor([0.1, 0.2]) * scale, weights=nn.Parameter(scale * torch.ones(11))
        ),
    )


def expected_output(y):
    y = torchgfl.prox(y, 0.1 * torchgfl.lambda_max(y))
    y = torchgfl.prox(y, 0.05, weights=log_uniform(11))
    return torchgfl.prox(y, torch.tensor([0.1, 0.2]), weights="uniform")
