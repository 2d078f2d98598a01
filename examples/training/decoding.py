"""Viterbi decoding of a network's logits, with transitions counted in the training labels."""

import numpy as np
import torch
from torch import Tensor
from torch.nn.utils.rnn import pad_sequence

PRIOR_COUNT = 1.0  # keeps a transition possible that the training labels never make


def log_transitions(sequences: list[Tensor], classes: int) -> Tensor:
    """The log-probability of each label (column), given that of the frame before (row)."""
    pairs = torch.cat([labels[:-1] * classes + labels[1:] for labels in sequences])
    counts = pairs.bincount(minlength=classes**2).view(classes, classes) + PRIOR_COUNT
    return (counts / counts.sum(1, keepdim=True)).log()


def viterbi(logits: list[Tensor], transitions: Tensor) -> list[Tensor]:
    """For each `(classes, frames)`, the labels with the largest sum of logits and transitions.

    Log-probabilities would give the same labels: they differ from logits by a constant per frame.
    """
    # One loop serves all sequences, in NumPy, because its cost is the overhead of each call.
    evidence = pad_sequence([x.T for x in logits]).double().numpy()
    moves = transitions.double().numpy()
    best = evidence.copy()  # (frames, sequences, classes): the best path that ends there
    for frame in range(1, len(best)):
        best[frame] += (best[frame - 1, :, :, None] + moves).max(1)
    return [trace_back(best[: x.shape[1], i], moves) for i, x in enumerate(logits)]


def trace_back(best: np.ndarray, moves: np.ndarray) -> Tensor:
    origins = (best[:-1, None, :] + moves.T).argmax(2)
    path = [int(best[-1].argmax())]
    for origin in reversed(origins.tolist()):
        path.append(origin[path[-1]])
    return torch.tensor(path[::-1])
