"""The network of the postures example, and its three ways of training."""

from dataclasses import dataclass

import lightning
import numpy as np
import torch
from common import fit, with_cosine_decay
from hapt import CHANNELS, NAMES, Recording
from torch import Tensor, nn
from torch.utils.data import DataLoader

import torchgfl

WIDTH = 32
DILATIONS = [1, 2, 4, 8, 16, 32]  # each frame sees the 12.7 seconds around it
CROP = 384
BATCH = 4
TRUNCATION = 4.0  # MS-TCN's: a larger step in log-probability is taken for a true border
LAM_SPEED_UP = 10  # Adam moves log_lam by about its learning rate a step, and it has far to go


@dataclass(frozen=True)
class Setting:
    rate: float
    smoothing: float = 0.0  # the weight of the smoothing loss
    lam: float | None = None  # where the layer's lam starts, or None for no layer


def smoothing_loss(logits: Tensor) -> Tensor:
    """The truncated squared error between neighbouring frames, as in MS-TCN."""
    log_probabilities = logits.log_softmax(1)
    steps = log_probabilities[..., 1:] - log_probabilities[..., :-1].detach()
    return steps.square().clamp(max=TRUNCATION**2).mean()


class Block(nn.Module):
    def __init__(self, dilation: int) -> None:
        super().__init__()
        self.conv = nn.Conv2d(WIDTH, WIDTH, (1, 3), padding=(0, dilation), dilation=(1, dilation))

    def forward(self, x: Tensor) -> Tensor:
        return x + self.conv(x).relu()


class Tagger(lightning.LightningModule):
    def __init__(self, setting: Setting) -> None:
        super().__init__()
        self.setting = setting
        # Images of one row can be stored channels-last, which is faster on a CPU than Conv1d.
        self.net = nn.Sequential(
            nn.Unflatten(-1, (1, -1)),
            nn.Conv2d(CHANNELS, WIDTH, 1),
            *map(Block, DILATIONS),
            nn.Conv2d(WIDTH, len(NAMES), 1),
            nn.Flatten(-2),
        ).to(memory_format=torch.channels_last)
        self.layer: nn.Module = nn.Identity()
        if setting.lam is not None:
            # Uniform weights let the lam that is learnt on crops carry over to whole recordings.
            self.layer = torchgfl.GroupFusedLasso(
                setting.lam, learnable=True, weights="uniform", dim=-1
            )

    def forward(self, signal: Tensor) -> Tensor:
        return self.layer(self.net(signal))

    def training_step(self, batch: tuple[Tensor, Tensor]) -> Tensor:
        signal, labels = batch
        logits = self(signal)
        loss = nn.functional.cross_entropy(logits, labels)
        if self.setting.smoothing:
            loss = loss + self.setting.smoothing * smoothing_loss(logits)
        return loss

    def configure_optimizers(self) -> dict:
        groups = [
            {"params": self.net.parameters()},
            {"params": self.layer.parameters(), "lr": LAM_SPEED_UP * self.setting.rate},
        ]
        optimizer = torch.optim.Adam(groups, lr=self.setting.rate, fused=True)
        return with_cosine_decay(optimizer, self.trainer.max_steps)


def crops(recordings: list[Recording], count: int, seed: int) -> list[tuple[Tensor, Tensor]]:
    rng = np.random.default_rng(seed)
    pieces = []
    for index in rng.integers(len(recordings), size=count):
        _, signal, labels = recordings[index]
        start = rng.integers(len(labels) - CROP + 1)
        pieces.append((signal[:, start : start + CROP], labels[start : start + CROP]))
    return pieces


def train(setting: Setting, recordings: list[Recording], steps: int, seed: int) -> Tagger:
    """With one seed, every setting gets the same start and the same batches."""
    torch.manual_seed(seed)
    model = Tagger(setting)
    fit(model, DataLoader(crops(recordings, steps * BATCH, seed), BATCH), steps)
    return model
