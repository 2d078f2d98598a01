"""Runs an exported program under a torchgfl whose solve operator has one more argument.

Usage: gain_an_argument.py PROGRAM FILE. It reads y and v from FILE, and puts its results there.
"""

import ast
import importlib
import sys
from importlib.machinery import PathFinder, SourceFileLoader

import torch

MODULE = "torchgfl._backends.protocol"
FIELD = "added: float = 1.5"


class Loader(SourceFileLoader):
    def get_code(self, name):  # overriding this keeps the edit out of __pycache__
        tree = ast.parse(self.get_source(name))
        (request,) = (node for node in tree.body if getattr(node, "name", "") == "SolveRequest")
        request.body += ast.parse(FIELD).body
        return compile(tree, self.path, "exec")


class Finder:
    def find_spec(self, name, path, target=None):
        if name != MODULE:
            return None
        spec = PathFinder.find_spec(name, path)
        spec.loader = Loader(name, spec.origin)
        return spec


def derivatives(model, y, v):
    """The value, and every way to differentiate or map it."""
    leaf = y.clone().requires_grad_()
    inputs = {"y": leaf, **dict(model.named_parameters())}
    gradients = torch.autograd.grad(model(leaf), list(inputs.values()), v)
    return {
        "value": model(y),
        "gradients": dict(zip(inputs, gradients, strict=True)),
        "jvp": torch.func.jvp(model, (y,), (v,))[1],
        "vmap": torch.vmap(model)(torch.stack([y, v])),
    }


def main(program, file):
    sys.meta_path.insert(0, Finder())
    choice = importlib.import_module("torchgfl._backends.choice")
    solve = choice.solve
    received = set()

    def watched(request):
        received.add(request.added)
        return solve(request)

    choice.solve = watched
    results = derivatives(torch.export.load(program).module(), **torch.load(file))
    schema = str(torch.ops.torchgfl.solve.default._schema)
    torch.save({"results": results, "schema": schema, "received": list(received)}, file)


if __name__ == "__main__":
    main(*sys.argv[1:])
