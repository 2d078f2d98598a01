"""The Triton kernels against the CPU's: on a GPU if there is one, and otherwise interpreted."""

import os
import re
import subprocess
import sys
import warnings
from pathlib import Path

import pytest
import torch
from problems import FAMILIES, log_uniform, randn, relative_gap, signal
from torch.testing import assert_close
from torch.utils._python_dispatch import TorchDispatchMode

import torchgfl
from torchgfl._backends import choice
from torchgfl._core import registration

pytest.importorskip("triton", minversion=choice.OLDEST_TRITON)
from torchgfl._backends import triton as kernels
from torchgfl._backends.triton import failures, launch

DEVICE = "cuda" if torch.cuda.is_available() else "cpu"
NAN, INF = float("nan"), float("inf")


def family_problem(family, n, p, share, weights):
    y = signal(family, n, p)
    return {"y": y, "lam": share * torchgfl.lambda_max(y, weights=weights), "weights": weights}


def with_every_option(dtype):
    w, y = log_uniform(3, 12), randn(3, 13, 3)
    w[0, 2], w[0, 5:7], w[1, 8:], y[1, 9:] = 0, INF, NAN, NAN
    return {
        "y": y.to(dtype),
        "lam": log_uniform(3),
        "weights": w,
        "lengths": torch.tensor([13, 9, 0]),
        "sample_weights": log_uniform(13, seed=1),
    }


SIZES = [(19, 1, 0.1, "uniform"), (21, 3, 0.2, "position"), (13, 5, 1e-3, "uniform")]
PROBLEMS = {
    **{
        f"{name} {i}": family_problem(name, *SIZES[(i + j) % 3])
        for j, name in enumerate(FAMILIES)
        for i in range(2)
    },
    "several tiles": family_problem("steps", 203, 2, 0.3, "position"),
    "more edges than a tile": family_problem("noise", 11, 33, 0.2, "uniform"),
    "several warps": family_problem("steps", 9, 300, 0.5, "position"),
    "four decades": family_problem("walk", 23, 2, 0.01, log_uniform(22, decades=4)),
    "ties": {
        "y": signal("binary", 41, 1).repeat(1, 4),
        "lam": torch.tensor(2.0),
        "weights": "uniform",
    },
    "light rows": {
        "y": randn(15, 2),
        "lam": torch.tensor(0.1),
        "sample_weights": torch.tensor([1, 1e-6, 1e-6] * 5),
    },
    "huge": {"y": 1e250 * randn(9, 2), "lam": torch.tensor(0.5e250, dtype=torch.float64)},
    "tiny": {"y": 1e-250 * randn(9, 2), "lam": torch.tensor(0.5e-250, dtype=torch.float64)},
    "offset": {"y": 1e8 + randn(9, 2), "lam": torch.tensor(0.5)},
    "lam of 0 and inf": {"y": randn(5, 2).expand(2, 5, 2), "lam": torch.tensor([0, INF])},
    "one row": {"y": randn(2, 1, 3), "lam": torch.tensor(1.0)},
    "constant": {"y": torch.full((7, 2), 0.1), "lam": torch.tensor(1.0)},
    "channels first": {"y": randn(2, 3, 9), "lam": torch.tensor(0.5), "dim": -1},
    **{
        f"options in {dtype}": with_every_option(dtype)
        for dtype in (torch.float64, torch.float32, torch.bfloat16)
    },
    "float16": {"y": randn(9, 3).half(), "lam": torch.tensor(0.5)},
}


def run(problem, device, backend, **options):
    """The solution and the gradients of every input, on the host."""
    given = {
        name: x.to(device) if isinstance(x, torch.Tensor) else x for name, x in problem.items()
    }
    leaves = {
        name: x.detach().requires_grad_()
        for name, x in given.items()
        if isinstance(x, torch.Tensor) and x.is_floating_point()
    }
    solution = torchgfl.solve(**{**given, **leaves}, backend=backend, **options)
    upstream = randn(*solution.u.shape, seed=7).to(solution.u)
    grads = torch.autograd.grad(solution.u, list(leaves.values()), upstream)
    assert solution.u.device.type == solution.jumps.device.type == device
    return solution, solution.u.detach().cpu(), [grad.cpu() for grad in grads]


