"""`find_jumps` on the CPU: the k change-points that leave the least squared error, or nearly."""

from .search import find_jumps, merged_candidates

__all__ = ["find_jumps", "merged_candidates"]
