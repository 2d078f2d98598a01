"""Labels for the axes of a plot, thinned out so that they do not collide."""

from typing import Any

import numpy as np

from ._groups import Group, are_labelled

FONT_SIZE = 7  # points

_POINTS_PER_INCH = 72
_LETTER_WIDTH = 0.64  # of the font size
_LABEL_GAP = 0.2  # of the font size
# Names of groups are turned upright if both of these are passed.
_MOST_LEVEL_NAMES = 10
_LONGEST_LEVEL_NAME = 2
_INDEX_TICKS = 7


def label_channels(ax: Any, names: list[Any], *, direction: int) -> None:
    """Channel c is drawn at the height `direction * c`."""
    _, height = _size(ax)
    stride = int(len(names) * FONT_SIZE / height) + 1
    ticks = direction * np.arange(0, len(names), stride)
    ax.set_yticks(ticks, map(str, names[::stride]), fontsize=FONT_SIZE, parse_math=False)


def label_positions(ax: Any, *, groups: list[Group], labels: Any, name: Any) -> None:
    """Name the groups along the x axis if there are any, or else use the data's own labels."""
    n = groups[-1].stop if groups else 1
    ax.set(xlim=(-0.5, n - 0.5), xlabel="position")
    if are_labelled(groups):
        borders = [group.start - 0.5 for group in groups[1:]]
        ax.vlines(borders, 0, 1, transform=ax.get_xaxis_transform(), colors="k", linewidths=0.5)
        _name_groups(ax, groups)
    elif labels is not None and len(labels):
        ticks = np.unique(np.linspace(0, n - 1, _INDEX_TICKS).astype(int))
        ax.set_xticks(ticks, _as_text(labels[ticks]), parse_math=False)
        ax.set_xlabel(name or "", parse_math=False)


def _as_text(labels: Any) -> Any:
    if not isinstance(labels, np.ndarray):
        if labels.dtype.kind != "f":
            return labels.to_flat_index().astype(str)
        labels = labels.to_numpy()
    if labels.dtype.kind == "M":
        return np.datetime_as_string(labels, unit="auto")
    if labels.dtype.kind == "f":
        return [f"{label:.10g}" for label in labels]
    return labels.astype(str)


def _name_groups(ax: Any, groups: list[Group]) -> None:
    names = [str(group.label) for group in groups]
    if len(names) > _MOST_LEVEL_NAMES and max(map(len, names)) > _LONGEST_LEVEL_NAME:
        rotation = 90
        name_widths = np.ones(len(names))
    else:
        rotation = 0
        name_widths = np.array([_LETTER_WIDTH * len(name) + _LABEL_GAP for name in names])
    width, _ = _size(ax)
    reach = name_widths * FONT_SIZE / 2 * groups[-1].stop / width  # in rows, to either side
    centres = np.array([(group.start + group.stop - 1) / 2 for group in groups])
    shown = _without_collisions(groups, centres=centres, reach=reach)
    ax.set_xticks(centres[shown], [names[i] for i in shown], fontsize=FONT_SIZE, rotation=rotation)
    ax.set_xlabel("")


def _without_collisions(
    groups: list[Group], *, centres: np.ndarray, reach: np.ndarray
) -> np.ndarray:
    """The numbers of the groups to name. Where names collide, long groups win."""
    shown = np.zeros(len(groups), bool)
    for i in np.argsort([group.start - group.stop for group in groups]):
        shown[i] = (np.abs(centres[shown] - centres[i]) >= reach[shown] + reach[i]).all()
    return np.flatnonzero(shown)


def _size(ax: Any) -> np.ndarray:
    """The width and height in points, before the layout adjusts them."""
    return ax.bbox.size * _POINTS_PER_INCH / ax.figure.dpi
