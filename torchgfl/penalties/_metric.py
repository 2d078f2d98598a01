"""The inner product in which a prox measures how far it moves."""

from functools import cached_property

from torch import Tensor


class Metric:
    """The matrix M. It gives row i of a signal the block `Q diag(masses_i) Q'`.

    With G = `whiten`, M is G'G. Tensors are float64, and broadcast to the signal in its own layout.

    Args:
        scales: A factor for each cell, or None for 1. With a rotation, one for each row.
        rotation: Q, `(..., p, p)`, or None for the identity.
        eigenvalues: A factor for each rotated channel. They go with a rotation.
        channel_dim: -1, or -2 for signals laid out as `(..., p, n)`.
    """

    def __init__(
        self,
        scales: Tensor | None = None,
        *,
        rotation: Tensor | None = None,
        eigenvalues: Tensor | None = None,
        channel_dim: int = -1,
    ) -> None:
        self.scales = scales
        self.rotation = rotation
        self.eigenvalues = eigenvalues
        self.channel_dim = channel_dim
        self.masses = scales if eigenvalues is None else self._scaled(eigenvalues)

    def _scaled(self, per_channel: Tensor) -> Tensor:
        if self.scales is None:
            return per_channel
        return self.scales * per_channel

    @cached_property
    def _roots(self) -> Tensor | None:
        if self.masses is None:
            return None
        return self.masses.sqrt()

    def _turn(self, x: Tensor, matrix: Tensor) -> Tensor:
        if self.channel_dim == -1:
            return x @ matrix
        return matrix.mT @ x

    def rotate(self, x: Tensor) -> Tensor:
        if self.rotation is None:
            return x
        return self._turn(x, self.rotation)

    def rotate_back(self, x: Tensor) -> Tensor:
        if self.rotation is None:
            return x
        return self._turn(x, self.rotation.mT)

    def whiten(self, x: Tensor) -> Tensor:
        """G x, whose Euclidean length is that of x in the metric."""
        if self._roots is None:
            return x
        return self.rotate(x) * self._roots

    def unwhiten(self, x: Tensor) -> Tensor:
        if self._roots is None:
            return x
        return self.rotate_back(x / self._roots)

    def whiten_gradient(self, g: Tensor) -> Tensor:
        """The inverse of G' times g, whose Euclidean length is that of g in the dual metric."""
        if self._roots is None:
            return g
        return self.rotate(g) / self._roots

    def unwhiten_gradient(self, g: Tensor) -> Tensor:
        if self._roots is None:
            return g
        return self.rotate_back(g * self._roots)

    def times(self, x: Tensor) -> Tensor:
        """M x."""
        if self.masses is None:
            return x
        if self.rotation is None:
            return x * self.masses
        return self._scaled(self._turn(x, self._block))

    @cached_property
    def _block(self) -> Tensor:
        assert self.rotation is not None and self.eigenvalues is not None
        return self.rotation * self.eigenvalues.flatten(-2)[..., None, :] @ self.rotation.mT

    def solve(self, g: Tensor) -> Tensor:
        """The inverse of M times g."""
        if self.masses is None:
            return g
        return self.rotate_back(self.rotate(g) / self.masses)

    @cached_property
    def diagonal(self) -> "Metric":
        """M without its off-diagonal entries. It measures rounding errors, which do not cancel."""
        if self.rotation is None:
            return self
        assert self.eigenvalues is not None
        return Metric(self._scaled(self._turn(self.eigenvalues, self.rotation.mT.square())))


EUCLIDEAN = Metric()
