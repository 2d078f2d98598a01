"""How the kernels are compiled and cached."""

import hashlib
from collections.abc import Callable
from pathlib import Path
from typing import Any, TypeVar, cast

import numba
import numpy as np

Function = TypeVar("Function", bound=Callable[..., Any])

# numba compiles a callee once more for each literal argument, so calls pass these instead.
ZERO, NO = cast(int, np.int64(0)), cast(bool, np.False_)

# "contract" allows fused multiply-adds; the rest of fastmath would delete the NaN checks.
_COMMON: dict[str, Any] = {"error_model": "numpy", "fastmath": {"contract"}}
# Steps allocate nothing and are never called from Python: no reference counts, no wrappers.
_STEP = {**_COMMON, "_nrt": False, "no_cpython_wrapper": True, "no_cfunc_wrapper": True}


def _source_digest() -> str:
    sources = sorted(Path(__file__).parent.glob("*.py"))
    return hashlib.sha256(b"".join(path.read_bytes() for path in sources)).hexdigest()[:12]


_DIGEST = _source_digest()


def step(function: Function) -> Function:
    """Compile a function that only other kernels call."""
    return cast(Function, numba.jit(nopython=True, **_STEP)(function))


def inline(function: Function) -> Function:
    """Compile a small step into each of its callers."""
    return cast(Function, numba.jit(nopython=True, forceinline=True, **_STEP)(function))


def spliced(function: Function) -> Function:
    """Paste a step that calls large ones into its caller before compiling.

    numba optimises a function again with all that it calls, so each level of calls costs seconds.
    """
    return cast(Function, numba.jit(nopython=True, inline="always", **_STEP)(function))


def entry(function: Function) -> Function:
    """Compile a kernel that Python calls. It releases the GIL, and is cached if it can be."""
    # numba watches only the entry's own file, so the cache's name covers its callees.
    function.__qualname__ += f"_{_DIGEST}"
    options = {**_COMMON, "nopython": True, "nogil": True, "no_cfunc_wrapper": True}
    try:
        return cast(Function, numba.jit(cache=True, **options)(function))
    except RuntimeError:  # no cache folder is writable
        return cast(Function, numba.jit(**options)(function))
