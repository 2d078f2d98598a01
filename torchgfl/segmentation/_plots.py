"""The pictures of a segmentation, drawn on a matplotlib Axes."""

from typing import Any

import numpy as np

from ._axes import FONT_SIZE, label_channels
from ._curve import Curve

_MOST_POINTS = 20_000
_BULK_PERCENTILES = (0.5, 99.5)
_BAND_FILL = 0.9  # how much of its band a stacked channel takes
_MARGIN = 0.25  # of a lone channel's range, beyond which a point is drawn at the edge
_CURVE_COLOURS = 10
_CURVE_STYLES = (".-", ".--", ".:")
_LEGEND_ROWS = 16
# The two ends of the heat map's scale, which colour-blind readers can tell apart.
_GAIN_COLOUR = "#b2182b"
_LOSS_COLOUR = "#2166ac"
# Red and blue mean nothing else.
_FIT_COLOUR = "#00664b"
_CARRIER_COLOUR = "#e69f00"
_PLAIN_SCORES = 20  # larger ones get a log scale


def profiles(
    ax: Any,
    *,
    values: np.ndarray,
    means: np.ndarray,
    bounds: np.ndarray,
    names: list[Any],
    cuts: np.ndarray,
    carriers: np.ndarray,
) -> None:
    """One channel is drawn in its own units. Several are stacked, each scaled to its band.

    Far outliers, which would flatten the rest, are drawn at the edge. A dot marks each carrier.
    """
    rows = np.arange(0, len(values), len(values) // _MOST_POINTS + 1)
    stacked = len(names) > 1
    for c in range(len(names)):
        points = values[rows, c]
        levels = means[:, c]
        low, high = _profile_range(points, levels)
        if stacked:
            points = _in_band(points, low=low, high=high).clip(-0.5, 0.5) - c
            levels = _in_band(levels, low=low, high=high) - c
        else:
            far = _mark_far_points(ax, rows, points, low=low, high=high)
            points = np.where(far, np.nan, points)
        ax.plot(rows, points, ".", color="0.65", markersize=2, rasterized=True)
        ax.stairs(levels, bounds - 0.5, baseline=None, linewidth=1.6, zorder=3, color=_FIT_COLOUR)
        if stacked:
            carried = np.searchsorted(bounds, cuts[carriers[:, c]])
            heights = (levels[carried - 1] + levels[carried]) / 2
            ax.plot(bounds[carried] - 0.5, heights, "o", color=_CARRIER_COLOUR, ms=3.5, zorder=4)
    _mark_change_points(ax, cuts)
    if stacked:
        label_channels(ax, names, direction=-1)
        ax.set_ylim(0.4 - len(names), 0.6)
    elif names and isinstance(names[0], str):
        ax.set_ylabel(names[0])


def _bulk(values: np.ndarray, *, default: tuple[float, float]) -> tuple[float, float]:
    """The range of all but the most extreme values."""
    known = values[~np.isnan(values)]
    if len(known) == 0:
        return default
    low, high = np.percentile(known, _BULK_PERCENTILES)
    return low, high


def _profile_range(points: np.ndarray, levels: np.ndarray) -> tuple[float, float]:
    low, high = _bulk(points, default=(0, 0))
    return np.nanmin(levels, initial=low), np.nanmax(levels, initial=high)


def _in_band(values: np.ndarray, *, low: float, high: float) -> np.ndarray:
    return _BAND_FILL * (values - (low + high) / 2) / ((high - low) or 1)


def _mark_far_points(
    ax: Any, rows: np.ndarray, points: np.ndarray, *, low: float, high: float
) -> np.ndarray:
    """Draw them as arrowheads at the edge, and return which they are."""
    margin = _MARGIN * (high - low) or np.inf
    below = points < low - margin
    above = points > high + margin
    _mark_edge(ax, rows[below], height=low - margin, marker="v")
    _mark_edge(ax, rows[above], height=high + margin, marker="^")
    return below | above


def _mark_edge(ax: Any, rows: np.ndarray, *, height: float, marker: str) -> None:
    if len(rows):
        ax.plot(rows, np.full(len(rows), height), marker, color="0.4", markersize=4)


def _mark_change_points(ax: Any, cuts: np.ndarray) -> None:
    ax.vlines(
        cuts - 0.5,
        ymin=0,
        ymax=1,
        transform=ax.get_xaxis_transform(),
        colors="0.3",
        linestyles=":",
        linewidths=0.6,
    )


def heat_map(ax: Any, *, means: np.ndarray, bounds: np.ndarray, names: list[Any]) -> None:
    if not means.size:
        return
    bands = np.arange(len(names) + 1) - 0.5
    mesh = ax.pcolormesh(bounds - 0.5, bands, means.T, rasterized=True, **_colour_scale(means))
    label_channels(ax, names, direction=1)
    ax.set(ylim=(len(names) - 0.5, -0.5), facecolor="0.8")
    ax.figure.colorbar(mesh, ax=ax, label="segment mean", pad=0.01, extend="both")


def mark_carriers(ax: Any, cuts: np.ndarray, carriers: np.ndarray) -> None:
    """On a heat map, a black edge where a channel changes."""
    which, channels = np.nonzero(carriers)
    ax.vlines(cuts[which] - 0.5, channels - 0.5, channels + 0.5, colors="k", linewidths=0.6)


def evidence(ax: Any, cuts: np.ndarray, scores: np.ndarray) -> None:
    ax.vlines(cuts - 0.5, 0, scores, colors="0.3", linewidths=0.8)
    ax.plot(cuts - 0.5, scores, "ko", markersize=3)
    ax.axhline(1, color="0.5", linestyle="--", linewidth=0.8)
    if scores.max(initial=0) > _PLAIN_SCORES:
        ax.set_yscale("symlog", linthresh=1, linscale=0.5)
    ax.set_ylim(0, 1.5 * scores.max(initial=1))
    ax.set_ylabel("score (1 is marginal)")


def _colour_scale(means: np.ndarray) -> dict[str, Any]:
    """Centred on 0 if the means have both signs."""
    low, high = _bulk(means, default=(0, 1))
    if low < 0 < high:
        reach = max(-low, high)
        return {"cmap": "RdBu_r", "vmin": -reach, "vmax": reach}
    return {"cmap": "viridis", "vmin": low, "vmax": high}


def scores(ax: Any, *, gains: np.ndarray, losses: np.ndarray, bounds: np.ndarray) -> None:
    ax.stairs(np.nan_to_num(gains), bounds - 0.5, fill=True, color=_GAIN_COLOUR, label="gain")
    ax.stairs(np.nan_to_num(losses), bounds - 0.5, fill=True, color=_LOSS_COLOUR, label="loss")
    ax.set_ylabel("mean gain and loss")
    ax.legend(loc="lower right", bbox_to_anchor=(1, 1), ncols=2, frameon=False, borderaxespad=0)


def selection(ax: Any, curves: list[Curve]) -> None:
    for i, curve in enumerate(curves):
        errors = curve.errors / (curve.errors.max() or 1)
        style = _CURVE_STYLES[i // _CURVE_COLOURS % len(_CURVE_STYLES)]
        (line,) = ax.plot(curve.sizes, errors, style, linewidth=1, markersize=3, label=curve.label)
        chosen_error = np.interp(curve.chosen, curve.sizes, errors)
        ax.plot(curve.chosen, chosen_error, "o", color=line.get_color())
    ax.set(xlabel="change-points (the chosen number is marked)", ylabel="relative squared error")
    ax.xaxis.get_major_locator().set_params(integer=True)
    if len(curves) > 1:
        columns = 1 + len(curves) // _LEGEND_ROWS
        ax.legend(loc="upper left", bbox_to_anchor=(1, 1), ncols=columns, fontsize=FONT_SIZE)
