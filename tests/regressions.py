"""Seeded regressions whose coefficients switch, with features as people have them.

Each has its objective in torch, in NumPy and in cvxpy, written apart from the package's own.
"""

import warnings
from functools import reduce
from operator import add

import cvxpy as cp
import numpy as np
import torch
from problems import weight_vector
from torch.nn import functional

from torchgfl import penalties

LOSSES = ["squared", "logistic", "poisson", "huber"]
PENALTIES = [
    "GroupTV",
    "GroupTVBall",
    "GroupTV + NonNegative",
    "ChannelTV",
    "GroupTV + L1",
    "GroupTV",
    "GroupTV + Box",
    "GroupTV + ChannelNorm",
    "GroupTVBall",
    "GroupTV + PositionNorm",
    "GroupTV + Simplex",
    "alone",
    "GroupTV",
]
ALONE = ["L1", "ChannelNorm", "PositionNorm", "NonNegative", "Box", "Simplex"]
HUBER = 0.3


def torch_loss(kind, fit, y):
    if kind == "squared":
        return (fit - y).square().sum() / 2
    if kind == "logistic":
        return (functional.softplus(fit) - y * fit).sum()
    if kind == "poisson":
        return (fit.exp() - y * fit).sum()
    return functional.huber_loss(fit, y, reduction="sum", delta=HUBER)


def cvxpy_loss(kind, fit, y):
    if kind == "squared":
        return cp.sum_squares(fit - y) / 2
    if kind == "logistic":
        return cp.sum(cp.logistic(fit) - cp.multiply(y, fit))
    if kind == "poisson":
        return cp.sum(cp.exp(fit) - cp.multiply(y, fit))
    return cp.sum(cp.huber(fit - y, HUBER)) / 2


