"""Segment a CSV or TSV of copy-number profiles, and save a segment table and a genome plot.

The table has a header, a row per probe, a chromosome column and a column of log ratios per sample.
CNVkit's .cnr files work as they are.
"""

import argparse
import sys
from collections.abc import Sequence
from pathlib import Path

import pandas
from matplotlib.figure import Figure
from profile_table import Profiles, TableError, read_profiles

import torchgfl

MOST_STACKED = 16  # more profiles than this are easier to read as a heat map


def segment_table(result: torchgfl.Segmentation, table: Profiles) -> pandas.DataFrame:
    """A row per segment, placed by the table's own coordinates and not by row numbers."""
    starts, stops = map(pandas.Index, zip(*result.segments, strict=True))
    about, columns = table.about, {}
    first, last = (about.iloc[rows].reset_index(drop=True) for rows in (starts, stops - 1))
    if "chromosome" in about:
        columns["chromosome"] = first["chromosome"]
    if "position" in about:
        columns.update(start=first["position"], end=last.get("end", last["position"]))
    if "probe" in about:
        columns.update(first_probe=first["probe"], last_probe=last["probe"])
    scores = {"gain": result.gains.round(6), "loss": result.losses.round(6)}
    frame = pandas.DataFrame({**columns, "probes": stops - starts, **scores})
    return frame.join(result.means.round(6).add_prefix("mean_"))


def genome_plot(result: torchgfl.Segmentation, count: int, title: str) -> Figure:
    """The profiles, over their gains and losses if there are several."""
    heights = [4.0] if count == 1 else [min(2.5 + 0.25 * count, 8), 2.2]
    figure = Figure(figsize=(13, sum(heights)), layout="constrained")
    axes = figure.subplots(len(heights), squeeze=False, height_ratios=heights)[:, 0]
    result.plot("profiles" if count <= MOST_STACKED else "heatmap", ax=axes[0])
    axes[0].set_title(title, parse_math=False)
    if count > 1:
        result.plot("scores", ax=axes[1])
    return figure


def summarise(result: torchgfl.Segmentation, table: Profiles) -> None:
    for role, names in table.columns.items():
        if names:
            # A column that was left out is always named, since it may be a lost profile.
            brief = len(names) > 8 and role == "profiles"
            shown = [*names[:3], "...", *names[-3:]] if brief else names
            print(f"{role + ':':12}{', '.join(shown)}")
    for note in table.notes:
        print(note)
    (rows, count), missing = table.values.shape, table.values.isna().sum().sum()
    print(f"Probes: {rows}. Profiles: {count}. Missing values: {missing}.")
    print(f"Segments: {len(result.segments)}. Breakpoints: {len(result.change_points)}.")


def main(argv: Sequence[str] | None = None) -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    add = parser.add_argument
    add("table", type=Path, metavar="TABLE")
    add("--output", type=Path, default=Path("output"), metavar="DIR", help="default: output")
    for role in ("chromosome", "position", "weight"):
        add(f"--{role}", metavar="COLUMN", help=f"the {role} column, or none (default: by name)")
    add("--profiles", nargs="+", default=[], metavar="COLUMN", help="segment only these")
    add("--ignore", nargs="+", default=[], metavar="COLUMN", help="leave these out")
    add("--encoding", help="such as cp1252 (default: UTF-8 or UTF-16)")
    options = vars(parser.parse_args(argv))
    path, output = options.pop("table"), options.pop("output")
    segments, picture = output / f"{path.stem}_segments.csv", output / f"{path.stem}_genome.png"
    try:
        table = read_profiles(path, **options)
        output.mkdir(parents=True, exist_ok=True)
        result = torchgfl.segment(
            table.values,
            groups=table.about.get("chromosome"),
            sample_weights=table.about.get("weight"),
        )
        summarise(result, table)
        segment_table(result, table).to_csv(segments, index=False)
        genome_plot(result, table.values.shape[1], path.name).savefig(picture, dpi=130)
    except TableError as error:
        sys.exit(f"{path}: {error}")
    except OSError as error:
        sys.exit(f"{error.filename or output}: {error.strerror}")
    print(f"Saved {segments} and {picture}")


if __name__ == "__main__":
    sys.stdout.reconfigure(errors="backslashreplace")  # a console may lack a column name's letters
    main()
