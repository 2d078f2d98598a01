"""The examples of custom objectives, run as a user starts them."""

import os
import re
import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest
from matplotlib.image import imread

EXAMPLES = Path(__file__).parents[1] / "examples" / "objectives"


def run(name, folder, output=None):
    """The output of a run, which must not warn, and must leave a picture and nothing else."""
    command = [sys.executable, str(EXAMPLES / f"{name}.py")]
    done = subprocess.run(
        command + (["--output", output] if output else []),
        cwd=folder,
        env={**os.environ, "OMP_NUM_THREADS": "1"},  # the tests run in several processes
        capture_output=True,
        text=True,
        timeout=300,
    )
    assert done.returncode == 0, done.stderr
    assert "ConvergenceWarning" not in done.stderr
    picture = folder / (output or "output") / f"{name}.png"
    assert set(folder.rglob("*")) <= {picture, *picture.parents}
    assert np.ptp(imread(picture)[..., :3], axis=-1).max() > 0.3  # empty axes have no colour
    return done.stdout


def numbers(text, label):
    """The numbers on the one line that starts with the label."""
    (line,) = re.findall(rf"^ *{label}(.*)$", text, re.MULTILINE)
    return [float(number) for number in re.findall(r"-?[\d.]+", line)]


def test_switching_regression_finds_the_switches_and_the_intercept(tmp_path):
    text = run("switching_regression", tmp_path)
    *largest, jumps = numbers(text, "largest jumps:")
    assert largest == pytest.approx(numbers(text, "true switches:"), abs=5)
    assert jumps < 40
    fitted, true = numbers(text, "intercept:")
    assert fitted == pytest.approx(true, abs=0.1)
    (fixed,) = numbers(text, "squared error of fixed slopes:")
    (switching,) = numbers(text, "squared error of switching slopes:")
    assert switching < fixed / 20


def test_poisson_budget_is_spent_and_the_right_one_is_best(tmp_path):
    text = run("poisson_budget", tmp_path, "new/folder")
    rows = [numbers(text, name) for name in ("tight", "right", "loose")]
    budgets, spent, jumps, (tight, right, loose) = zip(*rows, strict=True)
    assert spent == pytest.approx(budgets, abs=0.011)
    assert jumps[0] < jumps[1] < jumps[2]
    assert right < min(tight, loose) / 2
    assert right < numbers(text, "squared error of the counts as rates:")[0] / 10


def test_fill_gaps_tunes_lam_down_to_the_noise(tmp_path):
    text = run("fill_gaps", tmp_path, "pictures")
    first, tuned = numbers(text, "lam:")
    assert 0 < tuned < first / 2
    before, after = numbers(text, "held-out squared error:")
    assert after < 0.9 * before
    assert after == pytest.approx(0.25, abs=0.06)  # the variance of the noise
    (means,), (untuned,), (filled,) = (
        numbers(text, label) for label in ("channel means:", "first lam:", "tuned lam:")
    )
    assert filled < untuned / 2 and filled < means / 5
