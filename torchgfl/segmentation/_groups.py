"""Cuts the rows into runs of one label, each of which is segmented alone."""

import warnings
from typing import Any, NamedTuple

import numpy as np
from torch import Tensor

from ._frames import column_as_array, is_pandas, library_of
from ._table import Table, check_alignment

_SHORTEST_MEAN_RUN = 2  # rows: shorter runs of labels that recur suggest unsorted rows


class Group(NamedTuple):
    """A run of rows with one label, which is None if no groups were given."""

    label: Any
    start: int
    stop: int


def read_groups(groups: Any, table: Table) -> list[Group]:
    n = table.values.shape[-2]
    if groups is None:
        if n == 0:
            return []
        return [Group(label=None, start=0, stop=n)]
    check_alignment(groups, name="groups", table=table)
    labels = _read_labels(groups, n=n)
    if n == 0:
        return []
    borders = (np.flatnonzero(labels[1:] != labels[:-1]) + 1).tolist()
    runs = [
        Group(label=labels[start], start=start, stop=stop)
        for start, stop in zip([0, *borders], [*borders, n], strict=True)
    ]
    if len(runs) > max(n / _SHORTEST_MEAN_RUN, len(set(labels))):
        warnings.warn(
            "torchgfl: the labels in groups are interleaved, and each run of one label is "
            "segmented alone. Sort the rows by group first.",
            stacklevel=3,
        )
    return runs


def are_labelled(groups: list[Group]) -> bool:
    return len(groups) > 0 and groups[0].label is not None


def _read_labels(groups: Any, *, n: int) -> np.ndarray:
    if isinstance(groups, Tensor):
        groups = groups.tolist()
    elif library_of(groups):
        groups = column_as_array(groups)
    elif is_pandas(groups, "Series") or is_pandas(groups, "Index"):
        groups = groups.to_numpy(object, na_value=None)
    labels = np.asarray(groups, dtype=object)
    if labels.shape != (n,):
        raise ValueError(f"groups must hold a label for each of {n} rows, got shape {labels.shape}")
    missing = (labels != labels) | (labels == None)  # noqa: E711
    if missing.any():
        raise ValueError(f"groups has no label for row {missing.argmax()}")
    return labels
