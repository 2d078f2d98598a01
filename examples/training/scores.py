"""Scores from 0 to 1 for a label per frame. Runs of a `background` label are not segments."""

from itertools import pairwise
from typing import NamedTuple

from torch import Tensor

MIN_OVERLAP = 0.5  # the intersection over union that makes a hit


class Segment(NamedTuple):
    label: int
    start: int
    stop: int


def segments(labels: Tensor, background: int | None = None) -> list[Segment]:
    values, counts = labels.unique_consecutive(return_counts=True)
    borders = pairwise([0, *counts.cumsum(0).tolist()])
    runs = zip(values.tolist(), borders, strict=True)
    return [Segment(label, *border) for label, border in runs if label != background]


def frame_accuracy(predicted: Tensor, truth: Tensor) -> float:
    return (predicted == truth).float().mean().item()


def is_hit(found: Segment, wanted: Segment) -> bool:
    if found.label != wanted.label:
        return False
    intersection = min(found.stop, wanted.stop) - max(found.start, wanted.start)
    union = max(found.stop, wanted.stop) - min(found.start, wanted.start)
    return intersection >= MIN_OVERLAP * union


def segment_f1(predicted: Tensor, truth: Tensor, background: int | None = None) -> float:
    """F1 over segments: a hit has the label of a true segment, and overlaps it enough."""
    found = segments(predicted, background)
    wanted = segments(truth, background)
    if not found and not wanted:
        return 1.0
    # Counting true segments gives each at most one hit. Segments of one label never touch, so no
    # predicted one can reach an overlap of a half with two of them.
    hits = sum(any(is_hit(guess, segment) for guess in found) for segment in wanted)
    return 2 * hits / (len(found) + len(wanted))


def edit_distance(source: list[int], target: list[int]) -> int:
    """The fewest insertions, deletions and substitutions that turn one list into the other."""
    previous = list(range(len(target) + 1))
    for i, old in enumerate(source):
        current = [i + 1]
        for j, new in enumerate(target):
            substitution = previous[j] + (old != new)
            current.append(min(substitution, previous[j + 1] + 1, current[j] + 1))
        previous = current
    return previous[-1]


def edit_score(predicted: Tensor, truth: Tensor, background: int | None = None) -> float:
    """How well the order of the segments agrees, wherever their borders lie."""
    found = [segment.label for segment in segments(predicted, background)]
    wanted = [segment.label for segment in segments(truth, background)]
    return 1 - edit_distance(found, wanted) / max(len(found), len(wanted), 1)
