"""The pictures of a segmentation, drawn on a matplotlib Axes."""

from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np

_MOST_POINTS, _MOST_LABELS = 20_000, 30
_GAIN, _LOSS = "#1b7837", "#b2182b"


class Curve(NamedTuple):
    """A run's squared error against its number of change-points."""

    label: Any
    sizes: np.ndarray
    errors: np.ndarray
    chosen: int


def profiles(
    ax: Any, values: np.ndarray, means: np.ndarray, bounds: np.ndarray, names: list[Any],
    change_points: list[int],
) -> None:  # fmt: skip
    """One channel is drawn in its own units. Several are stacked, each scaled to its band."""
    rows = np.arange(0, len(values), len(values) // _MOST_POINTS + 1)
    for c in range(len(names)):
        points, levels = values[rows, c], means[:, c]
        known = points[~np.isnan(points)]
        if len(names) > 1 and len(known):
            low, high = np.percentile(known, [0.5, 99.5])
            low, high = min(low, np.nanmin(levels)), max(high, np.nanmax(levels))
            points, levels = (
                0.9 * (x - (low + high) / 2) / ((high - low) or 1) for x in (points, levels)
            )
            points, levels = points.clip(-0.5, 0.5) - c, levels - c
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
        ax.set_yticks(-np.arange(len(names)), map(str, names))
    elif names and isinstance(names[0], str):
        ax.set_ylabel(names[0])


def heat_map(ax: Any, means: np.ndarray, bounds: np.ndarray, names: list[Any]) -> None:
    known = means[~np.isnan(means)]
    low, high = np.percentile(known, [0.5, 99.5]) if len(known) else (0, 1)
    colours = {"cmap": "viridis", "vmin": low, "vmax": high}
    if low < 0 < high:
        colours = {"cmap": "RdBu_r", "vmin": -max(-low, high), "vmax": max(-low, high)}
    mesh = ax.pcolormesh(
        bounds - 0.5, np.arange(len(names) + 1) - 0.5, means.T, rasterized=True, **colours
    )
    every = len(names) // _MOST_LABELS + 1
    ax.set_yticks(range(0, len(names), every), map(str, names[::every]), fontsize="x-small")
    ax.set(ylim=(len(names) - 0.5, -0.5), facecolor="0.8")
    ax.figure.colorbar(mesh, ax=ax, label="segment mean", pad=0.01)


def scores(ax: Any, gains: np.ndarray, losses: np.ndarray, bounds: np.ndarray) -> None:
    ax.stairs(np.nan_to_num(gains), bounds - 0.5, fill=True, color=_GAIN, label="gain")
    ax.stairs(np.nan_to_num(losses), bounds - 0.5, fill=True, color=_LOSS, label="loss")
    ax.set_ylabel("score")
    ax.legend(loc="upper right", ncols=2)


def selection(ax: Any, curves: list[Curve]) -> None:
    for curve in curves:
        errors = curve.errors / (curve.errors.max() or 1)
        (line,) = ax.plot(curve.sizes, errors, ".-", linewidth=1, markersize=3, label=curve.label)
        ax.plot(
            curve.chosen, np.interp(curve.chosen, curve.sizes, errors), "o", color=line.get_color()
        )
    ax.set(xlabel="change-points (the chosen number is marked)", ylabel="relative squared error")
    ax.xaxis.get_major_locator().set_params(integer=True)
    if len(curves) > 1:
        ax.legend(ncols=1 + len(curves) // 8, fontsize="x-small")


def label_positions(ax: Any, runs: Sequence[tuple[Any, int, int]], index: Any) -> None:
    """Name the groups along the x axis if there are any, or else use the data's own labels."""
    n = runs[-1][2] if runs else 1
    ax.set(xlim=(-0.5, n - 0.5), xlabel="position")
    if runs and runs[0][0] is not None:
        for _, lo, _ in runs[1:]:
            ax.axvline(lo - 0.5, color="k", linewidth=0.5)
        labels = [str(label) for label, _, _ in runs]
        upright = len(runs) > 10 and max(map(len, labels)) > 2
        centres = [(lo + hi - 1) / 2 for _, lo, hi in runs]
        ax.set_xticks(centres, labels, fontsize="x-small", rotation=90 if upright else 0)
        ax.set_xlabel("")
    elif index is not None and len(index):
        ticks = np.unique(np.linspace(0, n - 1, 7).astype(int))
        ax.set_xticks(ticks, index[ticks].to_flat_index().astype(str))
        ax.set_xlabel(index.name or "")
