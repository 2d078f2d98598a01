"""Segment padded batches inside the training loop, and run a recurrent model over the segments.

The task is to label each position with the channel that rose most at the last change-point. That
may lie many positions back, but only a few segments.
"""

import lightning
import torch
from common import fit, save, set_up, with_cosine_decay
from matplotlib.figure import Figure
from torch import Tensor, nn
from torch.nn.utils.rnn import pack_padded_sequence, pad_packed_sequence, pad_sequence
from torch.utils.data import DataLoader

import torchgfl

CHANNELS = 4
JUMPS = 15  # more than any signal has: the model can merge segments, but not split them
MIN_GAIN = 6.0  # of squared error: about what noise alone can give
IGNORE = -100  # the label of padding, which cross_entropy leaves out

Batch = tuple[Tensor, Tensor, Tensor]  # signals, labels, lengths


def largest_rise(levels: Tensor) -> Tensor:
    """The channel that rises most into each row. The first row rises from 0."""
    return levels.diff(dim=-2, prepend=torch.zeros_like(levels[..., :1, :])).argmax(-1)


def draw(seed: int) -> tuple[Tensor, Tensor]:
    """A noisy signal of 150 to 600 positions, and a label for each."""
    n = 150 + 97 * seed % 451
    noisy, clean, _ = torchgfl.datasets.piecewise_constant(
        n, CHANNELS, n // 60, min_length=20, noise=0.7, seed=seed
    )
    levels, counts = clean.unique_consecutive(dim=0, return_counts=True)
    return noisy, largest_rise(levels).repeat_interleave(counts)


def collate(items: list[tuple[Tensor, Tensor]]) -> Batch:
    signals, labels = zip(*items, strict=True)
    return (
        # Any padding will do. NaN would show at once if it leaked into the loss.
        pad_sequence(signals, batch_first=True, padding_value=torch.nan),
        pad_sequence(labels, batch_first=True, padding_value=IGNORE),
        torch.tensor([len(signal) for signal in signals]),
    )


def shorten(y: Tensor, lengths: Tensor) -> tuple[Tensor, Tensor, Tensor]:
    """The jumps of each item, and the mean and size of each of its segments."""
    jumps = torchgfl.find_jumps(y, JUMPS, min_gain=MIN_GAIN, lengths=lengths)
    return jumps, *torchgfl.pool(y, jumps, size=JUMPS + 1, lengths=lengths)


class SegmentTagger(lightning.LightningModule):
    def __init__(self) -> None:
        super().__init__()
        self.rnn = nn.GRU(CHANNELS + 1, 48, batch_first=True, bidirectional=True)
        self.head = nn.Linear(2 * 48, CHANNELS)
        self.losses: list[float] = []

    def forward(self, y: Tensor, lengths: Tensor) -> Tensor:
        jumps, means, counts = shorten(y, lengths)
        # The size of a segment tells the model how far to trust its mean.
        rows = torch.cat([means, counts[..., None].log1p()], -1)
        # Packing keeps the padded segments, whose count is 0, out of the backward direction.
        sizes = (counts > 0).sum(1).cpu()
        packed = pack_padded_sequence(rows, sizes, batch_first=True, enforce_sorted=False)
        states, _ = pad_packed_sequence(self.rnn(packed)[0], batch_first=True)
        return torchgfl.unpool(self.head(states), jumps, lengths=lengths)

    def training_step(self, batch: Batch) -> Tensor:
        y, labels, lengths = batch
        loss = nn.functional.cross_entropy(self(y, lengths).mT, labels, ignore_index=IGNORE)
        self.losses.append(loss.item())
        return loss

    def configure_optimizers(self) -> dict:
        optimizer = torch.optim.Adam(self.parameters(), lr=0.02)
        return with_cosine_decay(optimizer, self.trainer.max_steps)


def plot(batch: Batch, fitted: Tensor, predicted: Tensor, losses: list[float]) -> Figure:
    y, labels, lengths = batch
    figure = Figure(figsize=(11, 6.5), layout="constrained")
    axes = figure.subplot_mosaic([[i, "loss"] for i in range(3)], width_ratios=(3, 1))
    for i, n in enumerate(lengths[:3].tolist()):
        for channel in range(CHANNELS):
            colour, offset = f"C{channel}", 5 * channel
            axes[i].plot(y[i, :n, channel] + offset, ".", color="0.75", markersize=2)
            axes[i].plot(fitted[i, :n, channel] + offset, color=colour, drawstyle="steps-mid")
            for row, bottom in ((labels[i], -6), (predicted[i], -9)):
                where = row[:n] == channel
                axes[i].bar(torch.arange(n)[where], 2, 1, bottom, color=colour, linewidth=0)
        axes[i].axvspan(n - 0.5, y.shape[1], color="0.93")
        axes[i].set(xlim=(0, y.shape[1]), ylim=(-10, 19))
        axes[i].set_yticks([-5, -8], ["truth", "model"])
    axes[0].set_title("Segment means, the channel that rose most, and the padding (grey)")
    axes[2].set_xlabel("position")
    axes["loss"].plot(losses, linewidth=0.7)
    axes["loss"].set(title="Training", xlabel="step", ylabel="cross-entropy")
    return figure


def main() -> None:
    options = set_up(__doc__)
    steps, train_size, test_size = (250, 2048, 128) if options.quick else (800, 8192, 512)
    y, labels, lengths = test = collate([draw(seed) for seed in range(test_size)])
    train = [draw(seed) for seed in range(test_size, test_size + train_size)]

    torch.manual_seed(0)
    model = SegmentTagger()
    fit(model, DataLoader(train, 32, shuffle=True, collate_fn=collate), steps)

    jumps, means, counts = shorten(y, lengths)
    with torch.no_grad():
        predicted = model(y, lengths).argmax(-1)
    # Without a model, every jump is taken for a true change-point.
    votes = nn.functional.one_hot(largest_rise(means), CHANNELS).float()
    rule = torchgfl.unpool(votes, jumps, lengths=lengths).argmax(-1)

    print(f"Mean size of {test_size} test signals")
    print(f"{'positions':22}{lengths.float().mean():.1f}")
    print(f"{'segments':22}{(counts > 0).sum(1).float().mean():.1f}")
    print("\nPositions labelled correctly, in percent")
    for name, guess in (("rule on the means", rule), ("GRU on the segments", predicted)):
        print(f"{name:22}{100 * (guess == labels)[labels != IGNORE].float().mean():.1f}")

    fitted = torchgfl.unpool(means, jumps, lengths=lengths)
    save(plot(test, fitted, predicted, model.losses), options.output / "segment_batches.png")


if __name__ == "__main__":
    main()
