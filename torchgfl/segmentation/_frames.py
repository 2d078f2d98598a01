"""Data frames and series of pandas, polars and Arrow, behind the little that `segment` needs."""

import sys
from typing import Any

import numpy as np

_OTHER_LIBRARIES = ("polars", "pyarrow")


def loaded_pandas() -> Any:
    """pandas is optional, but whoever passed one of its objects has imported it."""
    return sys.modules["pandas"]


def is_pandas(value: Any, kind: str) -> bool:
    return "pandas" in sys.modules and isinstance(value, getattr(loaded_pandas(), kind))


def library_of(value: Any) -> str | None:
    """`"polars"` or `"pyarrow"`, if the value is one of their tables or columns."""
    library = type(value).__module__.partition(".")[0]
    if library in _OTHER_LIBRARIES:
        return library
    return None


def _wrapped(value: Any) -> Any:
    import narwhals  # only those who pass such a table wait for it

    if library_of(value) == "pyarrow":
        pyarrow = sys.modules["pyarrow"]
        if isinstance(value, pyarrow.Array):
            value = pyarrow.chunked_array([value])
        elif isinstance(value, pyarrow.RecordBatch):
            value = pyarrow.Table.from_batches([value])
    wrapped = narwhals.from_native(value, allow_series=True)
    if isinstance(wrapped, narwhals.LazyFrame):
        raise TypeError("y is a lazy frame: call its collect() first")
    return wrapped


def is_frame(value: Any) -> bool:
    if library_of(value):
        return hasattr(_wrapped(value), "columns")
    return is_pandas(value, "DataFrame")


def columns_of(table: Any) -> list[tuple[Any, Any]]:
    """The name and the values of each column of a frame, or of a series."""
    if is_pandas(table, "Series"):
        return [(table.name, table)]
    if is_pandas(table, "DataFrame"):
        return list(table.items())
    wrapped = _wrapped(table)
    if is_frame(table):
        return [(name, wrapped[name].to_native()) for name in wrapped.columns]
    return [(wrapped.name or None, table)]


def without_columns(frame: Any, names: list[str]) -> Any:
    if is_pandas(frame, "DataFrame"):
        return frame.drop(columns=names)
    return _wrapped(frame).drop(names).to_native()


def column_as_array(column: Any) -> np.ndarray:
    """Of polars or Arrow. A null becomes NaN, NaT or None, as suits the type."""
    import narwhals

    series = _wrapped(column)
    if series.dtype.is_numeric() or series.dtype == narwhals.Unknown:
        if series.dtype.is_decimal():
            series = series.cast(narwhals.Float64)
        return np.asarray(series.to_numpy())
    if series.dtype.is_temporal():
        return np.asarray(series.to_numpy())
    return np.array(series.to_list(), dtype=object)


def make_frame(library: str, columns: dict[str, np.ndarray]) -> Any:
    import narwhals

    return narwhals.from_dict(columns, backend=library).to_native()  # type: ignore[arg-type]


def make_series(library: str, values: np.ndarray, *, name: str | None) -> Any:
    import narwhals

    return narwhals.new_series(name or "", values, backend=library).to_native()  # type: ignore[arg-type]
