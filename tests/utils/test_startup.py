"""What a new process imports, and that it needs no writable folder."""

import subprocess
import sys
import textwrap


def run(code):
    result = subprocess.run(
        [sys.executable, "-c", textwrap.dedent(code)], capture_output=True, text=True, check=False
    )
    assert result.returncode == 0, result.stderr
    return result.stdout.strip()


def test_a_training_step_imports_nothing_heavy():
    code = """
        import sys, torch, torchgfl
        y = torch.randn(2, 20, 3, requires_grad=True)
        torchgfl.GroupFusedLasso(0.3, learnable=True)(y).sum().backward()
        heavy = {"torch._dynamo", "triton", "matplotlib", "pandas", "lightning", "sympy"}
        print(sorted(heavy & set(sys.modules)))
    """
    assert run(code) == "[]"


def test_no_writable_cache_folder():
    # Permissions do not bind root, so the refusal is made where numba tests a folder.
    code = """
        import torch
        from numba.core import caching

        refused = []
        def refuse(self):
            refused.append(self)
            raise PermissionError
        caching._CacheLocator.ensure_cache_path = refuse

        import torchgfl
        print(bool(refused), torchgfl.prox(torch.tensor([0.0, 4.0]), 1, weights="uniform").tolist())
    """
    assert run(code) == "True [1.0, 3.0]"
