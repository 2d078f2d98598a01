"""What the package writes to stderr: progress bars, and notices."""

import os
import sys
from collections.abc import Callable
from contextlib import suppress
from typing import Any

_PATIENCE = 2.0  # seconds

announced: set[str] = set()


def progress_bar(name: str, *, show: bool | None, total: int | None = None) -> Any:
    """A tqdm bar. With `show=None` it appears only once the work has taken a while."""
    from tqdm import tqdm  # importing it takes as long as a typical solve

    delay = _PATIENCE if show is None else 0
    return tqdm(desc=name, total=total, disable=show is False, delay=delay, leave=bool(show))


def announce_once(topic: str, message: Callable[[], str]) -> None:
    """Write one line about a topic, the first time that it comes up in this process."""
    if topic in announced or os.environ.get("TORCHGFL_QUIET", "") not in ("", "0"):
        return
    announced.add(topic)
    with suppress(AttributeError, OSError, ValueError):  # stderr may be absent, full or closed
        sys.stderr.write(f"torchgfl: {message()} TORCHGFL_QUIET=1 hides this line.\n")
        sys.stderr.flush()
