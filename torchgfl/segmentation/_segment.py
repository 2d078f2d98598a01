"""`segment`: change-points with no penalty to guess."""

import math
from typing import Any

import numpy as np

from .._utils.checks import count, one_of
from .._utils.progress import progress_bar
from ._paths import nest
from ._result import Segmentation
from ._run import Rule, prepare
from ._search import search
from ._table import read_groups, read_masses, read_table, take_columns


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
        None if n_change_points is None else count(n_change_points, "n_change_points", least=0),
        None
        if max_change_points is None
        else count(max_change_points, "max_change_points", least=0),
        count(min_length, "min_length", least=1),
        one_of(method, "method", ("exact", "lars")),
        one_of(select, "select", ("auto", "kink")),
        bool(standardize),
    )
    if rule.exactly is not None and rule.most is not None and rule.exactly > rule.most:
        raise ValueError(f"n_change_points={rule.exactly} is above max_change_points={rule.most}")
    y, groups, sample_weights = take_columns(y, groups, sample_weights)
    table = read_table(y)
    masses = read_masses(sample_weights, table)
    runs = read_groups(groups, table)
    if not runs:
        _check_count(rule, 0, None)
    batch_shape = table.values.shape[:-2]
    results = []
    with progress_bar("segment", show=progress, total=math.prod(batch_shape) * len(runs)) as bar:
        for item in np.ndindex(batch_shape):
            values = table.values[item]
            cuts = []
            for label, lo, hi in runs:
                run = prepare(values[lo:hi], masses[item][lo:hi], rule)
                _check_count(rule, len(run.rows), label)
                bounds = search(run, rule, lambda: bar.update(0))
                cuts += (lo + run.rows[bounds[1:-1]]).tolist()
                bar.update()
            results.append(
                Segmentation(table._replace(values=values), masses[item], runs, cuts, rule)
            )
    return nest(results, batch_shape)


def _check_count(rule: Rule, rows: int, label: Any) -> None:
    most = max(rows // rule.min_length - 1, 0)
    if rule.exactly is not None and rule.exactly > most:
        where = "y" if label is None else f"group {label!r}"
        raise ValueError(
            f"n_change_points={rule.exactly} is impossible: {where} has {rows} rows with data, "
            f"which allow at most {most} with min_length={rule.min_length}"
        )
