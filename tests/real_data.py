"""The scores of `segment` on the real data sets. Run it to print them."""

import json
import os
from pathlib import Path

import numpy as np
import pandas

import torchgfl

TCPD_UNIVARIATE = ["bank", "businv", "co2_canada", "homeruns", "nile", "well_log"]


def matches(truth, found, margin):
    """How many of `truth` have a partner in `found`, each of which is used once."""
    left, hits = set(found), 0
    for position in sorted(truth):
        near = [c for c in left if abs(c - position) <= margin]
        if near:
            left.remove(min(near, key=lambda c: (abs(c - position), c)))
            hits += 1
    return hits


def f1(marks, found):
    """The F1 score of van den Burg & Williams (2020), against several people's marks."""
    marks, found = [{0, *one} for one in marks], {0, *found}
    precision = matches(set().union(*marks), found, 5) / len(found)
    recall = np.mean([matches(one, found, 5) / len(one) for one in marks])
    return 2 * precision * recall / (precision + recall)


def tcpd_scores(locate, names=TCPD_UNIVARIATE):
    marks = json.loads(locate("tcpd/annotations.json").read_text())
    found = {name: torchgfl.segment(pandas.read_csv(locate(f"tcpd/{name}.csv"))) for name in names}
    return {
        name: (f1(marks[name].values(), found[name].change_points), len(found[name].change_points))
        for name in names
    }


def coriell_score(locate):
    """Known breakpoints inside chromosomes, those found within 2 probes, and all reported."""
    table = pandas.read_csv(locate("coriell.csv")).drop(columns=["clone", "position"])
    known = pandas.read_csv(locate("coriell_aberrations.csv"))
    borders = {0, len(table), *np.flatnonzero(table.chromosome.diff().ne(0))}
    truth = {*known.row_start, *known.row_stop} - borders
    found = torchgfl.segment(table, groups="chromosome").change_points
    return len(truth), matches(truth, found, 2), len(found)


if __name__ == "__main__":
    locate = Path(os.environ["TORCHGFL_DATA"]).joinpath
    print(
        "Coriell: of {} known breakpoints {} found, with {} reported".format(*coriell_score(locate))
    )
    scores = tcpd_scores(locate, [*TCPD_UNIVARIATE, "run_log"])
    print(
        *(f"{name}: F1 {score:.2f} with {count}" for name, (score, count) in scores.items()),
        sep="; ",
    )
    print(
        f"mean F1 of the univariate series: {np.mean([scores[n][0] for n in TCPD_UNIVARIATE]):.3f}"
    )
