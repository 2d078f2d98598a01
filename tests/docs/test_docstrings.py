"""`help()` is enough: it explains every argument, and its examples are true."""

import doctest
import inspect
import re

import pytest
import torch

import torchgfl
from torchgfl import datasets, optim, penalties

PUBLIC = [
    getattr(module, name)
    for module in (torchgfl, penalties, optim, datasets)
    for name in module.__all__
    if not inspect.ismodule(getattr(module, name))
]
MAIN = [
    torchgfl.prox,
    torchgfl.solve,
    torchgfl.project,
    torchgfl.GroupFusedLasso,
    torchgfl.find_jumps,
    torchgfl.pool,
    torchgfl.lambda_max,
    torchgfl.fista,
    torchgfl.segment,
    optim.FISTA,
    *(getattr(penalties, name) for name in penalties.__all__),
]


def methods_of(cls):
    """The public ones that this package defines, also in a private base."""
    return [
        method
        for name, method in inspect.getmembers(cls, inspect.isfunction)
        if not name.startswith("_") and method.__module__.startswith("torchgfl")
    ]


def public_callables():
    found = []
    for thing in PUBLIC:
        if inspect.isclass(thing):
            found += methods_of(thing)
        if thing not in (torchgfl.Segmentation, torchgfl.ConvergenceWarning):  # users make neither
            found.append(thing)
    return list(dict.fromkeys(found))


def name_of(thing):
    return thing.__qualname__


def examples_of(thing):
    return doctest.DocTestParser().get_doctest(thing.__doc__ or "", {}, name_of(thing), None, 0)


@pytest.mark.parametrize("thing", public_callables(), ids=name_of)
def test_help_explains_each_argument_and_no_other(thing):
    names = [name for name in inspect.signature(thing).parameters if not re.match("self$|_", name)]
    text = inspect.getdoc(thing)
    sections = re.findall(r"^(?:Args|Attributes):\n((?:    .*\n?)+)", text, re.MULTILINE)
    assert re.findall(r"^    (\w+): \S", "".join(sections), re.MULTILINE) == names


@pytest.mark.parametrize("thing", MAIN, ids=name_of)
def test_the_main_names_have_an_example(thing):
    assert any(example.want for example in examples_of(thing).examples)


@pytest.mark.parametrize(
    "thing", [thing for thing in public_callables() if examples_of(thing).examples], ids=name_of
)
def test_an_example_prints_what_it_shows(thing):
    torch.manual_seed(0)
    report = []
    outcome = doctest.DocTestRunner(verbose=False).run(examples_of(thing), out=report.append)
    assert not outcome.failed, "".join(report)
