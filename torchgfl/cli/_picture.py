"""The picture that `torchgfl segment` writes."""

from matplotlib.figure import Figure

from ..segmentation import Segmentation

_MOST_STACKED = 16  # more profiles than this are easier to read as a heat map
# Inches.
_WIDTH = 13
_LONE_HEIGHT = 4.0
_LEAST_HEIGHT = 2.5
_HEIGHT_A_PROFILE = 0.25
_MOST_HEIGHT = 8
_LOWER_HEIGHT = 2.2


def draw(result: Segmentation, *, count: int, title: str, dated: bool) -> Figure:
    """Series over their evidence, or profiles over their gains and losses if there are several."""
    heights = [_LONE_HEIGHT]
    if count > 1:
        heights = [min(_LEAST_HEIGHT + _HEIGHT_A_PROFILE * count, _MOST_HEIGHT)]
    if count > 1 or dated:
        heights.append(_LOWER_HEIGHT)
    figure = Figure(figsize=(_WIDTH, sum(heights)), layout="constrained")
    axes = figure.subplots(len(heights), squeeze=False, height_ratios=heights)[:, 0]
    result.plot("profiles" if count <= _MOST_STACKED else "heatmap", ax=axes[0])
    axes[0].set_title(title, parse_math=False)
    if len(axes) > 1:
        result.plot("evidence" if dated else "scores", ax=axes[1])
    return figure
