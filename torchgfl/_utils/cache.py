"""Keeps compiled kernels on disk. Whatever goes wrong, the worst case is compiling again.

numba's own cache raises on a full disk or a damaged file, and processes that save at once can mix
up its index. This one has no index. Each kernel is one file, named by a hash of all that its
machine code depends on, written under a temporary name, and checked when it is read.
"""

import hashlib
import os
import pickle
import sys
import uuid
from collections.abc import Callable
from contextlib import suppress
from pathlib import Path
from typing import Any

import llvmlite
import numba
import numpy as np
from numba.core import caching, compiler, config, serialize

from .progress import announce_once
from .sources import source_digest

_CHECKSUM_BYTES = hashlib.sha256().digest_size
_CODE_SETTINGS = ("OPT", "BOUNDSCHECK", "DEBUGINFO_DEFAULT", "LOOP_VECTORIZE", "SLP_VECTORIZE")

folders_in_use: set[Path] = set()  # where this process found or saved a kernel
unsaved: list[str] = []  # the kernels that this process compiled and could not keep


class KernelCache(caching.NullCache):
    """What a numba dispatcher asks before and after it compiles."""

    def __init__(self, function: Callable[..., Any]) -> None:
        self._name = f"{function.__module__}.{function.__qualname__}"
        self._label = function.__name__.strip("_")
        # Read now: an upgrade may replace the files while this process still runs the old code.
        self._digest = source_digest(function.__module__)

    def load_overload(self, signature: Any, context: Any) -> Any:
        context.refresh()
        if self._digest is not None:
            name = self._file_name(signature, context.codegen())
            for folder in folders():
                with suppress(Exception):  # a foreign file can fail in any way
                    compiled = compiler.CompileResult._rebuild(context, *_read(folder / name))
                    folders_in_use.add(folder)
                    return compiled
        announce_once("compile", self._notice)
        return None

    def save_overload(self, signature: Any, compiled: Any) -> None:
        if self._digest is not None and not compiled.library.has_dynamic_globals:
            name = self._file_name(signature, compiled.codegen)
            payload = serialize.dumps(compiled._reduce())
            for folder in folders():
                if _write(folder / name, payload):
                    folders_in_use.add(folder)
                    return
        unsaved.append(self._name)

    def _file_name(self, signature: Any, codegen: Any) -> str:
        key = (
            self._name,
            self._digest,
            str(signature),
            codegen.magic_tuple(),  # the system, the processor and its features
            sys.implementation.cache_tag,
            (numba.__version__, llvmlite.__version__, np.__version__),
            [str(getattr(config, setting, None)) for setting in _CODE_SETTINGS],
        )
        return f"{self._label}-{hashlib.sha256(repr(key).encode()).hexdigest()[:32]}.kernel"

    def _notice(self) -> str:
        if self._digest is None:
            when = "in every process, as the package's source files cannot be read"
        elif writable_folder() is None:
            when = "in every process until NUMBA_CACHE_DIR names a writable folder"
        else:
            when = "once for each feature, and `torchgfl compile` does them all"
        return f"compiling kernels for this machine (10 to 60 s). This happens {when}."


def folders() -> list[Path]:
    """Where kernels are looked for. They are saved in the first folder that takes them."""
    if config.CACHE_DIR:
        return [Path(config.CACHE_DIR) / "torchgfl"]
    found = []
    package = Path(__file__).parents[1]
    if os.path.isdir(package):  # and so not in an archive
        found.append(package / "__pycache__")
    with suppress(RuntimeError):  # there may be no home folder
        found.append(_user_cache() / "torchgfl")
    return found


def _user_cache() -> Path:
    chosen = os.environ.get("LOCALAPPDATA" if sys.platform == "win32" else "XDG_CACHE_HOME")
    if chosen:
        return Path(chosen)
    return Path.home() / ".cache"


def writable_folder() -> Path | None:
    """The folder in which the next kernel would be saved."""
    for folder in folders():
        probe = folder / f"{uuid.uuid4().hex}.probe"
        if _write(probe, b""):
            _remove(probe)
            return folder
    return None


def _checksum(path: Path, payload: bytes) -> bytes:
    """It covers the name too, so another kernel's intact file is refused."""
    return hashlib.sha256(path.name.encode() + payload).digest()


def _read(path: Path) -> Any:
    content = path.read_bytes()
    payload = content[_CHECKSUM_BYTES:]
    if content[:_CHECKSUM_BYTES] != _checksum(path, payload):
        raise OSError(f"{path} is damaged")
    return pickle.loads(payload)


def _write(path: Path, payload: bytes) -> bool:
    """Returns whether it worked. Readers see the whole file or none of it."""
    temporary = path.with_name(f"{uuid.uuid4().hex}.partial")
    try:
        path.parent.mkdir(parents=True, exist_ok=True)
        temporary.write_bytes(_checksum(path, payload) + payload)
        temporary.replace(path)
    except OSError:
        return False
    finally:
        _remove(temporary)
    return True


def _remove(path: Path) -> None:
    with suppress(OSError):
        path.unlink()