@pytest.mark.parametrize("name", PROBLEMS)
def test_both_back_ends_agree(name):
    problem = PROBLEMS[name]
    (expected, u, grads), (got, v, others) = (
        run(problem, "cpu", "cpu"),
        run(problem, DEVICE, "triton"),
    )
    assert got.converged.all() and torch.equal(got.jumps.cpu(), expected.jumps)
    unit = u.abs().max()
    assert_close(v / unit, u / unit)
    assert_close(others, grads)
    if name.split()[0] in FAMILIES:
        assert relative_gap(problem["y"], v, problem["lam"].item(), problem["weights"]) <= 1e-7
        assert torch.equal(v.diff(dim=0).ne(0).any(1), expected.jumps)


def test_a_periodic_signal_is_flooded():
    y = signal("alternating", 70, 1).to(DEVICE)
    solution = torchgfl.solve(y, 0.01, backend="triton")
    assert solution.jumps.all() and 24 <= solution.iterations < 30


def test_warm_starts_cross_between_back_ends():
    y = signal("steps", 25, 3)
    cold = torchgfl.solve(y, 0.5)
    warm = torchgfl.solve(y.to(DEVICE), 0.5, warm_start=cold, backend="triton")
    assert warm.iterations == 1 and torchgfl.solve(y, 0.5, warm_start=warm).iterations == 1
    assert_close(warm.u.cpu(), cold.u)


def test_forward_mode_second_derivatives_and_projection():
    def outputs(backend, y):
        y, lam = y.clone().requires_grad_(), torch.tensor(0.6, dtype=y.dtype, device=y.device)
        tangent = torch.func.jvp(
            lambda lam: torchgfl.prox(y, lam, backend=backend), (lam,), (lam,)
        )[1]
        return (
            tangent,
            torch.autograd.grad(tangent.sin().sum(), y),
            torchgfl.project(y, 2.0, backend=backend),
        )

    assert_close(
        outputs("triton", randn(7, 2).to(DEVICE)), outputs("cpu", randn(7, 2)), check_device=False
    )


def test_bad_items_are_nan_and_alone():
    problem = {
        "y": randn(7, 5, 2),
        "lam": torch.full((7,), 0.4).double(),
        "weights": log_uniform(7, 4),
        "sample_weights": log_uniform(7, 5),
        "lengths": torch.full((7,), 5),
    }
    _, expected, grads = run(problem, "cpu", "cpu")
    problem["y"][1, 2, 0], problem["y"][2, 0, 1], problem["lam"][3] = NAN, -INF, -1
    problem["weights"][4, 1], problem["sample_weights"][5, 4], problem["lengths"][6] = NAN, 0, 9
    solution, u, others = run(problem, DEVICE, "triton")
    assert solution.converged.tolist() == [True] + [False] * 6
    assert u[1:].isnan().all() and others[0][1:].isnan().all() and others[1][1:].isnan().all()
    assert_close((u[0], [grad[0] for grad in others]), (expected[0], [grad[0] for grad in grads]))


def test_failure_to_converge_is_reported_once():
    y = signal("steps", 15, 2).to(DEVICE)
    with pytest.warns(torchgfl.ConvergenceWarning, match="1 item.* Raise max_iter"):
        solution = torchgfl.solve(y, 0.1, max_iter=2, backend="triton")
        failures.report_all()
    assert not solution.converged and solution.duality_gap > 0
    failures.report_all()  # a second warning would be an error


def test_a_late_count_is_reported_by_the_next_call():
    y = randn(3, 2).to(DEVICE)
    torchgfl.prox(y, 9.0, backend="triton")
    failures._counters[y.device].on_device[1] += 2  # as a kernel would that finished after its call
    with pytest.warns(torchgfl.ConvergenceWarning, match="2 item.* derivative"):
        for _ in range(2):
            torchgfl.prox(y, 9.0, backend="triton").cpu()


