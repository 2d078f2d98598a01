"""Penalties added together."""

from collections.abc import Sequence

import torch
from torch import Tensor

from .._core.edges import as_float64
from .._core.problem import Strength
from ._base import Penalty
from ._constraints import Constraint, Intersection
from ._metric import EUCLIDEAN, Metric
from ._splitting import Splitting
from ._term import Setting, Term, as_term


class Sum(Term):
    """What `+` makes. Its prox is not one prox after the other: `_splitting.py` finds it."""

    def __init__(self, terms: Sequence[Penalty]) -> None:
        flat = [part for term in terms for part in parts_of(term)]
        self.terms = sorted(flat, key=lambda term: as_term(term)._rank)

    def __repr__(self) -> str:
        return " + ".join(map(repr, self.terms))

    def value(self, x: Tensor) -> Tensor:
        values = [as_term(term).value(x) for term in self.terms]
        for term, value in zip(self.terms, values, strict=True):
            if value.shape != x.shape[:-2]:
                raise ValueError(
                    f"in a sum, {type(term).__name__}.value must return one value per item, in the "
                    f"batch shape {tuple(x.shape[:-2])}, got shape {tuple(value.shape)}"
                )
        return torch.stack(values).sum(0)

    def _parts(self) -> list[Term]:
        """The terms in order of rank, with the constraints on values joined into one."""
        terms = [as_term(term) for term in self.terms]
        constraints = [term for term in terms if isinstance(term, Constraint)]
        if len(constraints) < 2:
            return terms
        others = [term for term in terms if not isinstance(term, Constraint)]
        return [*others, Intersection(constraints)]

    @property
    def _takes_masses(self) -> bool:  # type: ignore[override]
        return all(as_term(term)._takes_masses for term in self.terms)

    def _takes(self, metric: Metric, ndim: int) -> bool:
        return all(as_term(term)._takes(metric, ndim) for term in self.terms)

    def _channel_dim(self, ndim: int) -> int | None:
        dims = (as_term(term)._channel_dim(ndim) for term in self.terms)
        return next((dim for dim in dims if dim is not None), None)

    def _needs_gradients(self, x: Tensor) -> bool:
        return any(as_term(term)._needs_gradients(x) for term in self.terms)

    def _off_the_bounds(self, x: Tensor) -> Tensor:
        for term in self._parts():
            x = term._off_the_bounds(x)
        return x

    def _feasible(self, x: Tensor, metric: Metric = EUCLIDEAN) -> Tensor:
        for term in self._parts():
            x = term._feasible(x, metric)
        return x

    def _prox(self, x: Tensor, step: Strength, setting: Setting) -> Tensor:
        parts = self._parts()
        if len(parts) == 1:
            return parts[0]._prox(x, step, setting)
        if not isinstance(x, Tensor) or x.is_complex():
            raise TypeError(f"x must be a real torch.Tensor, got {getattr(x, 'dtype', type(x))}")
        if x.dtype != torch.float64:  # rounding in a narrower type would stall the splitting
            return self._prox_in_float64(x, step, setting)
        metric = setting.metric
        if metric.rotation is not None:
            turned = self._prox(
                metric.rotate(x), step, setting._replace(metric=Metric(metric.masses))
            )
            return parts[0]._tidied(metric.rotate_back(turned), setting.memory["0"])
        splitting = Splitting(parts, x, step, setting)
        with torch.no_grad():
            u = splitting.solve()
        inputs_need = any(isinstance(t, Tensor) and t.requires_grad for t in (x, step))
        if torch.is_grad_enabled() and (inputs_need or self._needs_gradients(x)):
            return splitting.with_gradients(u)
        return u

    def _prox_in_float64(self, x: Tensor, step: Strength, setting: Setting) -> Tensor:
        dtype = x.dtype if x.is_floating_point() else torch.get_default_dtype()
        u = self._prox(as_float64(x), step, setting).to(dtype)
        with torch.no_grad():
            rounding = self._feasible(u) - u
        return (u + rounding).to(x.device)


def parts_of(penalty: Penalty) -> list[Penalty]:
    """The terms of a sum, or else the penalty alone."""
    if isinstance(penalty, Sum):
        return penalty.terms
    return [penalty]
