"""The errors for a bad value inside a tensor of weights, sample weights or lengths."""

from torch import Tensor

from .status import BAD_LENGTHS, BAD_WEIGHTS


def bad_value_error(
    status: int,
    item: int,
    *,
    n: int,
    weights: Tensor | None,
    masses: Tensor | None,
    lengths: Tensor | None,
) -> ValueError:
    """Name the value that gave an item its status."""
    if status == BAD_LENGTHS:
        assert lengths is not None
        length = lengths[item].item()
        return ValueError(f"lengths must be from 0 to {n}, got {length} for item {item}")
    if status == BAD_WEIGHTS:
        assert weights is not None
        rule = "weights must be >= 0"
        row = weights[item]
        good = row >= 0
    else:
        assert masses is not None
        rule = "sample_weights must be positive and finite"
        row = masses[item]
        good = (row > 0) & row.isfinite()
    i = int(good.byte().argmin())
    return ValueError(f"{rule}, got {row[i].item()} at index {i} of item {item}")