@pytest.fixture
def launches(monkeypatch):
    """The grid of every launch."""
    grids = []

    class Counted:
        def __init__(self, kernel):
            self.kernel = kernel

        def __getitem__(self, grid):
            grids.append(grid)

            def run_kernel(*arguments, **options):
                with torch._C._DisableTorchDispatch():  # the interpreter's own copies do not count
                    self.kernel[grid](*arguments, **options)

            return run_kernel

    torchgfl.prox(randn(3, 2).to(DEVICE), 9.0, backend="triton")  # gets the self-check done
    for name in ("solve_kernel", "product_kernel"):
        monkeypatch.setattr(launch, name, Counted(getattr(launch, name)))
    return grids


class Trace(TorchDispatchMode):
    """Records every torch operation and its shapes, inside torchgfl's operators too."""

    def __init__(self):
        super().__init__()
        self.calls = []

    def __torch_dispatch__(self, operator, types, arguments=(), options=None):
        if operator.namespace == "torchgfl":
            with self:
                return registration.kernels[operator](*arguments)
        result = operator(*arguments, **options or {})
        self.calls.append((operator, getattr(result, "shape", None)))
        return result


def test_a_step_has_two_launches_no_reads_and_fixed_allocations(launches, monkeypatch):
    def trace(count, share):
        y = randn(count, 6, 2).to(DEVICE).requires_grad_()
        lam, lengths = (
            torch.full((count,), share, device=DEVICE),
            torch.full((count,), 5, device=DEVICE),
        )
        layer_input = (y, lam.requires_grad_())
        with Trace() as mode, monkeypatch.context() as patch:
            for read in ("numpy", "tolist", "cpu", "item", "__bool__"):
                patch.setattr(torch.Tensor, read, counted(read))
            u = torchgfl.solve(*layer_input, lengths=lengths, backend="triton").u
            torch.autograd.grad(u, layer_input, y.detach())
        return mode.calls

    def counted(name):
        original = getattr(torch.Tensor, name)

        def method(self, *arguments, **options):
            if "triton" not in sys._getframe(1).f_globals["__name__"].partition(".")[0]:
                reads.append(name)
            return original(self, *arguments, **options)

        return method

    reads = []
    sparse, dense, larger = trace(2, 9.0), trace(2, 0.05), trace(5, 9.0)
    assert launches == [(2,)] * 4 + [(5,)] * 2 and reads == []
    assert sparse == dense and [call[0] for call in sparse] == [call[0] for call in larger]
    waits = (torch.Tag.data_dependent_output, torch.Tag.dynamic_output_shape)
    assert not [operator for operator, _ in sparse if any(tag in operator.tags for tag in waits)]
    assert torch.ops.aten.copy_.default in [operator for operator, _ in sparse]  # it saw inside


def test_a_large_batch_is_cut_into_chunks(launches, monkeypatch):
    monkeypatch.setattr(launch, "WORKSPACE_LIMIT", 2 * launch.workspace_bytes(5, 2))
    problem = {"y": randn(5, 5, 2), "lam": log_uniform(5)}
    assert_close(run(problem, DEVICE, "triton")[1:], run(problem, "cpu", "cpu")[1:])
    assert launches == [(2,), (2,), (1,)] * 2
    with pytest.raises(ValueError, match="cannot fit an item of n=50"):
        torchgfl.prox(randn(50, 2).to(DEVICE), 1.0, backend="triton")


@pytest.fixture
def as_on_a_gpu(monkeypatch):
    """Makes backend="auto" treat the test device as a GPU that it has not seen yet."""
    monkeypatch.setattr(choice, "_is_gpu", lambda device: True)
    monkeypatch.setattr(choice, "_given_up", set())


