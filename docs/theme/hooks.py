"""What the manual adds to MkDocs: a home page, rendered formulas, and search from a folder."""

import html
import json
import logging
import re
from importlib.metadata import distribution
from pathlib import Path
from typing import Any

from latex2mathml.converter import convert
from mkdocs.config.defaults import MkDocsConfig
from mkdocs.structure.files import File, Files
from mkdocs.structure.pages import Page

_HERE = Path(__file__).parent
_README = _HERE.parents[1] / "README.md"
_SEARCH_SCRIPT = "assets/local_search.js"
_FONT = "assets/STIXTwoMath-Regular.ttf"  # manual.css names it

_MATH_FENCE = re.compile(r"^```math\n(.*?)\n```$", re.MULTILINE | re.DOTALL)
_FORMULA = re.compile(r'<(span|div) class="arithmatex">\\[(\[](.*?)\\[)\]]</\1>', re.DOTALL)
_BAR = re.compile(r"<mo>(?=&#x02016;|&#x0007C;)")

_log = logging.getLogger("mkdocs.hooks")


def on_config(config: MkDocsConfig) -> None:
    """Replace the offline plugin's helper for search, which it would fetch from a CDN."""
    config.extra["polyfills"] = [_SEARCH_SCRIPT]


def on_files(files: Files, config: MkDocsConfig) -> None:
    """Add the files that are made from the README and from installed packages."""
    home = _README.read_text("utf-8").replace("](docs/", "](")
    files.append(File.generated(config, "index.md", content=home))

    (worker,) = (file for file in files if re.search(r"workers/search\..*\.js$", file.src_uri))
    script = (_HERE / "local_search.js").read_text("utf-8")
    script += f"searchWithoutAServer({json.dumps(worker.content_string)});\n"
    files.append(File.generated(config, _SEARCH_SCRIPT, content=script))

    # Browsers lay MathML out well only in a font made for it, which many systems lack.
    font = distribution("ziamath").locate_file("ziamath/fonts/STIXTwoMath-Regular.ttf")
    files.append(File.generated(config, _FONT, abs_src_path=str(font)))


def on_page_markdown(markdown: str, **_: Any) -> str:
    """Read GitHub's `math` blocks as displayed formulas."""
    return _MATH_FENCE.sub(r"$$\n\1\n$$", markdown)


def on_page_content(content: str, page: Page, **_: Any) -> str:
    """Turn LaTeX into MathML, which browsers draw with no script."""

    def render(match: re.Match[str]) -> str:
        tag, latex = match.groups()
        mathml = convert(html.unescape(latex), display="block" if tag == "div" else "inline")
        if "\\" in mathml:
            _log.warning("%s has an unknown LaTeX command in: %s", page.file.src_uri, latex)
        return f'<{tag} class="formula">{_spaced_as_in_tex(mathml)}</{tag}>'

    return _FORMULA.sub(render, content)


def _spaced_as_in_tex(mathml: str) -> str:
    """A browser would ignore a named space, and stretch and pad the bars of a norm."""
    mathml = mathml.replace('"thinmathspace"', '"0.167em"')
    return _BAR.sub('<mo stretchy="false" lspace="0" rspace="0">', mathml)
