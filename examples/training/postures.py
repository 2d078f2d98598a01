"""Label activities and changes of posture from a phone's sensors, with and without the layer.

The data are HAPT, recorded and labelled from video by Reyes-Ortiz, Oneto, Sama, Parra and Anguita
(2015). Their licence forbids commercial use. docs/training.md gives the protocol.
"""

import argparse
import sys
import time
from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from pathlib import Path

import hapt
import numpy as np
import torch
from common import mean_and_range, save, set_up
from decoding import log_transitions, viterbi
from hapt import Recording, Split
from posture_model import Setting, Tagger, train
from posture_plot import plot
from scores import edit_score, frame_accuracy, segment_f1
from torch import Tensor

import torchgfl

SCORES = ["frame accuracy", "edit score", "segmental F1"]

Decode = Callable[[list[Tensor], float], list[Tensor]]  # logits and a strength, to labels


@dataclass(frozen=True)
class Budget:
    """Each way of training tries equally many values of one setting, and so does each decoder."""

    folds: int
    steps: int
    rates: list[float]
    smoothings: list[float]
    first_lams: list[float]
    viterbi_weights: list[float]
    prox_lams: list[float]


FULL = Budget(
    folds=hapt.FOLDS,
    steps=700,
    rates=[0.003, 0.01, 0.03],
    smoothings=[0.15, 0.5, 1.5],
    first_lams=[1, 10, 100],
    viterbi_weights=[0.25, 0.5, 1, 2, 4, 8, 16],
    prox_lams=[4, 8, 16, 32, 64, 128, 256],
)
QUICK = Budget(
    folds=1,
    steps=60,
    rates=[0.01],
    smoothings=[0.15],
    first_lams=[10],
    viterbi_weights=[2],
    prox_lams=[16],
)


def most_likely(logits: list[Tensor], _: float) -> list[Tensor]:
    return [x.argmax(0) for x in logits]


def after_prox(logits: list[Tensor], lam: float) -> list[Tensor]:
    return [torchgfl.prox(x, lam, weights="uniform", dim=-1).argmax(0) for x in logits]


def after_viterbi(transitions: Tensor, logits: list[Tensor], weight: float) -> list[Tensor]:
    return viterbi(logits, weight * transitions)


@torch.no_grad()
def logits_of(model: Tagger, recordings: list[Recording]) -> list[Tensor]:
    return [model(recording.signal) for recording in recordings]


def score(predictions: list[Tensor], recordings: list[Recording]) -> np.ndarray:
    """The three scores in percent, averaged over recordings."""
    rows = [
        (
            frame_accuracy(predicted, recording.labels),
            edit_score(predicted, recording.labels, hapt.UNLABELLED),
            segment_f1(predicted, recording.labels, hapt.UNLABELLED),
        )
        for predicted, recording in zip(predictions, recordings, strict=True)
    ]
    return 100 * np.mean(rows, axis=0)


def tune(
    models: list[Tagger], decode: Decode, strengths: list[float], validation: list[Recording]
) -> tuple[Tagger, float]:
    """The network and the decoder's strength with the best mean of the three scores."""
    merits = {}
    for model in models:
        logits = logits_of(model, validation)
        for strength in strengths:
            merits[model, strength] = score(decode(logits, strength), validation).mean()
    return max(merits, key=merits.__getitem__)


def describe(model: Tagger) -> str:
    setting = model.setting
    if setting.lam is not None:
        return f"rate {setting.rate}, lam from {setting.lam} to {model.layer.lam.item():.1f}"
    return f"rate {setting.rate}, smoothing {setting.smoothing}"


def columns(scores: np.ndarray) -> str:
    return " ".join(f"{value:5.1f}" for value in scores)


def train_each(settings: list[Setting], parts: Split, steps: int, seed: int) -> list[Tagger]:
    models = []
    for setting in settings:
        start = time.perf_counter()
        model = train(setting, parts.train, steps, seed)
        seconds = time.perf_counter() - start
        predictions = most_likely(logits_of(model, parts.validation), 0)
        scores = columns(score(predictions, parts.validation))
        print(f"  validation {scores}  {describe(model)}, {seconds:.1f} s", flush=True)
        models.append(model)
    return models


def compare(parts: Split, budget: Budget, seed: int) -> dict[str, list[Tensor]]:
    """Each method's labels for the test recordings, after tuning it on the validation subjects."""
    trained = partial(train_each, parts=parts, steps=budget.steps, seed=seed)
    plain = trained([Setting(rate) for rate in budget.rates])
    best_plain, _ = tune(plain, most_likely, [0], parts.validation)
    # The other two spend their runs on their own setting, so they take the baseline's best rate.
    rate = best_plain.setting.rate
    smoothed = trained([Setting(rate, smoothing=weight) for weight in budget.smoothings])
    layered = trained([Setting(rate, lam=lam) for lam in budget.first_lams])

    transitions = log_transitions([r.labels for r in parts.train], len(hapt.NAMES))
    with_viterbi = partial(after_viterbi, transitions)
    methods = {
        "no layer": (plain, most_likely, [0]),
        "smoothing loss": (smoothed, most_likely, [0]),
        "no layer + prox": (plain, after_prox, budget.prox_lams),
        "no layer + Viterbi": (plain, with_viterbi, budget.viterbi_weights),
        "smoothing + Viterbi": (smoothed, with_viterbi, budget.viterbi_weights),
        "layer": (layered, most_likely, [0]),
        "layer + Viterbi": (layered, with_viterbi, budget.viterbi_weights),
    }
    predictions = {}
    for name, (models, decode, strengths) in methods.items():
        model, strength = tune(models, decode, strengths, parts.validation)
        predictions[name] = decode(logits_of(model, parts.test), strength)
        scores = columns(score(predictions[name], parts.test))
        print(f"  test       {scores}  {name}: {describe(model)}, decoder {strength}", flush=True)
    return predictions


def print_table(scores: dict[str, np.ndarray]) -> None:
    print("\nTest subjects, in percent: mean (lowest to highest) of the folds")
    print(f"{'':22}" + "".join(f"{title:22}" for title in SCORES))
    for name, folds in scores.items():
        cells = map(mean_and_range, folds.T)
        print(f"{name:22}" + "".join(f"{cell:22}" for cell in cells))


def main() -> None:
    own_options = argparse.ArgumentParser(add_help=False)
    own_options.add_argument(
        "--data", type=Path, help="the unpacked UCI download (default: hapt.npz in TORCHGFL_DATA)"
    )
    options = set_up(__doc__, own_options)
    budget = QUICK if options.quick else FULL
    try:
        recordings = hapt.load(options.data)
    except FileNotFoundError as error:
        sys.exit(str(error))
    print("Data: HAPT, labelled by Reyes-Ortiz et al. (2015). No commercial use.")
    print(f"Scores: {', '.join(SCORES)}")

    folds: dict[str, list[np.ndarray]] = {}
    example = {}
    for fold in range(budget.folds):
        parts = hapt.standardise(hapt.split(recordings, fold))
        validation = hapt.subjects_of(parts.validation)
        print(f"fold {fold}: validation {validation}, test {hapt.subjects_of(parts.test)}")
        predictions = compare(parts, budget, seed=fold)
        for name, labels in predictions.items():
            folds.setdefault(name, []).append(score(labels, parts.test))
        if fold == 0:
            example = {"truth": parts.test[0].labels}
            example |= {name: labels[0] for name, labels in predictions.items()}

    scores = {name: np.stack(rows) for name, rows in folds.items()}
    print_table(scores)
    save(plot(example, scores, SCORES), options.output / "postures.png")


if __name__ == "__main__":
    main()
