"""The signal families that the tests share, and oracles that owe nothing to the solver."""

import cvxpy as cp
import numpy as np
import torch


def _steps(rng, n, p):
    levels = rng.normal(size=(9, p))
    return levels[np.sort(rng.integers(9, size=n))] + 0.5 * rng.normal(size=(n, p))


def _time(n):
    return np.arange(n)[:, None] / n


FAMILIES = {
    "steps": _steps,
    "noise": lambda rng, n, p: rng.normal(size=(n, p)),
    "binary": lambda rng, n, p: rng.integers(2, size=(n, p)).astype(float),
    "heavy tails": lambda rng, n, p: rng.standard_cauchy(size=(n, p)),
    "ramp": lambda rng, n, p: _time(n) * rng.normal(size=p),
    "smooth": lambda rng, n, p: np.sin(_time(n) * rng.uniform(3, 20, p) + rng.uniform(0, 6, p)),
    "walk": lambda rng, n, p: rng.normal(size=(n, p)).cumsum(0),
    "alternating": lambda rng, n, p: (-1.0) ** np.arange(n)[:, None] * rng.uniform(1, 2, p),
    "sawtooth": lambda rng, n, p: (np.arange(n)[:, None] % 7) * rng.uniform(1, 2, p),
}


def signal(family, n, p, seed=0):
    return torch.from_numpy(FAMILIES[family](np.random.default_rng(seed), n, p))


def randn(*shape, seed=0):
    return torch.from_numpy(np.random.default_rng(seed).normal(size=shape))


def log_uniform(*shape, decades=1.0, seed=0):
    rng = np.random.default_rng(seed)
    return torch.from_numpy(10 ** (decades * rng.uniform(-0.5, 0.5, size=shape)))


def weight_vector(weights, n):
    if not isinstance(weights, str):
        return np.asarray(weights, dtype=float)
    t = np.arange(1, n)
    return np.sqrt(t * (n - t) / n) if weights == "position" else np.ones(n - 1)


def objective(y, u, lam, weights, masses=None):
    y, u = np.asarray(y), np.asarray(u)
    m = np.ones(len(y)) if masses is None else np.asarray(masses)
    norms = np.linalg.norm(np.diff(u, axis=0), axis=1)
    w = weight_vector(weights, len(y))
    return 0.5 * m @ ((y - u) ** 2).sum(1) + lam * w[norms > 0] @ norms[norms > 0]


def relative_gap(y, u, lam, weights, masses=None):
    """(primal - dual) / primal, with a feasible dual point built from u alone."""
    y, u = (np.asarray(x, dtype=np.longdouble) for x in (y, u))
    m = np.ones((len(y), 1)) if masses is None else np.asarray(masses)[:, None]
    limits = lam * weight_vector(weights, len(y))
    V = np.cumsum(m * (u - y), axis=0)[:-1]
    V *= np.minimum(1, limits / np.maximum(np.linalg.norm(V, axis=1), 1e-300))[:, None]
    flow = np.diff(np.pad(V, ((1, 1), (0, 0))), axis=0)
    dual = (V * np.diff(y, axis=0)).sum() - 0.5 * (flow**2 / m).sum()
    primal = objective(y, u, lam, weights, masses)
    return float((primal - dual) / primal) if primal else 0.0


def tv_expression(u, weights):
    """The total variation in cvxpy, and the constraints of the infinite weights."""
    w = weight_vector(weights, u.shape[0])
    jumps = u[1:] - u[:-1]
    constraints = [jumps[i] == 0 for i in np.flatnonzero(np.isinf(w))]
    return np.where(np.isinf(w), 0, w) @ cp.norm(jumps, 2, axis=1), constraints


def minimise(variable, cost, constraints=()):
    problem = cp.Problem(cp.Minimize(cost), list(constraints))
    problem.solve(cp.CLARABEL, tol_gap_abs=1e-11, tol_gap_rel=1e-11, tol_feas=1e-11)
    return torch.from_numpy(variable.value), problem.value


def misfit_expression(u, y, masses=None):
    root = np.ones((len(y), 1)) if masses is None else np.sqrt(np.asarray(masses))[:, None]
    return 0.5 * cp.sum_squares(cp.multiply(root, u - np.asarray(y)))


def clarabel_prox(y, lam, weights, masses=None):
    u = cp.Variable(tuple(y.shape))
    tv, constraints = tv_expression(u, weights)
    return minimise(u, misfit_expression(u, y, masses) + lam * tv, constraints)
