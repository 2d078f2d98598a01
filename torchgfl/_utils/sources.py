"""A digest of all the code that can end up in a module's kernels."""

import hashlib
import importlib.util
import re
import sys
from functools import cache

_RELATIVE_IMPORT = re.compile(r"^from (\.+[\w.]*) import (\([^)]*\)|[^#\n]*)", re.MULTILINE)


@cache
def source_digest(module: str) -> str | None:
    """Of a module and all that it imports from the package. None if a source cannot be read."""
    digest = hashlib.sha256()
    for name in sorted(modules_behind(module)):
        source = _source(name)
        if source is None:
            return None
        digest.update(f"{name}\0{source}\0".encode())
    return digest.hexdigest()


def modules_behind(module: str) -> set[str]:
    """A module, and those of the package that it imports, directly or not."""
    found = set()
    pending = [module]
    while pending:
        name = pending.pop()
        if name not in found:
            found.add(name)
            pending += _imports(name)
    return found


@cache
def _imports(module: str) -> list[str]:
    names = []
    for origin, members in _RELATIVE_IMPORT.findall(_source(module) or ""):
        origin = importlib.util.resolve_name(origin, sys.modules[module].__package__)
        for member in re.findall(r"\w+", members):
            submodule = f"{origin}.{member}"
            names.append(submodule if submodule in sys.modules else origin)
    return names


@cache
def _source(module: str) -> str | None:
    """Asking the loader also works in a zip archive."""
    try:
        return sys.modules[module].__loader__.get_source(module)  # type: ignore[union-attr]
    except (AttributeError, ImportError, KeyError, OSError):
        return None
