"""What `segment` returns."""

from collections.abc import Sequence
from functools import cached_property
from itertools import pairwise
from numbers import Integral
from typing import Any

import numpy as np

from .._utils.checks import one_of
from .._utils.extras import require
from . import _plots
from ._run import Rule, prepare
from ._search import error_curve
from ._table import Table

_LINE_PLOT_CHANNELS = 8


class Segmentation:
    """Segments that all channels share, with their means in the data's own units.

    Means and scores are tensors, arrays or pandas objects, as the data were.

    Attributes:
        change_points: The first row of each new segment, by position and not by label. Borders
            between groups are not listed. Missing rows before a change-point join the left segment.
        segments: `(start, stop)` of each segment, so `y[start:stop]` is its rows.
    """

    def __init__(
        self,
        table: Table,
        masses: np.ndarray,
        runs: Sequence[tuple[Any, int, int]],
        change_points: list[int],
        rule: Rule,
    ) -> None:
        self._table = table
        self._masses = masses
        self._runs = runs
        self._rule = rule
        self.change_points = change_points
        self._bounds = np.array(sorted([0, *change_points, *(hi for _, _, hi in runs)]))
        self.segments: list[tuple[int, int]] = list(pairwise(self._bounds.tolist()))

    @cached_property
    def _means(self) -> np.ndarray:
        values = self._table.values
        starts = self._bounds[:-1]
        w = ~np.isnan(values) * (self._masses / (self._masses.max(initial=0.0) or 1.0))[:, None]
        with np.errstate(invalid="ignore"):
            shares = w / np.add.reduceat(w, starts).repeat(np.diff(self._bounds), axis=0)
        return np.add.reduceat(np.nan_to_num(values) * shares, starts)

    def _scores(self, sign: int) -> np.ndarray:
        chosen = sign * self._means > 0
        scores = np.where(chosen, self._means, 0).sum(1) / chosen.sum(1).clip(1)
        return np.where(np.isnan(self._means).all(1), np.nan, scores)

    @property
    def means(self) -> Any:
        """The weighted mean of each segment and channel, outliers included. NaN without data."""
        return self._table.matrix(self._means.copy(), by_position=False)

    @property
    def fitted(self) -> Any:
        """The means, repeated to the shape of the data."""
        return self._table.matrix(
            self._means.repeat(np.diff(self._bounds), axis=0), by_position=True
        )

    @property
    def gains(self) -> Any:
        """For each segment, the average of the channel means that are positive, or 0."""
        return self._table.vector(self._scores(1), "gain")

    @property
    def losses(self) -> Any:
        """For each segment, the average of the channel means that are negative, or 0."""
        return self._table.vector(self._scores(-1), "loss")

    def to_frame(self, *, long: bool = False) -> Any:
        """A DataFrame with a row per segment, and a column of means per channel.

        The other columns are `group` (if given), `start`, `stop`, the labels `first` and `last`
        (if the data had an index), `gain` and `loss`. With `long=True` there is a row per segment
        and channel, with the columns `channel` and `mean`.
        """
        pandas = require("pandas", "pandas")
        table = self._table
        starts = self._bounds[:-1]
        stops = self._bounds[1:]
        columns: dict[str, Any] = {}
        if self._runs and self._runs[0][0] is not None:
            run = np.searchsorted([hi for _, _, hi in self._runs], starts, side="right")
            columns["group"] = [self._runs[i][0] for i in run]
        columns.update(start=starts, stop=stops)
        if table.index is not None:
            columns.update(first=list(table.index[starts]), last=list(table.index[stops - 1]))
        frame = pandas.DataFrame({**columns, "gain": self._scores(1), "loss": self._scores(-1)})
        frame.index.name = "segment"
        names = table.channel_names()
        if long:
            frame = frame.loc[frame.index.repeat(len(names))].reset_index()
            return frame.assign(channel=names * len(starts), mean=self._means.ravel())
        names = [
            "mean" if name is None else f"mean_{name}" if name in frame else name for name in names
        ]
        return pandas.concat([frame, pandas.DataFrame(self._means, frame.index, names)], axis=1)

    def plot(
        self, kind: str = "auto", *, channels: Sequence[Any] | None = None, ax: Any = None
    ) -> Any:
        """Draw the result with matplotlib, and return the Axes.

        Args:
            kind: `"profiles"` (the data with their fit), `"heatmap"` (the means), `"scores"` (gains
                and losses) or `"selection"` (the error against the number of change-points).
                `"auto"` draws profiles for up to eight channels, and a heat map for more.
            channels: The names or numbers of the channels to draw. The default is all.
            ax: Where to draw. The default is a new figure.
        """
        one_of(kind, "kind", ("auto", "profiles", "heatmap", "scores", "selection"))
        names = self._table.channel_names()
        if isinstance(channels, str | Integral):
            channels = [channels]
        chosen = (
            list(range(len(names))) if channels is None else [_find(c, names) for c in channels]
        )
        if kind == "auto":
            kind = "profiles" if len(chosen) <= _LINE_PLOT_CHANNELS else "heatmap"
        if ax is None:
            ax = require("matplotlib.pyplot", "plot").subplots(
                figsize=(10, 4), layout="constrained"
            )[1]
        if kind == "selection":
            _plots.selection(ax, self._curves())
            return ax
        means = self._means[:, chosen]
        labels = [names[c] for c in chosen]
        if kind == "profiles":
            values = np.where(self._masses[:, None] > 0, self._table.values[:, chosen], np.nan)
            _plots.profiles(ax, values, means, self._bounds, labels, self.change_points)
        elif kind == "heatmap":
            _plots.heat_map(ax, means, self._bounds, labels)
        else:
            _plots.scores(ax, self._scores(1), self._scores(-1), self._bounds)
        _plots.label_positions(ax, self._runs, self._table.index)
        return ax

    def _curves(self) -> list[_plots.Curve]:
        curves = []
        cuts = np.array(self.change_points, dtype=np.int64)
        for label, lo, hi in self._runs:
            run = prepare(self._table.values[lo:hi], self._masses[lo:hi], self._rule)
            if len(run.rows) >= max(2, self._rule.min_length):
                chosen = run.bounds(np.searchsorted(run.rows, cuts - lo))
                curves.append(
                    _plots.Curve(label, *error_curve(run, chosen, self._rule), len(chosen) - 2)
                )
        return curves

    def __repr__(self) -> str:
        n, p = self._table.values.shape
        cuts = self.change_points
        shown = str(cuts) if len(cuts) <= 12 else f"{str(cuts[:10])[:-1]}, ... {len(cuts)} in all]"
        return f"Segmentation(n={n}, p={p}, change_points={shown})"


def _find(channel: Any, names: list[Any]) -> int:
    if channel in names:
        return names.index(channel)
    if isinstance(channel, Integral) and -len(names) <= int(channel) < len(names):
        return int(channel)
    raise ValueError(f"channels must be among {names[:10]}, got {channel!r}")