class Regression:
    def __init__(self, seed, n=60):
        rng = np.random.default_rng(seed)
        self.kind = LOSSES[seed % len(LOSSES)]
        self.names = PENALTIES[seed % len(PENALTIES)].split(" + ")
        p = int(rng.integers(2, 7))
        observations = 1
        if self.names == ["alone"]:  # nothing ties the rows together, so each needs its own data
            self.names = [ALONE[seed // len(PENALTIES) % len(ALONE)]]
            observations = 8 * p
            n //= 4
        self.weights = str(rng.choice(["position", "uniform"]))
        self._draw_data(rng, n, p, observations)
        self._choose_strengths(rng)

    def _draw_data(self, rng, n, p, observations):
        correlation = rng.choice([0, 0.5, 0.9, 0.99])
        shared = rng.normal(size=(n, observations, 1))
        own = rng.normal(size=(n, observations, p))
        features = np.sqrt(correlation) * shared + np.sqrt(1 - correlation) * own
        features += rng.choice([0, 0, 1, 5]) * rng.uniform(0.5, 1.5, p)
        features /= np.sqrt((features**2).mean((0, 1)))
        self.scales = 10 ** (rng.choice([0, 2, 5]) * (rng.permutation(p) / (p - 1) - 0.3))
        self.truth = rng.normal(size=(4, p))[np.arange(n) * 4 // n] / np.sqrt(p) / self.scales
        if "Simplex" in self.names:  # proportions have no units to choose
            self.scales /= self.scales.max()
            self.truth = rng.dirichlet(np.full(p, 0.5), 4)[np.arange(n) * 4 // n]
        self.A = (features * self.scales).astype(np.float32).astype(float)
        fit = (self.A * self.truth[:, None]).sum(2)
        y = {
            "squared": fit + 0.3 * rng.normal(size=fit.shape),
            "logistic": rng.random(fit.shape) < 1 / (1 + np.exp(-fit)),
            "poisson": rng.poisson(np.exp(fit)),
            "huber": fit + 0.3 * rng.standard_t(2, fit.shape),
        }[self.kind]
        self.y = y.astype(np.float32).astype(float)

    def _choose_strengths(self, rng):
        n = len(self.y)
        x = torch.tensor(self.truth.mean(0)).repeat(n, 1).requires_grad_()
        gradient = torch.autograd.grad(self.loss(torch.float64)(x), x)[0].numpy()
        self.w = weight_vector(self.weights, n)
        pull = np.linalg.norm((gradient - gradient.mean(0)).cumsum(0)[:-1], axis=1) / self.w
        self.lam = float(10 ** rng.uniform(-1.5, -0.3) * pull.max())
        # A radius that lets the strongest feature fit every row would leave a minimum of 0.
        strongest = self.truth[:, self.scales.argmax()]
        self.radius = float(10 ** rng.uniform(-0.7, 0.5) * self.w @ np.abs(np.diff(strongest)))
        sizes = np.abs(gradient).mean(0)
        self.l1 = sizes * rng.uniform(0, 0.3, len(sizes)) * (np.arange(len(sizes)) > 0)
        self.channel_lam = float(0.2 * np.median(sizes) * np.sqrt(n))
        self.position_lam = float(0.2 * np.median(sizes))
        self.high = 0.6 * np.abs(self.truth).max(0)

    def loss(self, dtype):
        A, y = (torch.tensor(x, dtype=dtype) for x in (self.A, self.y))
        return lambda x: torch_loss(self.kind, (A * x[:, None]).sum(2), y)

    def start(self, dtype):
        return torch.zeros(self.truth.shape, dtype=dtype)

    def penalty(self):
        terms = {
            "GroupTV": penalties.GroupTV(self.lam, weights=self.weights),
            "GroupTVBall": penalties.GroupTVBall(self.radius, weights=self.weights),
            "ChannelTV": penalties.ChannelTV(self.lam, weights=self.weights),
            "L1": penalties.L1(1.0, weights=torch.tensor(self.l1)),
            "ChannelNorm": penalties.ChannelNorm(self.channel_lam),
            "PositionNorm": penalties.PositionNorm(self.position_lam),
            "NonNegative": penalties.NonNegative(),
            "Box": penalties.Box(torch.tensor(-self.high), torch.tensor(self.high)),
            "Simplex": penalties.Simplex(),
        }
        return reduce(add, (terms[name] for name in self.names))

    def _model(self, x):
        """The objective and the constraints, of a cvxpy expression."""
        fits = [cp.sum(cp.multiply(a, x), axis=1) for a in self.A.transpose(1, 0, 2)]
        cost = cvxpy_loss(self.kind, cp.hstack(fits), self.y.T.ravel())
        jumps = x[1:] - x[:-1]
        variation = self.w @ cp.norm(jumps, 2, axis=1)
        unit = np.broadcast_to(self.high, x.shape)
        costs = {
            "GroupTV": self.lam * variation,
            "ChannelTV": self.lam * cp.sum(self.w @ cp.abs(jumps)),
            "L1": cp.sum(cp.abs(x) @ self.l1),
            "ChannelNorm": self.channel_lam * cp.sum(cp.norm(x, 2, axis=0)),
            "PositionNorm": self.position_lam * cp.sum(cp.norm(x, 2, axis=1)),
        }
        constraints = {
            "GroupTVBall": [variation / self.radius <= 1],
            "NonNegative": [x / unit >= 0],
            "Box": [x / unit <= 1, x / unit >= -1],
            "Simplex": [x >= 0, cp.sum(x, axis=1) == 1],
        }
        cost += sum(costs.get(name, 0) for name in self.names)
        return cost, [c for name in self.names for c in constraints.get(name, [])]

    def objective(self, x):
        """In float64, and how far the constraints are broken, relatively."""
        cost, constraints = self._model(cp.Constant(x.double().numpy()))
        return cost.value, max([np.max(c.violation()) for c in constraints], default=0.0)

    def least(self):
        """Clarabel's minimum. It is given each channel in its own units."""
        n, p = self.truth.shape
        units = 1 if "Simplex" in self.names else 1 / self.scales
        x = cp.multiply(np.broadcast_to(units, (n, p)), cp.Variable((n, p)))
        cost, constraints = self._model(x)
        problem = cp.Problem(cp.Minimize(cost), constraints)
        for tol in (1e-10, 1e-9, 1e-8):
            with warnings.catch_warnings():
                warnings.simplefilter("ignore")
                try:
                    problem.solve(cp.CLARABEL, tol_gap_abs=tol, tol_gap_rel=tol, tol_feas=tol)
                except cp.SolverError:
                    continue
            if problem.status == cp.OPTIMAL:
                break
        if problem.value is None:
            problem.solve(cp.CLARABEL, max_step_fraction=0.8)
        return problem.value
