"""The `torchgfl` command."""

import argparse
from collections.abc import Sequence

from .. import __version__
from . import _compile, _segment

__all__ = ["main"]


def main(arguments: Sequence[str] | None = None) -> int:
    """Run a command, and return its exit status."""
    parser = argparse.ArgumentParser(prog="torchgfl", description="The weighted group fused Lasso.")
    parser.add_argument("--version", action="version", version=f"torchgfl {__version__}")
    commands = parser.add_subparsers(title="commands", metavar="COMMAND", required=True)
    _segment.add_command(commands)
    _compile.add_command(commands)
    options = parser.parse_args(arguments)
    return int(options.run(options))
