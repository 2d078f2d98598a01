"""The docs run and link to what exists, and imports point one way."""

import ast
import inspect
import re
from pathlib import Path

import matplotlib.pyplot as plt
import pytest
import torch

import torchgfl

ROOT = Path(__file__).parents[1]
PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]
LAYERS = [
    "__main__",
    "cli",
    "__init__",
    "segmentation optim",
    "penalties nn datasets",
    "functional",
    "_core",
    "_backends",
    "_utils",
]


def python_blocks(page):
    return re.findall(r"^```python\n(.*?)^```", page.read_text("utf-8"), re.MULTILINE | re.DOTALL)


@pytest.mark.parametrize(
    "page", [page for page in PAGES if python_blocks(page)], ids=lambda page: page.name
)
def test_the_code_on_a_page_runs(page):
    torch.manual_seed(0)
    exec(compile("\n".join(python_blocks(page)), page.name, "exec"), {})
    plt.close("all")


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_links_lead_somewhere(page):
    assert page.name == "README.md" or f"(docs/{page.name})" in PAGES[0].read_text("utf-8")
    for path, anchor in re.findall(r"\]\((?!http)([\w./]*)#?([\w-]*)\)", page.read_text("utf-8")):
        target = page.parent / (path or page.name)
        assert target.exists(), path
        if anchor:
            headings = re.findall(r"^#+ (.*)", target.read_text("utf-8"), re.MULTILINE)
            assert anchor in [re.sub(r"[^\w -]", "", h).lower().replace(" ", "-") for h in headings]


def test_the_api_page_names_everything_public():
    text = (ROOT / "docs" / "api.md").read_text("utf-8")
    names = [*torchgfl.__all__, *torchgfl.penalties.__all__, *torchgfl.optim.__all__]
    assert [name for name in names if not re.search(rf"[`.]{name}\b", text)] == []


def test_imports_point_one_way():
    depth = {name: i for i, layer in enumerate(LAYERS) for name in layer.split()}
    checked = 0
    for path in (ROOT / "torchgfl").rglob("*.py"):
        parts = path.relative_to(ROOT / "torchgfl").with_suffix("").parts
        for node in ast.walk(ast.parse(path.read_text("utf-8"))):
            if isinstance(node, ast.ImportFrom) and node.level == len(parts):
                for name in [node.module] if node.module else [alias.name for alias in node.names]:
                    name = name if name.partition(".")[0] in depth else "__init__"
                    assert depth[name.partition(".")[0]] > depth[parts[0]], f"{path} imports {name}"
                    checked += 1
    assert checked > 30


def public_callables():
    for module in (torchgfl, torchgfl.penalties, torchgfl.optim, torchgfl.datasets):
        for name in module.__all__:
            thing = getattr(module, name)
            if inspect.isfunction(thing):
                yield thing
            elif inspect.isclass(thing) and not issubclass(thing, Warning):
                if thing is not torchgfl.Segmentation:  # only `segment` makes one
                    yield thing
                own = [m for key, m in vars(thing).items() if not key.startswith("_")]
                yield from (m for m in own if inspect.isfunction(m))


@pytest.mark.parametrize("thing", list(public_callables()), ids=lambda thing: thing.__qualname__)
def test_help_explains_every_parameter(thing):
    names = [
        name for name in inspect.signature(thing).parameters if name != "self" and name[0] != "_"
    ]
    described = re.findall(r"^    (\w+): \S", inspect.getdoc(thing), re.MULTILINE)
    assert [name for name in names if name not in described] == []
