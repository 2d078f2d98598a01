"""`torchgfl segment`, as a script: the same options, and the same files."""

import argparse
from collections.abc import Sequence

from matplotlib.figure import Figure

import torchgfl
from torchgfl.cli import _picture, _segment
from torchgfl.cli._report import summarise
from torchgfl.cli._tables import segment_table

__all__ = ["genome_plot", "main", "segment_table", "summarise"]


def genome_plot(result: torchgfl.Segmentation, count: int, title: str) -> Figure:
    """The profiles, over their gains and losses if there are several."""
    return _picture.draw(result, count=count, title=title, dated=False)


def main(argv: Sequence[str] | None = None) -> None:
    parser = argparse.ArgumentParser(description=_segment.DESCRIPTION)
    _segment.add_options(parser)
    _segment.run(parser.parse_args(argv))


if __name__ == "__main__":
    main()
