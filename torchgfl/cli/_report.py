"""Segments a table that has been read, prints a summary, and saves the results."""

import csv
import importlib.util
import warnings
from pathlib import Path

from ..segmentation import Segmentation, segment
from ._reader import Profiles
from ._reader.text import PACKED_SUFFIXES
from ._tables import has_bases, safe_for_spreadsheets, seg_table, segment_table

_MOST_LISTED = 8  # profiles
_DOTS_AN_INCH = 130


def segment_profiles(table: Profiles) -> Segmentation:
    """Warnings become notes of the table."""
    times = table.about.get("time")
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always", UserWarning)
        result = segment(
            table.values,
            groups=table.about.get("chromosome"),
            sample_weights=table.about.get("weight"),
            times=None if times is None else times.rename(table.columns["time"][0]),
        )
    table.notes += [f"Warning: {str(w.message).removeprefix('torchgfl: ')}" for w in caught]
    return result


def summarise(result: Segmentation, table: Profiles) -> None:
    for role, names in table.columns.items():
        if names:
            # A column that was left out is always named, since it may be a lost profile.
            brief = len(names) > _MOST_LISTED and role == "profiles"
            shown = [*names[:3], "...", *names[-3:]] if brief else names
            print(f"{role + ':':12}{', '.join(shown)}")
    for note in table.notes:
        print(note)
    rows, count = table.values.shape
    missing = table.values.isna().sum().sum()
    if "time" in table.about:
        times = table.about["time"].agg(["min", "max"]).astype(str)
        print(f"Rows: {rows}, from {times['min']} to {times['max']}.", end=" ")
        print(f"Series: {count}. Missing values: {missing}.")
    else:
        print(f"Probes: {rows}. Profiles: {count}. Missing values: {missing}.")
    print(f"Segments: {len(result.segments)}. Breakpoints: {len(result.change_points)}.")


def save(result: Segmentation, table: Profiles, *, source: Path, folder: Path) -> None:
    stem = (source.with_suffix("") if source.suffix.lower() in PACKED_SUFFIXES else source).stem
    dated = "time" in table.about
    saved = [folder / f"{stem}_segments.csv"]
    safe_for_spreadsheets(segment_table(result, table)).to_csv(saved[-1], index=False)
    if has_bases(table):
        saved.append(folder / f"{stem}_segments.seg")
        seg = seg_table(result, table, sample=stem)
        seg.to_csv(saved[-1], sep="\t", index=False, quoting=csv.QUOTE_NONE, quotechar=None)
    elif not dated:
        print("No SEG file: IGV needs a chromosome and a position in bases, kb or Mb for each row.")
    if importlib.util.find_spec("matplotlib") is None:
        print("No picture: it needs matplotlib. Install it with `pip install matplotlib`.")
    else:
        from ._picture import draw

        saved.append(folder / f"{stem}_{'series' if dated else 'genome'}.png")
        figure = draw(result, count=table.values.shape[1], title=source.name, dated=dated)
        figure.savefig(saved[-1], dpi=_DOTS_AN_INCH)
    print(f"Saved {' and '.join(map(str, saved))}")
