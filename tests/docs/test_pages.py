"""The pages' code runs, their links lead somewhere, and they leave nothing out."""

import inspect
import re
from pathlib import Path

import matplotlib.pyplot as plt
import pytest
import torch

import torchgfl

ROOT = Path(__file__).parents[2]
DOCS = ROOT / "docs"
README = ROOT / "README.md"
REFERENCE = sorted((DOCS / "reference").glob("*.md"))
PAGES = [README, *sorted(DOCS.glob("*.md")), *REFERENCE]
# Modules that the examples import, and that nobody runs.
HELPERS = {"common", "decoding", "hapt", "posture_model", "posture_plot", "profile_table", "scores"}


def read(page):
    return page.read_text("utf-8")


def name_of(page):
    return page.relative_to(ROOT).as_posix()


def python_blocks(page):
    return re.findall(r"^```python\n(.*?)^```", read(page), re.MULTILINE | re.DOTALL)


def anchors_of(page):
    headings = re.findall(r"^#+ (.*)", read(page), re.MULTILINE)
    slugs = [re.sub(r"[^\w -]", "", heading).lower().replace(" ", "-") for heading in headings]
    return slugs + re.findall(r"^::: (.*)", read(page), re.MULTILINE)


def public_names():
    for module in (torchgfl, torchgfl.penalties, torchgfl.optim, torchgfl.datasets):
        for name in module.__all__:
            if not inspect.ismodule(getattr(module, name)):
                yield f"{module.__name__}.{name}"


@pytest.mark.parametrize("page", [page for page in PAGES if python_blocks(page)], ids=name_of)
def test_the_code_on_a_page_runs(page):
    torch.manual_seed(0)
    exec(compile("\n".join(python_blocks(page)), page.name, "exec"), {})
    plt.close("all")


@pytest.mark.parametrize("page", PAGES, ids=name_of)
def test_links_lead_somewhere(page):
    for path, anchor in re.findall(r"\]\((?!http)([\w./]*)#?([\w.-]*)\)", read(page)):
        target = page.parent / (path or page.name)
        assert target.exists(), path
        assert not anchor or anchor in anchors_of(target), anchor


@pytest.mark.parametrize("page", PAGES, ids=name_of)
def test_inline_formulas_have_nothing_that_github_reads_as_markdown(page):
    prose = re.sub(r"```.*?```|`.*?`", "", read(page), flags=re.DOTALL)
    formulas = re.findall(r"\$(.+?)\$", prose)
    assert [formula for formula in formulas if re.search(r"[*|<>]|\\\W|\W_", formula)] == []


def test_the_readme_lists_every_page():
    assert [page for page in DOCS.glob("*.md") if f"(docs/{page.name})" not in read(README)] == []


def test_the_reference_has_every_public_name_once():
    listed = re.findall(r"^::: (.*)", "".join(map(read, REFERENCE)), re.MULTILINE)
    assert sorted(listed) == sorted(public_names())


def test_the_api_page_links_to_every_public_name():
    assert [name for name in public_names() if f"#{name})" not in read(DOCS / "api.md")] == []


def test_the_gallery_names_every_example():
    scripts = [
        name_of(script)
        for script in (ROOT / "examples").rglob("*.py")
        if script.stem not in HELPERS and script.parent.name != "benchmarks"
    ]
    assert len(scripts) > 10
    assert [script for script in scripts if script not in read(DOCS / "gallery.md")] == []


def test_the_citation_has_this_version():
    assert f"\nversion: {torchgfl.__version__}\n" in read(ROOT / "CITATION.cff")
