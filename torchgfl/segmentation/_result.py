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
from ._auto import Changes
from ._axes import label_positions
from ._curve import Curve, error_curve
from ._detection import Series, evidence_for, joined
from ._groups import Group, are_labelled
from ._run import Rule, prepare
from ._table import Table
from ._times import Times

_CHANNELS_AT_ONCE = 8
_LINE_PLOT_CHANNELS = 8
_FIGURE_SIZE = (10, 4)  # inches
_LONGEST_FULL_LIST = 12  # change-points that a repr shows in full
_LISTED = 10  # entries shown of a longer list


class Segmentation:
    """Segments that all channels share, with their means in the data's own units.

    Means and scores are tensors, arrays or tables, of the kind that the data were. Get one from
    `segment`, and not by calling the class.

    Attributes:
        change_points: The first row of each new segment, by position and not by label. Borders
            between groups are not listed. Missing rows before a change-point join the left segment.
        segments: `(start, stop)` of each segment, so `y[start:stop]` is its rows.
    """

    # Pickles of 0.1.0 lack these two.
    _times: Times | None = None
    _changes: Changes | None = None

    def __init__(
        self,
        table: Table,
        masses: np.ndarray,
        runs: Sequence[Group],
        change_points: list[int],
        rule: Rule,
        times: Times | None = None,
        changes: Changes | None = None,
    ) -> None:
        # Pickles hold these attributes by name, and the runs as plain tuples.
        self._table = table
        self._masses = masses
        self._runs = [tuple(group) for group in runs]
        self._rule = rule
        self._times = times
        self._changes = changes
        self.change_points = change_points
        self._bounds = np.array(sorted([0, *change_points, *(group.stop for group in runs)]))
        self.segments: list[tuple[int, int]] = list(pairwise(self._bounds.tolist()))

    def _groups(self) -> list[Group]:
        return [Group._make(run) for run in self._runs]

    def _cuts(self) -> np.ndarray:
        return np.array(self.change_points, dtype=np.int64)

    @cached_property
    def _means(self) -> np.ndarray:
        values = self._table.values
        starts = self._bounds[:-1]
        heaviest = self._masses.max(initial=0.0) or 1.0
        masses = self._masses / heaviest
        means = np.empty((len(starts), values.shape[1]))
        for first in range(0, values.shape[1], _CHANNELS_AT_ONCE):  # to keep the temporaries small
            part = values[:, first : first + _CHANNELS_AT_ONCE]
            w = ~np.isnan(part) * masses[:, None]
            with np.errstate(invalid="ignore"):
                w /= self._for_each_row(np.add.reduceat(w, starts))
            means[:, first : first + part.shape[1]] = np.add.reduceat(
                np.nan_to_num(part) * w, starts
            )
        return means

    def _evidence(self) -> Changes:
        """Only the automatic rule weighs it as it goes."""
        if self._changes is None:
            series = Series(values=self._table.values, masses=self._masses, times=self._times)
            cuts = self._cuts()
            parts = [
                evidence_for(
                    series, group, self._rule, cuts[(group.start < cuts) & (cuts < group.stop)]
                )
                for group in self._groups()
            ]
            self._changes = joined(parts, p=series.values.shape[1])
        return self._changes

    def _labels(self) -> tuple[Any, Any]:
        """The times or the index, if there are any, and their name."""
        if self._times is not None:
            return self._times.labels, self._times.name
        return self._table.index, getattr(self._table.index, "name", None)

    def _for_each_row(self, per_segment: np.ndarray) -> np.ndarray:
        return per_segment.repeat(np.diff(self._bounds), axis=0)

    def _average_of_means(self, *, sign: int) -> np.ndarray:
        """For each segment, over the channels whose mean has this sign."""
        chosen = sign * self._means > 0
        averages = np.where(chosen, self._means, 0).sum(1) / chosen.sum(1).clip(1)
        return np.where(np.isnan(self._means).all(1), np.nan, averages)

    @property
    def means(self) -> Any:
        """The weighted mean of each segment and channel, outliers included. NaN without data."""
        return self._table.matrix(self._means.copy(), by_position=False)

    @property
    def fitted(self) -> Any:
        """The means, repeated to the shape of the data."""
        return self._table.matrix(self._for_each_row(self._means), by_position=True)

    @property
    def gains(self) -> Any:
        """For each segment, the average of the channel means that are positive, or 0."""
        return self._table.vector(self._average_of_means(sign=1), name="gain")

    @property
    def losses(self) -> Any:
        """For each segment, the average of the channel means that are negative, or 0."""
        return self._table.vector(self._average_of_means(sign=-1), name="loss")

    @property
    def scores(self) -> Any:
        """For each change-point, its evidence over the bar for keeping it, so 1 is marginal."""
        return self._table.vector(self._evidence().scores.copy(), name="score")

    @property
    def carriers(self) -> Any:
        """Bool, (change-points, p): the channels whose change is clear, or else the clearest."""
        return self._table.frame(self._evidence().carriers.copy(), by_position=False)

    def to_frame(self, *, long: bool = False) -> Any:
        """A pandas DataFrame with a row per segment, and a column of means per channel.

        Before the means come `group` (if given), `start`, `stop`, the times or labels `first` and
        `last` (if the data had any), `gain` and `loss`. After them come the `score` and the
        `carriers` of the change-point that starts the segment: NaN and none where a group starts.

        Args:
            long: Give a row per segment and channel, with the columns `channel`, `mean`, `score`
                and `carrier`.
        """
        pandas = require("pandas", "pandas")
        frame = pandas.DataFrame(self._segment_columns())
        frame.index.name = "segment"
        names = self._table.channel_names()
        scores, carriers = self._evidence_by_segment()
        if long:
            return (
                frame.loc[frame.index.repeat(len(names))]
                .reset_index()
                .assign(channel=names * len(self.segments), mean=self._means.ravel())
                .assign(score=scores.repeat(len(names)), carrier=carriers.ravel())
            )
        headers = [_mean_header(name, taken=frame.columns) for name in names]
        means = pandas.DataFrame(self._means, index=frame.index, columns=headers)
        frame = pandas.concat([frame, means], axis=1)
        named = [tuple(names[c] for c in np.flatnonzero(row)) for row in carriers]
        for header, column in (("score", scores), ("carriers", pandas.Series(named, dtype=object))):
            while header in headers:  # a channel keeps its name
                header = f"change_{header}"
            frame[header] = column
        return frame

    def _evidence_by_segment(self) -> Changes:
        changes = self._evidence()
        scores = np.full(len(self.segments), np.nan)
        carriers = np.zeros((len(self.segments), changes.carriers.shape[1]), bool)
        started = np.searchsorted(self._bounds, self.change_points)
        scores[started] = changes.scores
        carriers[started] = changes.carriers
        return Changes(scores=scores, carriers=carriers)

    def _segment_columns(self) -> dict[str, Any]:
        starts = self._bounds[:-1]
        stops = self._bounds[1:]
        groups = self._groups()
        index, _ = self._labels()
        columns: dict[str, Any] = {}
        if are_labelled(groups):
            owners = np.searchsorted([group.stop for group in groups], starts, side="right")
            columns["group"] = [groups[i].label for i in owners]
        columns["start"] = starts
        columns["stop"] = stops
        if index is not None:
            columns["first"] = list(index[starts])
            columns["last"] = list(index[stops - 1])
        columns["gain"] = self._average_of_means(sign=1)
        columns["loss"] = self._average_of_means(sign=-1)
        return columns

    def plot(
        self, kind: str = "auto", *, channels: Sequence[Any] | None = None, ax: Any = None
    ) -> Any:
        """Draw the result with matplotlib, and return the Axes.

        Args:
            kind: `"profiles"` (the data with their fit), `"heatmap"` (the means), `"scores"` (gains
                and losses), `"evidence"` (each change-point's score) or `"selection"` (the error
                against the number of change-points). The first two mark the carriers. `"auto"`
                draws profiles for up to eight channels, and a heat map for more.
            channels: The names or numbers of the channels to draw. The default is all.
            ax: Where to draw. The default is a new figure.
        """
        one_of(kind, "kind", ("auto", "profiles", "heatmap", "scores", "evidence", "selection"))
        chosen = _find_channels(channels, self._table.channel_names())
        if kind == "auto":
            kind = "profiles" if len(chosen) <= _LINE_PLOT_CHANNELS else "heatmap"
        if ax is None:
            pyplot = require("matplotlib.pyplot", "plot")
            _, ax = pyplot.subplots(figsize=_FIGURE_SIZE, layout="constrained")
        if kind == "selection":
            _plots.selection(ax, self._curves())
        else:
            self._draw_segments(ax, kind=kind, channels=chosen)
            labels, name = self._labels()
            label_positions(ax, groups=self._groups(), labels=labels, name=name)
        return ax

    def _draw_segments(self, ax: Any, *, kind: str, channels: list[int]) -> None:
        all_names = self._table.channel_names()
        names = [all_names[c] for c in channels]
        means = self._means[:, channels]
        cuts = self._cuts()
        if kind == "profiles":
            values = np.where(self._masses[:, None] > 0, self._table.values[:, channels], np.nan)
            _plots.profiles(
                ax,
                values=values,
                means=means,
                bounds=self._bounds,
                names=names,
                cuts=cuts,
                carriers=self._evidence().carriers[:, channels],
            )
        elif kind == "heatmap":
            _plots.heat_map(ax, means=means, bounds=self._bounds, names=names)
            _plots.mark_carriers(ax, cuts, self._evidence().carriers[:, channels])
        elif kind == "evidence":
            _plots.evidence(ax, cuts, self._evidence().scores)
        else:
            gains = self._average_of_means(sign=1)
            losses = self._average_of_means(sign=-1)
            _plots.scores(ax, gains=gains, losses=losses, bounds=self._bounds)

    def _curves(self) -> list[Curve]:
        curves = []
        cuts = self._cuts()
        for group in self._groups():
            rows = slice(group.start, group.stop)
            run = prepare(self._table.values[rows], masses=self._masses[rows], rule=self._rule)
            if len(run.rows) >= max(2, self._rule.min_length):
                bounds = run.bounds(np.searchsorted(run.rows, cuts - group.start))
                curves.append(error_curve(run, self._rule, bounds=bounds, label=group.label))
        return curves

    def __repr__(self) -> str:
        n, p = self._table.values.shape
        return f"Segmentation(n={n}, p={p}, change_points={_abridged(self.change_points)})"


def _abridged(change_points: list[int]) -> str:
    if len(change_points) <= _LONGEST_FULL_LIST:
        return str(change_points)
    first = ", ".join(map(str, change_points[:_LISTED]))
    return f"[{first}, ... {len(change_points)} in all]"


def _mean_header(channel: Any, *, taken: Any) -> Any:
    if channel is None:
        return "mean"
    if channel in taken:
        return f"mean_{channel}"
    return channel


def _find_channels(channels: Any, names: list[Any]) -> list[int]:
    if channels is None:
        return list(range(len(names)))
    if isinstance(channels, str | Integral):
        channels = [channels]
    return [_find_channel(channel, names) for channel in channels]


def _find_channel(channel: Any, names: list[Any]) -> int:
    if channel in names:
        return names.index(channel)
    if isinstance(channel, Integral) and -len(names) <= int(channel) < len(names):
        return int(channel)
    raise ValueError(f"channels must be among {names[:_LISTED]}, got {channel!r}")
