"""The docs run and link to what exists, and imports point one way."""

import ast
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
    return re.findall(r"^```python\n(.*?)^```", page.read_text(), re.MULTILINE | re.DOTALL)


@pytest.mark.parametrize(
    "page", [page for page in PAGES if python_blocks(page)], ids=lambda page: page.name
)
def test_the_code_on_a_page_runs(page):
    torch.manual_seed(0)
    exec(compile("\n".join(python_blocks(page)), page.name, "exec"), {})
    plt.close("all")


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_links_lead_somewhere(page):
    assert page.name == "README.md" or f"(docs/{page.name})" in PAGES[0].read_text()
    for path, anchor in re.findall(r"\]\((?!http)([\w./]*)#?([\w-]*)\)", page.read_text()):
        target = page.parent / (path or page.name)
        assert target.exists(), path
        if anchor:
            headings = re.findall(r"^#+ (.*)", target.read_text(), re.MULTILINE)
            assert anchor in [re.sub(r"[^\w -]", "", h).lower().replace(" ", "-") for h in headings]


def test_the_api_page_names_everything_public():
    text = (ROOT / "docs" / "api.md").read_text()
    names = [*torchgfl.__all__, *torchgfl.penalties.__all__, *torchgfl.optim.__all__]
    assert [name for name in names if not re.search(rf"[`.]{name}\b", text)] == []


def test_imports_point_one_way():
    depth = {name: i for i, layer in enumerate(LAYERS) for name in layer.split()}
    checked = 0
    for path in (ROOT / "torchgfl").rglob("*.py"):
        parts = path.relative_to(ROOT / "torchgfl").with_suffix("").parts
        for node in ast.walk(ast.parse(path.read_text())):
            if isinstance(node, ast.ImportFrom) and node.level == len(parts):
                for name in [node.module] if node.module else [alias.name for alias in node.names]:
                    name = name if name.partition(".")[0] in depth else "__init__"
                    assert depth[name.partition(".")[0]] > depth[parts[0]], f"{path} imports {name}"
                    checked += 1
    assert checked > 30
