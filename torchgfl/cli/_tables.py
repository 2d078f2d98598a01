"""The tables that `torchgfl segment` writes: a CSV of segments, and a SEG file for IGV."""

import re

import numpy as np
import pandas

from ..segmentation import Segmentation
from ._reader import Profiles

_DECIMALS = 6  # of log ratios
_DIGITS = 10  # of a series, whose unit may be any
_SMALL = 1e-3  # a column of smaller values holds no log ratios
_FORMULA_STARTS = ("=", "+", "-", "@", "\t", "\r")
_BASES = {"kb": 1_000, "mb": 1_000_000}
_PLAIN_CHROMOSOME = r"\d+|[A-Z]{1,2}"


def _ends(result: Segmentation, table: Profiles) -> tuple[pandas.DataFrame, pandas.DataFrame]:
    """What is known of each segment's first row, and of its last."""
    starts, stops = np.transpose(result.segments)
    first = table.about.iloc[starts].reset_index(drop=True)
    last = table.about.iloc[stops - 1].reset_index(drop=True)
    return first, last


def _to_digits(column: pandas.Series) -> pandas.Series:
    return column.map(lambda x: float(f"{x:.{_DIGITS}g}"))


def _rounded(column: pandas.Series) -> pandas.Series:
    return _to_digits(column) if column.abs().max() < _SMALL else column.round(_DECIMALS)


def segment_table(result: Segmentation, table: Profiles) -> pandas.DataFrame:
    """A row per segment, placed by the table's own coordinates and not by row numbers."""
    first, last = _ends(result, table)
    rows = np.diff(result.segments)[:, 0]
    columns = {}
    if "chromosome" in first:
        columns["chromosome"] = first["chromosome"]
    if "position" in first:
        columns.update(start=first["position"], end=last.get("end", last["position"]))
    if "probe" in first:
        columns.update(first_probe=first["probe"], last_probe=last["probe"])
    if "time" in first:
        columns.update(start=first["time"], end=last["time"], rows=rows)
        means = result.means.apply(_to_digits)
    else:
        columns["probes"] = rows
        columns.update(gain=_rounded(result.gains), loss=_rounded(result.losses))
        means = result.means.apply(_rounded)
    frame = pandas.DataFrame(columns).join(means.add_prefix("mean_"))
    scores, carriers = (column for _, column in result.to_frame().iloc[:, -2:].items())
    return frame.assign(score=scores.round(2), carriers=carriers.map("|".join))


def safe_for_spreadsheets(frame: pandas.DataFrame) -> pandas.DataFrame:
    """An apostrophe keeps a name that starts like a formula from being run as one."""

    def as_text(cell: object) -> object:
        if isinstance(cell, str) and cell.startswith(_FORMULA_STARTS):
            return "'" + cell
        return cell

    texts = [name for name in frame if frame[name].dtype.kind == "O"]
    return frame.assign(**{name: frame[name].map(as_text) for name in texts})


def seg_table(result: Segmentation, table: Profiles, *, sample: str) -> pandas.DataFrame:
    """A row per profile and segment with data. `sample` names CNVkit's one profile, log2."""
    first, last = _ends(result, table)
    plain = first["chromosome"].str.fullmatch(_PLAIN_CHROMOSOME)
    places = pandas.DataFrame(
        {
            "chrom": first["chromosome"].where(plain, first["contig"]),
            "loc.start": _in_bases(first, table, role="position"),
            "loc.end": _in_bases(last, table, role="end" if "end" in last else "position"),
        }
    )
    measured = table.values.notna().to_numpy()
    if "weight" in table.about:
        measured = measured & (table.about[["weight"]] > 0).to_numpy()
    counts = np.add.reduceat(measured.astype(np.int64), [start for start, _ in result.segments])
    parts = []
    for c, (name, means) in enumerate(result.means.items()):
        part = places.assign(**{"num.mark": counts[:, c], "seg.mean": _rounded(means)})
        if list(table.values) == ["log2"]:
            name = sample
        part.insert(0, "ID", re.sub(r"\s", " ", name))
        parts.append(part[counts[:, c] > 0])
    return pandas.concat(parts, ignore_index=True)


def _unit_of(table: Profiles, role: str) -> str | None:
    """By the column's name, as in `Position (kb)`."""
    unit = re.search(r"(?<![a-z])([km]b|cm)p?(?![a-z])", table.columns[role][0].lower())
    return unit[1] if unit else None


def has_bases(table: Profiles) -> bool:
    """Whether each row's place on a chromosome is known in bases, as IGV needs."""
    if "chromosome" not in table.about or "position" not in table.about:
        return False
    unit = _unit_of(table, "position")
    return unit in _BASES or (unit is None and bool((table.about["position"] % 1 == 0).all()))


def _in_bases(rows: pandas.DataFrame, table: Profiles, *, role: str) -> pandas.Series:
    """An end with no unit of its own has the position's, unless it lies far beyond that."""
    unit = _unit_of(table, role)
    if unit is None and rows[role].max() < _BASES["kb"] / 2 * rows["position"].max():
        unit = _unit_of(table, "position")
    return (rows[role] * _BASES.get(unit or "", 1)).round().astype("int64")
