"""`torchgfl segment`: the options, and the messages for what goes wrong."""

import argparse
import io
import sys
from pathlib import Path
from typing import Any

from .._utils.extras import require

DESCRIPTION = (
    "Segment a CSV or TSV, which may be gzipped. It has a header, a column per profile or series, "
    "and either a chromosome column or a column of dates. CNVkit's .cnr files work as they are. "
    "Saves a table of segments, a picture and, for a genome with positions, a SEG file for IGV."
)


def add_command(commands: Any) -> None:
    summary = "segment a table of copy-number profiles or dated series"
    add_options(commands.add_parser("segment", help=summary, description=DESCRIPTION))


def add_options(parser: argparse.ArgumentParser) -> None:
    add = parser.add_argument
    add("table", type=Path, metavar="TABLE")
    add("--output", type=Path, default=Path("output"), metavar="DIR", help="default: output")
    for role in ("chromosome", "position", "weight", "time"):
        add(f"--{role}", metavar="COLUMN", help=f"the {role} column, or none (default: by name)")
    add("--profiles", nargs="+", default=[], metavar="COLUMN", help="segment only these")
    add("--ignore", nargs="+", default=[], metavar="COLUMN", help="leave these out")
    add("--encoding", help="such as cp1252 (default: UTF-8 or UTF-16)")
    add("--date-format", metavar="FORMAT", help="such as %%d/%%m/%%Y, where the dates leave doubt")
    parser.set_defaults(run=run)


def run(options: argparse.Namespace) -> int:
    try:
        require("pandas", "cli")
    except ImportError as error:
        sys.exit(f"torchgfl segment: {error}")
    from ._reader import TableError, read_profiles
    from ._report import save, segment_profiles, summarise

    if isinstance(sys.stdout, io.TextIOWrapper):  # a console may lack a column name's letters
        sys.stdout.reconfigure(errors="backslashreplace")
    try:
        table = read_profiles(
            options.table,
            chromosome=options.chromosome,
            position=options.position,
            weight=options.weight,
            time=options.time,
            profiles=options.profiles,
            ignore=options.ignore,
            encoding=options.encoding,
            date_format=options.date_format,
        )
        options.output.mkdir(parents=True, exist_ok=True)
        result = segment_profiles(table)
        summarise(result, table)
        save(result, table, source=options.table, folder=options.output)
    except (TableError, MemoryError) as error:
        sys.exit(f"{options.table}: {str(error) or 'it does not fit in memory'}")
    except OSError as error:
        sys.exit(f"{error.filename or options.output}: {error.strerror}")
    return 0
