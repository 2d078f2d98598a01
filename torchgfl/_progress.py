"""Progress bars."""

from typing import Any

_PATIENCE = 2.0  # seconds


def progress_bar(show: bool | None, name: str, total: int | None = None) -> Any:
    """A tqdm bar. With `show=None` it appears only once the work has taken a while."""
    from tqdm import tqdm  # importing it takes as long as a typical solve

    delay = _PATIENCE if show is None else 0
    return tqdm(desc=name, total=total, disable=show is False, delay=delay, leave=bool(show))
