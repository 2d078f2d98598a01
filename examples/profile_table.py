"""The table reader of `torchgfl segment`, for scripts that import it from here."""

from torchgfl.cli._reader import Profiles, TableError, read_profiles

__all__ = ["Profiles", "TableError", "read_profiles"]
