"""Imported only while compiling, because `allow_in_graph` imports dynamo, which takes seconds.

Dynamo cannot trace a Function that has a `jvp`. This leaves it for AOTAutograd, which can.
"""

import torch

from . import _autograd

torch.compiler.allow_in_graph(_autograd.solve)
