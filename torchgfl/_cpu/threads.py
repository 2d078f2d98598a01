"""A small thread pool for kernels that release the GIL.

numba's own `parallel=True` is avoided: it kills forked DataLoader workers, can reset torch's
thread count and can abort when called from several Python threads.
"""

import os
from collections.abc import Callable, Iterator
from concurrent.futures import ThreadPoolExecutor

# Waking a thread costs about as much as solving this many values.
_VALUES_PER_THREAD = 1 << 15
_CHUNKS_PER_THREAD = 8

Chunks = Iterator[tuple[int, int]]

_pool: ThreadPoolExecutor


def _new_pool() -> None:
    global _pool
    _pool = ThreadPoolExecutor(max_workers=256, thread_name_prefix="torchgfl")  # started on demand


_new_pool()
if hasattr(os, "register_at_fork"):
    os.register_at_fork(after_in_child=_new_pool)  # a child inherits the pool but not its threads


def share(work: Callable[[Chunks], None], count: int, values: int, threads: int) -> None:
    """Run `work` on up to `threads` threads, which draw chunks of range(count) as they go."""
    threads = min(threads, count, values // _VALUES_PER_THREAD)
    if threads <= 1:
        work(iter([(0, count)]))
        return
    size = -(-count // (threads * _CHUNKS_PER_THREAD))
    chunks = iter([(lo, min(lo + size, count)) for lo in range(0, count, size)])
    try:
        helpers = [_pool.submit(work, chunks) for _ in range(threads - 1)]
    except RuntimeError:  # the interpreter is shutting down
        helpers = []
    try:
        work(chunks)
    finally:  # helpers write into the caller's arrays, so they must end first
        for helper in helpers:
            if not helper.cancel():
                helper.result()
