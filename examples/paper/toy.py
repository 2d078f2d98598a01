"""The first five change-points of three profiles, taken one at a time and all together."""

import matplotlib.pyplot as plt
import torch
from common import make_parser, print_table, save

import torchgfl

N, TRUTH = 500, [38, 139, 268, 320, 397]
# The paper gives no levels or noise. As it describes, profile 2 hardly shows the first two jumps.
LEVELS = [
    [0.0, 1.5, -0.5, 1.0, -0.5, 0.5],
    [0.0, 0.1, 0.0, -1.5, 0.5, -1.0],
    [1.0, -1.0, 0.5, -0.5, 0.5, -0.5],
]
NOISE, MARGIN = 0.3, 2


def share_found(draws: list[list[int]]) -> float:
    """The share of true change-points that have a detection within the margin."""
    hits = [any(abs(c - true) <= MARGIN for c in cuts) for cuts in draws for true in TRUTH]
    return sum(hits) / len(hits)


def main() -> None:
    args = make_parser(__doc__).parse_args()
    draws, k = 20 if args.quick else 200, len(TRUTH)
    torch.manual_seed(0)
    clean = torch.tensor(LEVELS).T.repeat_interleave(torch.tensor([0, *TRUTH, N]).diff(), dim=0)
    y = torch.stack([clean + NOISE * torch.randn_like(clean) for _ in range(draws)])
    alone = [torchgfl.first_change_points(y[..., [c]], k) for c in range(3)]
    joint = torchgfl.first_change_points(y, k)

    # Like the paper, the picture shows a success. The table says how typical that is.
    shown = joint.index(TRUTH) if TRUTH in joint else 0
    results = {f"profile {c + 1} alone": alone[c] for c in range(3)} | {"joint": joint}
    print(f"True change-points: {TRUTH}. Shares are over {draws} draws.\n")
    print_table(
        ["fit", "in the picture", f"share found within {MARGIN}", "share of draws all exact"],
        [
            [name, found[shown], share_found(found), found.count(TRUTH) / draws]
            for name, found in results.items()
        ],
    )

    figure, axes = plt.subplots(3, 2, figsize=(11, 6), sharex=True, layout="constrained")
    for c, row in enumerate(axes):
        for ax, cuts in zip(row, (alone[c][shown], joint[shown]), strict=True):
            ax.plot(y[shown, :, c], ".", color="0.7", markersize=2)
            ax.plot(clean[:, c], "k", drawstyle="steps-mid", linewidth=1)
            for cut in cuts:
                ax.axvline(cut - 0.5, color="C3", linestyle="--")
        row[0].set(ylabel=f"profile {c + 1}")
    for column, title in zip(axes.T, ("Each profile alone", "Jointly"), strict=True):
        column[0].set(title=f"{title}: truth (black) and detections (red)")
        column[-1].set(xlabel="position")
    save(figure, args.output, "toy")


if __name__ == "__main__":
    main()
