"""Runs an example as a user starts it."""

import os
import subprocess
import sys
from pathlib import Path

import numpy as np
from matplotlib.image import imread

EXAMPLES = Path(__file__).parents[1] / "examples"


def run_example(script, folder, output=None, flags=()):
    """What it prints. It must not warn, and must leave a picture and nothing else."""
    done = subprocess.run(
        [sys.executable, script, *flags, *(["--output", output] if output else [])],
        cwd=folder,
        env={**os.environ, "OMP_NUM_THREADS": "1"},  # the tests run in several processes
        capture_output=True,
        text=True,
        timeout=300,
    )
    assert done.returncode == 0, done.stderr
    assert "ConvergenceWarning" not in done.stderr
    picture = folder / (output or "output") / f"{script.stem}.png"
    assert set(folder.rglob("*")) <= {picture, *picture.parents}
    assert np.ptp(imread(picture)[..., :3], axis=-1).max() > 0.3  # empty axes have no colour
    return done.stdout
