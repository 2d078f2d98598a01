"""Puts the rows in the order of the genome, or of time."""

import numpy as np
import pandas

from .columns import refuse
from .text import TableError

_MOST_REPEATS = 1 / 3  # of the rows: a few probes do share a position


def row_order(about: pandas.DataFrame) -> tuple[pandas.Index, list[str]]:
    """The line numbers in order, and what the user should know about it."""
    names = about.get("chromosome", pandas.Series("", about.index))
    # Numbers first, then X and Y, then the rest.
    ordered = sorted(
        set(names), key=lambda c: (int(c) if c.isdecimal() else np.inf, c not in ("X", "Y"), c)
    )
    keys = pandas.DataFrame({"rank": names.map({c: i for i, c in enumerate(ordered)})})
    role = "time" if "time" in about else "position"
    if role not in about:
        starts = names[names != names.shift()]
        why = "comes back after other chromosomes: sort the rows, or give --position"
        refuse(starts, starts.duplicated(), why)
        note = "No positions, so each chromosome's rows are taken in the order of the file."
        return keys.sort_values("rank", kind="stable").index, [note]
    keys["place"] = about[role].rank(method="dense")
    repeats = keys.duplicated()
    if repeats.mean() > _MOST_REPEATS:
        cure = "keep the order of the file with --position none"
        if role == "time":
            cure = "name the column of samples with --chromosome, and that of times with --time"
        raise TableError(
            f"{repeats.sum()} rows repeat a {role}, from line {repeats.idxmax()} on: give each "
            f"sample its own column, or {cure}"
        )
    notes = []
    back = keys.groupby("rank")["place"].diff() < 0
    if back.any():
        notes.append(
            f"Sorted by {role}. Rows out of order: {back.sum()}, from line {back.idxmax()} on."
        )
    if role == "time" and repeats.any():
        notes.append(f"Rows that repeat a time: {repeats.sum()}, from line {repeats.idxmax()} on.")
    return keys.sort_values(["rank", "place"]).index, notes
