"""How release 0.1.0 (commit 6c640b7) wrote the files named below. It never overwrites one.

It ran on the stack of `make test-oldest`, because newer torch, NumPy and pandas read what older
ones wrote, and not always the reverse. Each file holds its own data, so no test needs these seeds.
"""

import io
import json
import pickle
from pathlib import Path

import numpy as np
import pandas
import torch
from torch import nn

import torchgfl
from torchgfl import GroupFusedLasso, penalties
from torchgfl.optim import FISTA

STORED = Path(__file__).parent
STEPS = 5
RNG = np.random.default_rng(0)
CLEAN = torch.tensor([[0.0, 2.0, 0.0], [3.0, -1.0, 0.0], [1.0, 1.0, 0.0]]).repeat_interleave(4, 0)
Y = CLEAN + torch.from_numpy(RNG.normal(0, 0.3, (12, 3)))
CURVATURE = torch.from_numpy(RNG.uniform(0.2, 2, (12, 3)))


def misfit(x):
    return 0.5 * (CURVATURE * (x - Y).square()).sum()


def adam_checkpoint():
    layer = GroupFusedLasso(0.02, learnable=True, relative=True)
    optimizer = torch.optim.Adam(layer.parameters(), lr=0.1)
    target = torchgfl.prox(Y, 0.2 * torchgfl.lambda_max(Y))
    for _ in range(STEPS):
        optimizer.zero_grad()
        (layer(Y) - target).square().sum().backward()
        optimizer.step()
    return {"y": Y, "steps": STEPS, "layer": layer.state_dict(), "adam": optimizer.state_dict()}


def started_fista(lr, with_closure=True):
    x = nn.Parameter(torch.zeros_like(Y))
    optimizer = FISTA([x], lr, penalty=penalties.GroupTV(0.3) + penalties.L1(0.2))

    def closure():
        optimizer.zero_grad()
        loss = misfit(x)
        loss.backward()
        return loss

    for _ in range(STEPS):
        if with_closure:
            optimizer.step(closure)
        else:
            closure()
            optimizer.step()
    return x, optimizer


def fista_checkpoints():
    runs = {
        "searched": started_fista(None),
        "fixed": started_fista(0.4),
        "fixed, no closure": started_fista(0.4, with_closure=False),
    }
    saved = {name: {"x": x.detach(), "state": run.state_dict()} for name, (x, run) in runs.items()}
    return {"y": Y, "curvature": CURVATURE, **saved}


def every_penalty():
    weights = torch.arange(1.0, 12.0) / 4
    return {
        "GroupTV": penalties.GroupTV(0.3),
        "GroupTV with options": penalties.GroupTV(
            torch.tensor(0.25), weights=weights, dim=-1, lengths=torch.tensor(9)
        ),
        "ChannelTV": penalties.ChannelTV(0.3, weights="uniform"),
        "GroupTVBall": penalties.GroupTVBall(2.0),
        "ChannelNorm": penalties.ChannelNorm(3.0),
        "PositionNorm": penalties.PositionNorm(1.5),
        "L1": penalties.L1(0.2),
        "sum": penalties.L1(0.2) + penalties.GroupTV(0.3),
    }


def results():
    return {
        "y": Y,
        "FistaResult": torchgfl.fista(misfit, torch.zeros_like(Y), penalties.GroupTV(0.3)),
        "Path": torchgfl.path(Y, [3.0, 1.0, 0.1]),
        "LarsPath": torchgfl.lars(Y, 3),
    }


def segmentations():
    levels = np.repeat([[0.0, 1.0], [3.0, -2.0], [-1.0, -1.0], [2.0, 4.0]], 10, axis=0)
    values = levels + RNG.normal(0, 0.1, levels.shape)
    values[3, 1] = np.nan
    frame = pandas.DataFrame(values, index=np.arange(100, 140), columns=["a", "b"])
    frame["chromosome"] = ["1"] * 20 + ["X"] * 20
    found = {
        "array": torchgfl.segment(values),
        "tensor": torchgfl.segment(torch.from_numpy(values), 3, min_length=2),
        "frame": torchgfl.segment(frame, groups="chromosome"),
    }
    found["tensor"].to_frame()  # so that one is stored with its means cached
    return {"values": values, **found}


def public_names():
    """Pickle stores each function and class as the name of the module that defines it."""
    modules = [torchgfl, torchgfl.functional, torchgfl.nn, torchgfl.segmentation]
    modules += [torchgfl.datasets, torchgfl.optim, torchgfl.penalties]
    return {
        (module.__name__, name): getattr(module, name)
        for module in modules
        for name in module.__all__
        if callable(getattr(module, name))
    }


def schemas():
    names = ("solve", "jacobian_product", "peaks", "check")
    return {name: str(getattr(torch.ops.torchgfl, name).default._schema) for name in names}


def exported():
    """The model of exported_v1.pt2, in the archive format of torch 2.6.

    Its first layer has a fixed lam and a tensor of weights. Otherwise torch 2.6 could not load
    what this release exports.
    """
    position = torchgfl.position_weights(12, dtype=torch.float64)
    model = nn.Sequential(
        GroupFusedLasso(0.1, relative=True, weights=position),
        GroupFusedLasso(0.05, weights=torch.load(STORED / "state_dict_v1.pt")["1.weights"]),
        GroupFusedLasso(torch.tensor([0.1, 0.2]), weights=nn.Parameter(torch.ones(11))),
    )
    program = torch.export.export(model, (torch.stack([Y, -Y]),), strict=False)
    for module in program.graph_module.modules():
        for node in module.graph.nodes:
            node.meta.pop("stack_trace", None)  # it holds local paths
    return saved_by(torch.export.save, program)


def saved_by(save, value):
    file = io.BytesIO()
    save(value, file)
    return file.getvalue()


def contents():
    warning = torchgfl.ConvergenceWarning("torchgfl: 1 item did not converge")
    return {
        "adam_v1.pt": saved_by(torch.save, adam_checkpoint()),
        "fista_states_v1.pt": saved_by(torch.save, fista_checkpoints()),
        "fista_object_v1.pkl": pickle.dumps(started_fista(None)[1]),
        "penalties_v1.pkl": pickle.dumps(every_penalty()),
        "results_v1.pkl": pickle.dumps(results()),
        "segmentations_v1.pkl": pickle.dumps(segmentations()),
        "warning_v1.pkl": pickle.dumps(warning),
        "public_names_v1.pkl": pickle.dumps(public_names()),
        "schemas_v1.json": (json.dumps(schemas(), indent=2) + "\n").encode(),
        "exported_by_torch_2_6_v1.pt2": exported(),
    }


if __name__ == "__main__":
    if torchgfl.ConvergenceWarning.__module__ != "torchgfl._status":
        raise SystemExit(f"{torchgfl.__file__} is not release 0.1.0: put that on PYTHONPATH")
    for name, content in contents().items():
        if not (STORED / name).exists():
            (STORED / name).write_bytes(content)
