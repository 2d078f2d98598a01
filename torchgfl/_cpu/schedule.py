"""Runs the kernels over a batch: who gets which items, and how much workspace."""

from collections.abc import Callable
from typing import Any, NamedTuple

import torch

from .item import Batch, Matrices
from .solver import summarise_part, write_part
from .threads import Chunks, share
from .workspace import Space, capacity_for, make_space

_LARGE = 1 << 20  # values in one item, from which more threads help it


class Kernel(NamedTuple):
    """Entries that do a range of items, and return the first one that they could not."""

    general: Callable[..., int]  # it stops for want of room
    uses_blocks: bool
    shortcut: Callable[..., int] | None = None  # it needs no workspace, and leaves odd items


def run(kernel: Kernel, batch: Batch, job: Any, count: int, output: Matrices | None = None) -> None:
    """Share the items among threads, each with one workspace."""
    n, p, threads = batch.y.n, batch.y.p, torch.get_num_threads()

    def new_space() -> Space:  # most solutions have few segments, so it starts small
        capacity = capacity_for(n, p, max(n * p * batch.y.itemsize // 4, 1 << 22))
        return make_space(n, p, capacity, kernel.uses_blocks)

    def finish(first: int, last: int, space: Space) -> Space:
        while (first := kernel.general(batch, job, space, first, last)) < last:
            space = make_space(n, p, min(16 * space.capacity, n), kernel.uses_blocks)
        return space

    def work(chunks: Chunks) -> None:
        space = None
        for first, last in chunks:
            if kernel.shortcut is None:
                space = finish(first, last, space or new_space())
                continue
            while (first := kernel.shortcut(batch, job, first, last)) < last:
                space, first = finish(first, first + 1, space or new_space()), first + 1

    alone = count == 1 and threads > 1 and n * p >= _LARGE and not batch.lengths.size
    if output is None or kernel.shortcut is not None or not alone:
        share(work, count, count * n * p, threads)
        return
    # One thread iterates. All of them share the first read and the write.
    space = new_space()._replace(shared=True)

    def read(chunks: Chunks) -> None:
        own = make_space(n, p, 0, with_blocks=False)
        for first, last in chunks:
            summarise_part(batch, space, own, first, last)

    def write(chunks: Chunks) -> None:
        for first, last in chunks:
            write_part(space, output, first, last)

    if kernel.uses_blocks:
        share(read, -(-n >> space.shift), n * p, threads)
    if finish(0, 1, space) is space:  # a larger one is not shared, and has written everything
        share(write, n, n * p, threads)
