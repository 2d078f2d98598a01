"""Tells a trial point outside the loss's domain from a bug in the loss."""

import re
import traceback

import numpy as np
import torch

from ._vectors import Evaluate, Point, Vector, mix

# What checks of a value raise. Any other kind of exception is a bug, wherever it happens.
_VALUE_CHECKS = (ValueError, ArithmeticError, AssertionError, RuntimeError)
_NEVER_THE_DOMAIN = (torch.OutOfMemoryError, NotImplementedError, RecursionError)
# torch raises a plain RuntimeError for these too.
_TORCH_FAULTS = re.compile(
    r"memory|alloc|size|shape|dimension|dtype|scalar type|device|cuda|graph|in-?place",
    re.IGNORECASE,
)
_TORCH_DOMAINS = re.compile(r"between 0 and 1")  # binary_cross_entropy


class Domain:
    """Evaluates a loss, and gives NaN for the problems that it refuses.

    Args:
        evaluate: The loss and its gradient.
        inside: A point that the loss takes.
        shape: Of the problems.
    """

    def __init__(self, evaluate: Evaluate, inside: Vector, shape: tuple[int, ...]) -> None:
        self._evaluate = evaluate
        self._inside = inside
        self._shape = shape
        self._confirmed: set[tuple[str, int | None]] = set()  # lines known to raise by value
        self.error: Exception | None = None  # the latest refusal

    def __call__(self, x: Vector) -> Point:
        point = self._attempt(x)
        if point is not None:
            return point
        outside = self._culprits(x, np.ones(self._shape, bool))
        if not outside.all():
            point = self._attempt(mix(outside, self._inside, x))
        if point is None:
            return Point(x, np.full(self._shape, np.nan), [torch.zeros_like(u) for u in x])
        return Point(x, np.where(outside, np.nan, point.value), point.gradient)

    def _attempt(self, x: Vector) -> Point | None:
        try:
            return self._evaluate(x)
        except _VALUE_CHECKS as error:
            if not _may_be_the_domain(error) or not self._depends_on_x(error, x):
                raise
            self.error = error
            return None

    def _depends_on_x(self, error: Exception, x: Vector) -> bool:
        """A refusal of a point happens there every time, and never at a point inside."""
        last = traceback.extract_tb(error.__traceback__)[-1]
        line = (last.filename, last.lineno)
        if line not in self._confirmed:
            if self._raises(self._inside) or not self._raises(x):
                return False
            self._confirmed.add(line)
        return True

    def _raises(self, x: Vector) -> bool:
        try:
            self._evaluate(x)
        except _VALUE_CHECKS:
            return True
        return False

    def _culprits(self, x: Vector, suspects: np.ndarray) -> np.ndarray:
        """Which of the suspects make the loss raise, found by halving, so the rest can go on."""
        if suspects.sum() == 1:
            return suspects
        first = suspects & (suspects.cumsum().reshape(self._shape) <= suspects.sum() // 2)
        found = np.zeros(self._shape, bool)
        for half in (first, suspects & ~first):
            if self._attempt(mix(half, x, self._inside)) is None:
                found |= self._culprits(x, half)
        if found.any():
            return found
        return suspects

    def raise_if_unexplained(self) -> None:
        """A run that is stuck against an error of no known kind may have met a bug after all."""
        if self.error is not None and not _is_a_known_refusal(self.error):
            raise self.error


def _is_a_known_refusal(error: Exception) -> bool:
    if isinstance(error, (ValueError, torch.linalg.LinAlgError)):
        return True
    return _TORCH_DOMAINS.search(str(error)) is not None


def _may_be_the_domain(error: Exception) -> bool:
    if isinstance(error, _NEVER_THE_DOMAIN):
        return False
    if isinstance(error, RuntimeError) and not _is_a_known_refusal(error):
        return _TORCH_FAULTS.search(str(error)) is None
    return True
