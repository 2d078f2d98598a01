"""Change-point detection."""

from ._paths import LarsPath, Path, first_change_points, lars, path
from ._result import Segmentation
from ._segment import segment

__all__ = ["LarsPath", "Path", "Segmentation", "first_change_points", "lars", "path", "segment"]
