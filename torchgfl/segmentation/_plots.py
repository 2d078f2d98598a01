"""The pictures of a segmentation, drawn on a matplotlib Axes."""

from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np

_MOST_POINTS = 20_000
_LETTER = 7  # the size of labels, in points
_GAIN = "#1b7837"
_LOSS = "#b2182b"


class Curve(NamedTuple):
    """A run's squared error against its number of change-points."""

    label: Any
    sizes: np.ndarray
    errors: np.ndarray
    chosen: int


def profiles(
    ax: Any,
    values: np.ndarray,
    means: np.ndarray,
    bounds: np.ndarray,
    names: list[Any],
    change_points: list[int],
) -> None:
    """One channel is drawn in its own units. Several are stacked, each scaled to its band.

    Far outliers, which would flatten the rest, are drawn at the edge.
    """
    rows = np.arange(0, len(values), len(values) // _MOST_POINTS + 1)
    for c in range(len(names)):
        points = values[rows, c]
        levels = means[:, c]
        known = points[~np.isnan(points)]
        low, high = np.percentile(known, [0.5, 99.5]) if len(known) else (0, 0)
        low = np.nanmin(levels, initial=low)
        high = np.nanmax(levels, initial=high)
        if len(names) > 1:
            points, levels = (
                0.9 * (x - (low + high) / 2) / ((high - low) or 1) for x in (points, levels)
            )
            points = points.clip(-0.5, 0.5) - c
            levels = levels - c
        else:
            margin = (high - low) / 4 or np.inf
            for side, edge, marker in (-1, low - margin, "v"), (1, high + margin, "^"):
                if (far := side * points > side * edge).any():
                    ax.plot(rows[far], np.full(far.sum(), edge), marker, color="0.4", markersize=4)
                    points = np.where(far, np.nan, points)
        ax.plot(rows, points, ".", color="0.65", markersize=2, rasterized=True)
        ax.stairs(levels, bounds - 0.5, baseline=None, linewidth=1.6, zorder=3, color=f"C{c % 7}")
    marks = {
        "transform": ax.get_xaxis_transform(),
        "colors": "0.3",
        "linestyles": ":",
        "linewidths": 0.6,
    }
    ax.vlines(np.array(change_points) - 0.5, 0, 1, **marks)
    if len(names) > 1:
        _label_channels(ax, names, -1)
        ax.set_ylim(0.4 - len(names), 0.6)
    elif names and isinstance(names[0], str):
        ax.set_ylabel(names[0])


def _size(ax: Any) -> np.ndarray:
    """The width and height in points, before the layout adjusts them."""
    return ax.bbox.size * 72 / ax.figure.dpi


def _label_channels(ax: Any, names: list[Any], direction: int) -> None:
    every = int(len(names) * _LETTER / _size(ax)[1]) + 1
    ticks = direction * np.arange(0, len(names), every)
    ax.set_yticks(ticks, map(str, names[::every]), fontsize=_LETTER, parse_math=False)


def heat_map(ax: Any, means: np.ndarray, bounds: np.ndarray, names: list[Any]) -> None:
    if not means.size:
        return
    known = means[~np.isnan(means)]
    low, high = np.percentile(known, [0.5, 99.5]) if len(known) else (0, 1)
    colours = {"cmap": "viridis", "vmin": low, "vmax": high}
    if low < 0 < high:
        colours = {"cmap": "RdBu_r", "vmin": -max(-low, high), "vmax": max(-low, high)}
    mesh = ax.pcolormesh(
        bounds - 0.5, np.arange(len(names) + 1) - 0.5, means.T, rasterized=True, **colours
    )
    _label_channels(ax, names, 1)
    ax.set(ylim=(len(names) - 0.5, -0.5), facecolor="0.8")
    ax.figure.colorbar(mesh, ax=ax, label="segment mean", pad=0.01, extend="both")


def scores(ax: Any, gains: np.ndarray, losses: np.ndarray, bounds: np.ndarray) -> None:
    ax.stairs(np.nan_to_num(gains), bounds - 0.5, fill=True, color=_GAIN, label="gain")
    ax.stairs(np.nan_to_num(losses), bounds - 0.5, fill=True, color=_LOSS, label="loss")
    ax.set_ylabel("score")
    ax.legend(loc="lower right", bbox_to_anchor=(1, 1), ncols=2, frameon=False, borderaxespad=0)


def selection(ax: Any, curves: list[Curve]) -> None:
    for i, curve in enumerate(curves):
        errors = curve.errors / (curve.errors.max() or 1)
        style = (".-", ".--", ".:")[i // 10 % 3]  # there are only ten colours
        (line,) = ax.plot(curve.sizes, errors, style, linewidth=1, markersize=3, label=curve.label)
        ax.plot(
            curve.chosen, np.interp(curve.chosen, curve.sizes, errors), "o", color=line.get_color()
        )
    ax.set(xlabel="change-points (the chosen number is marked)", ylabel="relative squared error")
    ax.xaxis.get_major_locator().set_params(integer=True)
    if len(curves) > 1:
        columns = 1 + len(curves) // 16
        ax.legend(loc="upper left", bbox_to_anchor=(1, 1), ncols=columns, fontsize=_LETTER)


def label_positions(ax: Any, runs: Sequence[tuple[Any, int, int]], index: Any) -> None:
    """Name the groups along the x axis if there are any, or else use the data's own labels."""
    n = runs[-1][2] if runs else 1
    ax.set(xlim=(-0.5, n - 0.5), xlabel="position")
    if runs and runs[0][0] is not None:
        borders = [lo - 0.5 for _, lo, _ in runs[1:]]
        ax.vlines(borders, 0, 1, transform=ax.get_xaxis_transform(), colors="k", linewidths=0.5)
        labels = [str(label) for label, _, _ in runs]
        upright = len(runs) > 10 and max(map(len, labels)) > 2
        centres = np.array([(lo + hi - 1) / 2 for _, lo, hi in runs])
        letters = np.array([1 if upright else 0.64 * len(label) + 0.2 for label in labels])
        reach = letters * _LETTER / 2 * n / _size(ax)[0]
        shown = np.zeros(len(runs), bool)
        for i in np.argsort([lo - hi for _, lo, hi in runs]):  # where names collide, long runs win
            shown[i] = (np.abs(centres[shown] - centres[i]) >= reach[shown] + reach[i]).all()
        kept = [labels[i] for i in np.flatnonzero(shown)]
        ax.set_xticks(centres[shown], kept, fontsize=_LETTER, rotation=90 if upright else 0)
        ax.set_xlabel("")
    elif index is not None and len(index):
        ticks = np.unique(np.linspace(0, n - 1, 7).astype(int))
        ax.set_xticks(ticks, index[ticks].to_flat_index().astype(str))
        ax.set_xlabel(index.name or "")
