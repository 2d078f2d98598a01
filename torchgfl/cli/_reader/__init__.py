"""Reads a table of profiles or of dated series, as people and spreadsheets save it.

Whatever could be read in two ways raises a `TableError` that names the cause and the cure.
"""

from .profiles import Profiles, read_profiles
from .text import TableError

__all__ = ["Profiles", "TableError", "read_profiles"]
