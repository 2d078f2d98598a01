"""`segment`: change-points with no penalty to guess."""

import math
from collections.abc import Callable
from typing import Any

import numpy as np

from .._utils.checks import count, one_of
from .._utils.progress import progress_bar
from ._groups import Group, read_groups
from ._paths import nest
from ._result import Segmentation
from ._run import Rule, prepare
from ._search import search
from ._table import column_or_value, read_masses, read_table, without_columns


def segment(
    y: Any,
    n_change_points: int | None = None,
    *,
    groups: Any = None,
    method: str = "exact",
    select: str = "auto",
    max_change_points: int | None = None,
    min_length: int = 1,
    standardize: bool = True,
    sample_weights: Any = None,
    progress: bool | None = None,
) -> Any:
    """Find the change-points that the channels of `y` share.

    It over-segments with the group fused Lasso, picks the best subset by dynamic programming, moves
    each change-point to its best place between its neighbours, and chooses how many to keep.

    Args:
        y: `(n,)` or `(..., n, p)`: a tensor, array, list, Series or DataFrame. NaN is missing.
        n_change_points: How many to find, by least squares. By default `select` decides.
        groups: A label per row, or the name of a column. Each run of one label is segmented alone,
            counts apply to each run, and the borders are not listed as change-points.
        method: `"exact"` or `"lars"`: where the candidates come from.
        select: `"auto"` keeps the change-points that noise, drift and outliers cannot explain, and
            may keep none. `"kink"` is the rule of Bleakley & Vert, and moves no change-point.
        max_change_points: The most to report. With `"kink"`, the number of candidates, which is
            n / 4 by default and at most 100.
        min_length: The fewest rows with data in a segment.
        standardize: Measure each channel in units of its own noise. Otherwise they share one unit.
        sample_weights: A weight per row, or the name of a column: the inverse of its noise
            variance, up to a factor. A row of weight 0 or NaN is missing.
        progress: Show a progress bar. By default one appears after two seconds.

    Returns:
        A `Segmentation`, or for a batch a list of them, nested as the batch is.
    """
    rule = Rule(
        exactly=_optional_count(n_change_points, name="n_change_points"),
        most=_optional_count(max_change_points, name="max_change_points"),
        min_length=count(min_length, "min_length", least=1),
        method=one_of(method, "method", ("exact", "lars")),
        select=one_of(select, "select", ("auto", "kink")),
        standardize=bool(standardize),
    )
    if rule.exactly is not None and rule.most is not None and rule.exactly > rule.most:
        raise ValueError(f"n_change_points={rule.exactly} is above max_change_points={rule.most}")
    labels = column_or_value(y, groups)
    weights = column_or_value(y, sample_weights)
    table = read_table(without_columns(y, groups, sample_weights))
    masses = read_masses(weights, table)
    runs = read_groups(labels, table)
    if not runs:
        _check_count(rule, rows=0, label=None)
    batch_shape = table.values.shape[:-2]
    results = []
    with progress_bar("segment", show=progress, total=math.prod(batch_shape) * len(runs)) as bar:
        for item in np.ndindex(batch_shape):
            values = table.values[item]
            change_points = []
            for group in runs:
                change_points += _segment_group(
                    values, masses=masses[item], group=group, rule=rule, tick=lambda: bar.update(0)
                )
                bar.update()
            result = Segmentation(
                table=table._replace(values=values),
                masses=masses[item],
                runs=runs,
                change_points=change_points,
                rule=rule,
            )
            results.append(result)
    return nest(results, batch_shape)


def _segment_group(
    values: np.ndarray, *, masses: np.ndarray, group: Group, rule: Rule, tick: Callable[[], object]
) -> list[int]:
    """The change-points in one group, as rows of the whole table."""
    rows = slice(group.start, group.stop)
    run = prepare(values[rows], masses=masses[rows], rule=rule)
    _check_count(rule, rows=len(run.rows), label=group.label)
    bounds = search(run, rule, tick=tick)
    return (group.start + run.rows[bounds[1:-1]]).tolist()


def _optional_count(value: int | None, *, name: str) -> int | None:
    if value is None:
        return None
    return count(value, name, least=0)


def _check_count(rule: Rule, *, rows: int, label: Any) -> None:
    most = max(rows // rule.min_length - 1, 0)
    if rule.exactly is not None and rule.exactly > most:
        where = "y" if label is None else f"group {label!r}"
        raise ValueError(
            f"n_change_points={rule.exactly} is impossible: {where} has {rows} rows with data, "
            f"which allow at most {most} with min_length={rule.min_length}"
        )
