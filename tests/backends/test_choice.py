"""What a GPU's tensors get where Triton is old or absent. These tests need no Triton."""

import sys
import types
import warnings

import pytest
import torch
from problems import randn
from torch.testing import assert_close

import torchgfl
from torchgfl._backends import choice


@pytest.fixture
def install_triton(monkeypatch):
    """Treats the CPU as a new GPU, beside an empty Triton of some version, or None."""

    def install(version):
        monkeypatch.setattr(choice, "_has_triton", lambda: version is not None)
        monkeypatch.setitem(sys.modules, "triton", types.SimpleNamespace(__version__=version))
        choice.outdated_triton.cache_clear()

    monkeypatch.setattr(choice, "_is_gpu", lambda device: True)
    monkeypatch.setattr(choice, "_given_up", set())
    yield install
    choice.outdated_triton.cache_clear()


def value_and_gradient(backend):
    y = randn(2, 9, 3).requires_grad_()
    u = torchgfl.prox(y, 0.3, backend=backend)
    return u, torch.autograd.grad(u.sin().sum(), y)


def warnings_of_two_calls():
    expected = value_and_gradient("cpu")
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        for _ in range(2):
            assert_close(value_and_gradient("auto"), expected, atol=0, rtol=0)
    return [str(warning.message) for warning in caught]


@pytest.mark.parametrize("version", ["3.2.0", "3.3.1+git1234abcd"])
def test_an_old_triton_gives_the_host_and_one_warning(install_triton, version):
    install_triton(version)
    (message,) = warnings_of_two_calls()
    assert "need Triton 3.4 or later" in message
    assert f"this is Triton {version}. Solving on the host" in message


def test_asking_for_an_old_triton_raises(install_triton):
    install_triton("3.2.0")
    with pytest.raises(ImportError, match=r"need Triton 3\.4 or later.* Upgrade torch"):
        value_and_gradient("triton")


@pytest.mark.parametrize("version", ["3.4.0", "3.4.0+git1234abcd", "3.10.0", "4.0.0"])
def test_a_later_triton_is_not_outdated(install_triton, version):
    install_triton(version)
    assert choice.outdated_triton() is None


def test_no_triton_gives_the_host_in_silence(install_triton):
    install_triton(None)
    assert warnings_of_two_calls() == []
    with pytest.raises(ImportError, match="pip install triton"):
        value_and_gradient("triton")