def test_the_rule_for_auto(as_on_a_gpu, monkeypatch):
    monkeypatch.setattr(choice, "_faults", {})
    monkeypatch.setattr(choice, "find_fault", lambda *_, **__: None)

    def uses_kernels(*shape):
        return choice.backend_for(torch.empty(1, device=DEVICE).expand(shape), "auto") is kernels

    assert (
        uses_kernels(1024, 512, 32) and uses_kernels(1, 2048, 1024) and uses_kernels(64, 16384, 4)
    )
    assert not any(
        uses_kernels(*shape) for shape in [(1, 10**6, 10), (8, 100, 1025), (10**4, 10**6, 64)]
    )
    monkeypatch.setattr(choice, "_has_triton", lambda: False)
    assert not uses_kernels(1024, 512, 32)
    with pytest.raises(ImportError, match="pip install triton"):
        torchgfl.prox(randn(3, 2), 1.0, backend="triton")


@pytest.mark.parametrize("fault", ["raises", "wrong value", "wrong gradient"])
def test_a_failed_check_falls_back_or_raises(as_on_a_gpu, monkeypatch, fault):
    name = "multiply" if fault == "wrong gradient" else "solve"
    original, calls = getattr(kernels, name), []

    def broken(*arguments, **options):
        calls.append(fault)
        if fault == "raises":
            raise RuntimeError("ptxas failed")
        result = original(*arguments, **options)
        return result._replace(**{result._fields[0]: result[0] * 1.001})

    monkeypatch.setattr(kernels, name, broken)
    monkeypatch.setattr(choice, "_faults", {})
    problem = {"y": randn(6, 2), "lam": torch.tensor(0.3)}
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        for _ in range(2):
            assert_close(
                run(problem, DEVICE, "auto")[1:], run(problem, "cpu", "cpu")[1:], atol=0, rtol=0
            )
    assert ["Solving on the host" in str(warning.message) for warning in caught] == [True]
    checked = len(calls)
    with pytest.raises(RuntimeError, match=r"failed their check .*(ptxas failed|differs)"):
        run(problem, DEVICE, "triton")
    assert len(calls) == checked


@pytest.mark.skipif(DEVICE != "cuda", reason="needs a GPU")
def test_a_cuda_graph_captures_a_step():
    y, graph = randn(8, 50, 4).cuda(), torch.cuda.CUDAGraph()
    torchgfl.prox(y, 0.3, backend="triton")
    with torch.cuda.graph(graph):
        u = torchgfl.prox(y, 0.3, backend="triton")
    y.copy_(randn(8, 50, 4, seed=1))
    graph.replay()
    assert_close(u.cpu(), torchgfl.prox(y.cpu(), 0.3))


def without_the_interpreter(*arguments):
    environment = {name: value for name, value in os.environ.items() if name != "TRITON_INTERPRET"}
    return subprocess.run(
        [sys.executable, *arguments], env=environment, capture_output=True, text=True, check=False
    )


def test_a_launch_gets_as_far_as_the_driver():
    result = without_the_interpreter(Path(__file__).with_name("launch_without_a_gpu.py"))
    assert result.stdout.strip() == "2 binaries, 6 launches", result.stderr


def test_cpu_tensors_need_the_interpreter():
    code = "import torch, torchgfl; torchgfl.prox(torch.ones(3), 1, backend='triton')"
    assert "needs CUDA tensors, or TRITON_INTERPRET=1" in without_the_interpreter("-c", code).stderr


@pytest.mark.parametrize(
    ("p", "dtype"), list(zip([2, 4, 8, 16, 32, 64], ["fp64", "fp32"] * 3, strict=True))
)
def test_the_kernels_compile_without_spills(p, dtype):
    script = Path(__file__).parents[2] / "examples" / "benchmarks" / "kernel_resources.py"
    result = without_the_interpreter(script, "--channels", str(p), "--dtypes", dtype)
    used = re.findall(r"(\d+) / (\d+)", result.stdout)
    assert [stack for _, stack in used] == ["0"] * 4, result.stdout + result.stderr
