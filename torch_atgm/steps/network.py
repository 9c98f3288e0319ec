"""The small network that gives S, and its shipped weights.

It sees only ratios, so it knows no unit, turn or data set. Channels come first: (c, B, m) for points, and
(c, K, B, m) for their edges.
"""

import functools
import math
from collections.abc import Mapping
from pathlib import Path

import numpy as np
import torch
from torch import Tensor, nn
from torch.nn.functional import relu, silu

Weights = Mapping[str, Tensor]

FILE = Path(__file__).with_name("weights.npz")
BLOCKS, WIDTH, EDGE_WIDTH = 4, 32, 16
# How many numbers describe a point at the opening, its partner, an edge, and the fit of its neighbours.
_OPENING, _PARTNER, _EDGE, _FIT = 13, 10, 4, 10
# How many the network decides for each point: see `points.Verdict`.
_VERDICT = 7


def _layer_shapes() -> dict[str, tuple[int, int]]:
    """(outputs, inputs) of every layer."""
    layers = {
        "opening_in": (WIDTH, _OPENING),
        "opening_pair": (WIDTH, WIDTH),
        "opening_out": (WIDTH, WIDTH),
        "opening_verdict": (_VERDICT, WIDTH),
    }
    block = {
        "partner_in": (WIDTH, WIDTH + _PARTNER),
        "partner_out": (WIDTH, WIDTH),
        "trust": (1, WIDTH),
        "message": (EDGE_WIDTH, WIDTH),
        "edge_in": (EDGE_WIDTH, _EDGE),
        "edge_out": (2, EDGE_WIDTH),
        "fit_in": (2 * WIDTH, WIDTH + EDGE_WIDTH + _FIT),
        "fit_pair": (2 * WIDTH, 2 * WIDTH),
        "fit_out": (WIDTH, 2 * WIDTH),
        "verdict": (_VERDICT, WIDTH),
    }
    return layers | {f"block{k}_{name}": shape for k in range(BLOCKS) for name, shape in block.items()}


LAYERS = _layer_shapes()
SHAPES = {**LAYERS, **{f"{name}_bias": (outputs,) for name, (outputs, _) in LAYERS.items()}}


class Block:
    """The layers of one step."""

    def __init__(self, weights: Weights, name: str) -> None:
        self._weights, self._name = weights, name

    def linear(self, layer: str, inputs: Tensor) -> Tensor:
        name = f"{self._name}_{layer}"
        outputs = torch.addmm(self._weights[f"{name}_bias"][:, None], self._weights[name], inputs.flatten(1))
        return outputs.view(outputs.shape[0], *inputs.shape[1:])

    def opened(self, traits: Tensor, shares: Tensor) -> Tensor:
        """Each point's first state. `shares`, (B, m), average over a pair's points."""
        hidden = silu(self.linear("in", traits))
        return self.linear("out", silu(hidden + self.linear("pair", (hidden * shares).sum(2, keepdim=True))))

    def with_partner(self, state: Tensor, traits: Tensor) -> Tensor:
        return state + self.linear("partner_out", silu(self.linear("partner_in", torch.cat([state, traits]))))

    def on_edges(self, traits: Tensor, messages: Tensor) -> tuple[Tensor, Tensor]:
        """Each edge's state, and its two logits: for S and for S-bar."""
        hidden = relu(self.linear("edge_in", traits) + messages)
        return hidden, self.linear("edge_out", hidden)

    def with_fit(self, state: Tensor, heard: Tensor, traits: Tensor, shares: Tensor) -> Tensor:
        hidden = self.linear("fit_in", torch.cat([state, heard, traits]))
        context = self.linear("fit_pair", (relu(hidden) * shares).sum(2, keepdim=True))
        return state + self.linear("fit_out", silu(hidden + context))


@functools.cache
def _stored() -> np.ndarray:
    with np.load(FILE) as file:
        return np.concatenate([file[name].ravel() for name in SHAPES]).astype(np.float32)


@functools.cache
def _resident(device: torch.device, dtype: torch.dtype) -> Tensor:
    """Copied to each device once, since a CUDA graph cannot capture the copy."""
    with torch.inference_mode(False):
        return torch.tensor(_stored(), dtype=dtype, device=device)


def _flat(device: torch.device, dtype: torch.dtype) -> Tensor:
    if torch._C._get_dispatch_mode(torch._C._TorchDispatchModeKey.FAKE) is None:
        return _resident(device, dtype)
    return torch.from_numpy(_stored()).to(device, dtype)  # a fake tensor must not be kept


# The mark of `torch.compiler.assume_constant_result`, which would load the compiler, for seconds, in every import.
_flat._dynamo_marked_constant = True  # type: ignore[attr-defined]


def named_weights(flat: Tensor | None, like: Tensor) -> Weights:
    """All the weights, end to end in the order of `SHAPES`, by their names. None stands for the shipped ones."""
    flat = _flat(like.device, like.dtype) if flat is None else flat.to(like)
    parts = flat.split([math.prod(shape) for shape in SHAPES.values()])
    return {name: part.view(shape) for (name, shape), part in zip(SHAPES.items(), parts, strict=True)}


def as_parameters() -> nn.ParameterDict:
    """A copy of the shipped weights that can learn."""
    weights = named_weights(None, torch.empty(0))
    return nn.ParameterDict([(name, nn.Parameter(value.clone())) for name, value in weights.items()])


def flattened(parameters: nn.ParameterDict) -> Tensor:
    return torch.cat([parameters[name].flatten() for name in SHAPES])
