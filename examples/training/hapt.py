"""The HAPT recordings: reading them, and splitting them by subject.

Reyes-Ortiz, Oneto, Sama, Parra and Anguita (2015) recorded 30 people with a phone on the waist, and
labelled the recordings from video. The licence of the data forbids commercial use.
"""

import os
from pathlib import Path
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

RATE = 10  # frames a second
SAMPLES_PER_FRAME = 5  # the sensors give 50 samples a second
CHANNELS = 6
FOLDS = 5
UNLABELLED = 0
NAMES = [
    "unlabelled",
    "walking",
    "upstairs",
    "downstairs",
    "sitting",
    "standing",
    "lying",
    "stand to sit",
    "sit to stand",
    "sit to lie",
    "lie to sit",
    "stand to lie",
    "lie to stand",
]
WHERE_TO_FIND_IT = (
    "Pass --data with the unpacked download of UCI's 'Smartphone-Based Recognition of Human "
    "Activities and Postural Transitions', or set TORCHGFL_DATA to a folder with hapt.npz."
)


class Recording(NamedTuple):
    subject: int
    signal: Tensor  # (channels, frames)
    labels: Tensor  # (frames,)


class Split(NamedTuple):
    train: list[Recording]
    validation: list[Recording]
    test: list[Recording]


def load(download: Path | None) -> list[Recording]:
    """The recordings of the original download if it is given, else those in TORCHGFL_DATA."""
    if download is not None:
        return read_download(download)
    folder = os.environ.get("TORCHGFL_DATA")
    if not folder:
        raise FileNotFoundError(f"No data were given. {WHERE_TO_FIND_IT}")
    archive = Path(folder) / "hapt.npz"
    if not archive.is_file():
        raise FileNotFoundError(f"{archive} does not exist. {WHERE_TO_FIND_IT}")
    return read_archive(archive)


def read_archive(path: Path) -> list[Recording]:
    with np.load(path) as archive:
        signal = torch.tensor(archive["signal"]).float()
        labels = torch.tensor(archive["activity"]).long()
        subjects = torch.tensor(archive["subject"])
        numbers = torch.tensor(archive["recording"])
    recordings = []
    for number in numbers.unique():
        rows = numbers == number
        recordings.append(Recording(int(subjects[rows][0]), signal[rows].T, labels[rows]))
    return recordings


def read_download(folder: Path) -> list[Recording]:
    """Read RawData/, given either it or the folder that holds it."""
    if (folder / "RawData").is_dir():
        folder = folder / "RawData"
    if not (folder / "labels.txt").is_file():
        raise FileNotFoundError(f"{folder} holds no RawData/labels.txt. {WHERE_TO_FIND_IT}")
    table = np.loadtxt(folder / "labels.txt", dtype=int, ndmin=2)
    recordings = []
    for experiment, subject in np.unique(table[:, :2], axis=0).tolist():
        name = f"exp{experiment:02}_user{subject:02}.txt"
        sensors = [np.loadtxt(folder / f"{sensor}_{name}") for sensor in ("acc", "gyro")]
        samples = torch.tensor(np.hstack(sensors)).float()
        labels = torch.full((len(samples),), UNLABELLED)
        for activity, first, last in table[table[:, 0] == experiment, 2:].tolist():
            labels[first - 1 : last] = activity  # counted from 1, with both ends included
        signal = torch.nn.functional.avg_pool1d(samples.T, SAMPLES_PER_FRAME)
        middle_labels = labels[SAMPLES_PER_FRAME // 2 :: SAMPLES_PER_FRAME]
        recordings.append(Recording(subject, signal, middle_labels[: signal.shape[1]]))
    return recordings


def subjects_of(recordings: list[Recording]) -> list[int]:
    return sorted({recording.subject for recording in recordings})


def split(recordings: list[Recording], fold: int) -> Split:
    """Test on every fifth subject, validate on the next fold's, and train on the rest."""
    subjects = subjects_of(recordings)
    test = subjects[fold::FOLDS]
    validation = subjects[(fold + 1) % FOLDS :: FOLDS]
    return Split(
        train=[r for r in recordings if r.subject not in test + validation],
        validation=[r for r in recordings if r.subject in validation],
        test=[r for r in recordings if r.subject in test],
    )


def standardise(parts: Split) -> Split:
    """Centre and scale each channel, by the training subjects alone."""
    frames = torch.cat([recording.signal for recording in parts.train], dim=1)
    deviation, mean = torch.std_mean(frames, dim=1, keepdim=True)

    def scaled(recordings: list[Recording]) -> list[Recording]:
        return [r._replace(signal=(r.signal - mean) / deviation) for r in recordings]

    return Split(*map(scaled, parts))
