"""How the CPU kernels are compiled."""

from collections.abc import Callable
from typing import Any, TypeVar, cast

from numba.core import errors, types
from numba.core.registry import CPUDispatcher
from numba.extending import intrinsic

from .cache import KernelCache
from .linking import KernelCompiler

Function = TypeVar("Function", bound=Callable[..., Any])

_COMMON: dict[str, Any] = {
    "nopython": True,
    "error_model": "numpy",
    "fastmath": {"contract"},  # fused multiply-adds; the rest would delete the NaN checks
    "no_cfunc_wrapper": True,
}
# Steps allocate nothing and are never called from Python: no reference counts, no wrappers.
_STEP = {**_COMMON, "_nrt": False, "no_cpython_wrapper": True}

entries: list[Any] = []


class _Kernel(CPUDispatcher):
    def get_call_template(self, arguments: Any, keywords: Any) -> Any:
        # numba would compile a callee once more for each constant that it is called with.
        return super().get_call_template(
            tuple(map(types.unliteral, arguments)),
            {name: types.unliteral(kind) for name, kind in dict(keywords).items()},
        )


class _Either(_Kernel):
    """Stands for one of two steps, by whether the first argument's `cells` is None."""

    versions: tuple[Any, Any]

    def _version_for(self, first: Any) -> Any:
        without, with_cells = self.versions
        if isinstance(first, types.StarArgTuple | types.StarArgUniTuple):
            first = first[0]
        if first[first.fields.index("cells")] == types.none:
            return without
        return with_cells

    def get_call_template(self, arguments: Any, keywords: Any) -> Any:
        return self._version_for(arguments[0]).get_call_template(arguments, keywords)

    def get_overload(self, signature: Any) -> Any:
        return self._version_for(signature[0]).get_overload(signature)


def _compile(function: Function, **options: Any) -> Any:
    return _Kernel(
        py_func=function, locals={}, targetoptions=options, pipeline_class=KernelCompiler
    )


def step(function: Function) -> Function:
    """Compile a function that only other kernels call."""
    return cast(Function, _compile(function, forceinline=False, **_STEP))


def inline(function: Function) -> Function:
    """Compile a step into each of its callers."""
    return cast(Function, _compile(function, forceinline=True, **_STEP))


def entry(function: Function) -> Function:
    """Compile a kernel that Python calls. It releases the GIL, and is cached if it can be."""
    kernel = _compile(function, nogil=True, **_COMMON)
    kernel._cache = KernelCache(function)
    entries.append(kernel)
    return cast(Function, kernel)


def either(without: Function, with_cells: Callable[..., Any]) -> Function:
    """Two steps under one name, for a first argument whose field `cells` is None or is not."""
    kernel = _Either(py_func=cast(Any, without).py_func, locals={}, targetoptions=_STEP)
    kernel.versions = (without, with_cells)
    return cast(Function, kernel)


@intrinsic(prefer_literal=True)
def replaced(typing: Any, record: Any, field: Any, value: Any) -> Any:
    """`record._replace(field=value)` for a named tuple, which numba lacks."""
    if not isinstance(field, types.StringLiteral):
        raise errors.RequireLiteralValue("the field must be a string constant")
    index = record.fields.index(field.literal_value)

    def lower(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        old, _, new = arguments
        result = builder.insert_value(old, context.cast(builder, new, value, record[index]), index)
        if context.enable_nrt:
            context.nrt.incref(builder, record, result)
        return result

    return record(record, field, value), lower
