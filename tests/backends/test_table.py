"""The scan by a table of running sums. Sample weights of 1 send a problem by the blocks instead."""

import pytest
import torch
from problems import FAMILIES, log_uniform, randn, relative_gap, signal
from torch.testing import assert_close

import torchgfl


def by_both_scans(y, lam, **options):
    ones = torch.ones(len(y), dtype=y.dtype)
    table = torchgfl.solve(y, lam, **options)
    blocks = torchgfl.solve(y, lam, sample_weights=ones, **options)
    assert table.converged and torch.equal(table.jumps, blocks.jumps)
    return table, blocks


@pytest.mark.parametrize("p", [2, 4, 5, 8, 9, 17, 32, 63, 64])
@pytest.mark.parametrize("n", [3, 8, 9, 10, 257])
def test_every_shape_of_tile(n, p):
    y = signal("walk", n, p)
    lam = 0.05 * torchgfl.lambda_max(y).item()
    table, _ = by_both_scans(y, lam)
    assert relative_gap(y, table.u, lam, "position") <= 1e-9


@pytest.mark.parametrize("family", FAMILIES)
def test_free_and_forbidden_edges(family):
    y, weights = signal(family, 900, 3), log_uniform(899, decades=2)
    weights[::97], weights[40::53], weights[300:340] = 0, torch.inf, torch.inf
    table, blocks = by_both_scans(y, 2.0, weights=weights)
    assert_close(table.u, blocks.u)


@pytest.mark.parametrize("shift", [0.0, 1e3, 1e6])
@pytest.mark.parametrize(("excess", "jumps"), [(1e-3, True), (1e-6, True), (-1e-6, False)])
def test_a_faint_violation_behind_long_sums(shift, excess, jumps):
    """A free break parts off a tail whose lambda_max is known, after sums of 3,000 shifts."""
    tail = signal("steps", 1000, 3)
    y = torch.cat([shift + signal("steps", 3000, 3, seed=1), tail])
    y[:1900] -= 2 * shift
    weights = torch.ones(3999).double()
    weights[2999] = 0
    pull = (tail - tail.mean(0)).cumsum(0).norm(dim=1).max().item()
    solution = torchgfl.solve(y, pull / (1 + excess), weights=weights)
    assert solution.converged and solution.iterations > 1
    assert solution.jumps[3000:].sum() == jumps


def test_several_peaks_a_segment_save_rounds():
    levels = randn(40, 3).repeat_interleave(50, 0)
    table, blocks = by_both_scans(levels + randn(2000, 3, seed=1), 1.0)
    assert table.iterations < blocks.iterations


@pytest.mark.parametrize("max_iter", [2, 3, 4])
def test_an_unfinished_solve_reports_its_violation(max_iter):
    y = signal("walk", 1500, 5)
    with pytest.warns(torchgfl.ConvergenceWarning):
        solution = torchgfl.solve(y, 100.0, weights="uniform", max_iter=max_iter)
    violation = (solution.u - y).cumsum(0).norm(dim=1).max() / 100.0 - 1
    assert_close(solution.kkt_error, violation, rtol=1e-9, atol=0)
