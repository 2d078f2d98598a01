"""`torchgfl compile`, and the command itself."""

import os
import subprocess
import sys
import sysconfig
from pathlib import Path

import torchgfl
from torchgfl import cli
from torchgfl._utils import cache

# Uses the features with other types, shapes and options than the command does.
LATER_USE = """
import numpy as np, torch, torchgfl
from torchgfl import cli, penalties
from torchgfl._utils import jit

def compiled():
    return {kernel.__name__ + str(s) for kernel in jit.entries for s in kernel.signatures}

assert cli.main(["compile"]) == 0
print("never compiled:", [kernel.__name__ for kernel in jit.entries if not kernel.signatures])
before = compiled()
torch.manual_seed(0)
for dtype in (torch.float64, torch.bfloat16):
    for p in (1, 9):
        y = torch.randn(3, 40, p).cumsum(1).to(dtype).requires_grad_()
        w, m = (torch.rand(size).add(1).requires_grad_() for size in ((3, 39), (40,)))
        options = dict(weights=w, sample_weights=m, lengths=torch.tensor([40, 7, 0]).int())
        torchgfl.prox(y, torch.ones(3), **options).sum().backward()
        torchgfl.project(y, 3.0, **options).sum().backward()
        torchgfl.prox(y, 1.0, cell_weights=y > 0, **options).sum().backward()
        torchgfl.project(y, 1.0, cell_weights=torch.rand(p)).sum().backward()
        torchgfl.prox(y[:1, :6], 1.0, method="bcd", sample_weights=m[:6])
        torchgfl.GroupFusedLasso(0.1, relative=True, dim=-1)(y.mT).sum().backward()
        torchgfl.path(y, [1.0, 2.0])
        torchgfl.lars(y, 2, weights=w)
        torchgfl.first_change_points(y, 2)
y = np.random.default_rng(0).normal(size=(300, 4)).cumsum(0)
target = torch.tensor(y)
torchgfl.fista(lambda x: (x - target).square().sum(), 0 * target, penalties.GroupTV(9.0))
y[5:9, 1] = np.nan
for data in (y, y[:, 0], np.asfortranarray(y), y[:, :1].round()):
    for options in ({}, {"select": "kink"}, {"method": "lars"}, {"n_change_points": 4},
                    {"sample_weights": np.arange(300.0)}, {"groups": np.arange(300) // 99}):
        torchgfl.segment(data, progress=False, **options)
print("compiled later:", sorted(compiled() - before))
"""


def test_nothing_is_left_to_compile():
    done = subprocess.run([sys.executable, "-c", LATER_USE], capture_output=True, text=True)
    lines = done.stdout.splitlines()
    assert lines[-2:] == ["never compiled: []", "compiled later: []"], done.stderr
    assert lines[-3].startswith("The kernels are cached in ")
    assert "compiling kernels" not in done.stderr


def test_it_fails_if_the_kernels_cannot_be_kept(monkeypatch, capsys):
    monkeypatch.setattr(cache, "unsaved", ["a kernel"])
    assert cli.main(["compile"]) == 1
    assert "NUMBA_CACHE_DIR" in capsys.readouterr().err


def test_the_command_is_installed():
    script = Path(sysconfig.get_path("scripts")) / (
        "torchgfl.exe" if os.name == "nt" else "torchgfl"
    )
    for command in ([script], [sys.executable, "-m", "torchgfl"]):
        done = subprocess.run([*command, "--version"], capture_output=True, text=True)
        assert done.stdout.strip() == f"torchgfl {torchgfl.__version__}"
