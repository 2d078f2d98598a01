"""Segment 57 bladder tumours (Stransky et al. 2006) jointly, and score their gains and losses."""

from pathlib import Path

import matplotlib.pyplot as plt
import pandas
from common import make_parser, print_table, save

import torchgfl

RULES = {
    "kink": {"select": "kink", "method": "lars", "standardize": False},  # the paper's procedure
    "default": {},
}


def main() -> None:
    parser = make_parser(__doc__)
    parser.add_argument("table", type=Path, help="bladder.csv: clone, chromosome, then the tumours")
    args = parser.parse_args()
    if not args.table.is_file():
        parser.error(f"{args.table} is not a file")
    table = pandas.read_csv(args.table).drop(columns="clone", errors="ignore")
    if "chromosome" not in table:
        parser.error(f"{args.table} has no column named chromosome")
    if args.quick:  # two chromosomes with large changes: 8 and 9
        table = table[table["chromosome"].isin(table["chromosome"].unique()[7:9])]
    results = {
        name: torchgfl.segment(table, groups="chromosome", **options)
        for name, options in RULES.items()
    }

    y, chromosomes = table.drop(columns="chromosome"), table["chromosome"]
    print(f"{len(y)} probes, {y.shape[1]} tumours, {chromosomes.nunique()} chromosomes\n")
    within = ((y - y.groupby(chromosomes).transform("mean")) ** 2).sum().sum()
    rows = []
    for name, result in results.items():
        explained = 1 - ((y - result.fitted) ** 2).sum().sum() / within
        # Gains and losses have opposite signs, so their sum says which of them prevails.
        frame = result.to_frame()
        net = (frame["gain"] + frame["loss"]).repeat(frame["stop"] - frame["start"])
        order = net.groupby(chromosomes.to_numpy()).mean().sort_values()
        gained, lost = order[order > 0].index[::-1][:3], order[order < 0].index[:3]
        names = (", ".join(map(str, index)) or "-" for index in (gained, lost))
        rows.append([name, len(result.change_points), explained, *names])
    print_table(["rule", "change-points", "variance explained", "most gained", "most lost"], rows)

    figure, axes = plt.subplots(4, 1, figsize=(12, 11), layout="constrained")
    results["kink"].plot("profiles", channels=[y.var().idxmax()], ax=axes[0])
    axes[0].set(title="kink: the most variable tumour and its fit")
    results["kink"].plot("heatmap", ax=axes[1])
    axes[1].set(title="kink: the fits of all tumours", ylabel="tumour", yticks=[])
    axes[3].sharey(axes[2])
    for ax, (name, result) in zip(axes[2:], results.items(), strict=True):
        result.plot("scores", ax=ax).set(title=f"{name}: {len(result.change_points)} change-points")
    axes[-1].set(xlabel="chromosome")
    save(figure, args.output, "bladder")


if __name__ == "__main__":
    main()
