"""The problem, the registered operators and their derivative rules."""

from . import derivatives  # noqa: F401 (importing it registers the rules)
