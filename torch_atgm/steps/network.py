"""The network that gives S, S-bar and the weight of each term, and its shipped weights.

It sees only ratios, so it knows no unit, rotation or data set. Channels come first: (c, B, m) for points, and
(c, K, B, m) for their edges.
"""

import functools
import re
from collections.abc import Mapping
from pathlib import Path
from types import SimpleNamespace
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor, nn
from torch.nn.functional import relu, silu

from torch_atgm.modes import constant_result, is_faked
from torch_atgm.steps.features import FeatureNetwork
from torch_atgm.stored.weights import upgrade_gate, upgrade_weights

FILE, VERSION = Path(__file__).with_name("weights.npz"), 2
# The shipped weights by their version. A stored layer keeps its own, since what was trained around it depends on them.
_FILES = {1: FILE.parents[1] / "stored/weights-0.4.npz", VERSION: FILE}
BLOCKS, WIDTH, _EDGE_WIDTH = 4, 32, 16
# How many inputs describe a point at the start, its partner, an edge, and the fit of its neighbours.
_START_INPUTS, _PARTNER_INPUTS, _EDGE_INPUTS, _FIT_INPUTS = 13, 10, 4, 10
# The network is told of no larger set and no more uneven pair, since few of its training pairs were.
MOST_POINTS, MOST_LOG_RATIO = 512, 1.5
# The gate is so many times its parameter, so that it opens within a few hundred steps of a usual learning rate.
_GATE_RATE = 10.0


class Heads(NamedTuple):
    """What the network decides for each point, as (B, m) logits."""

    # A factor on the variance of its place.
    variance: Tensor
    # The odds that its partner is near that place.
    odds: Tensor
    # The weight of G.
    shift_weight: Tensor
    # The weight of the standardised unary, and how far to discount a partner that suits many points.
    slope: Tensor
    hubness: Tensor
    # The odds of having a partner at all.
    bias: Tensor
    # How closely its next local map keeps to the pair's.
    ridge: Tensor


def as_input(values: Tensor) -> Tensor:
    """Any number, as an input between -2 and 2."""
    return 2 * (values / 4).tanh()


def log_inputs(*ratios: Tensor) -> Tensor:
    """Ratios, as inputs between -3 and 2."""
    return (torch.stack(ratios) + 1e-4).clamp_max(400).log() / 3


class ChannelLinear(nn.Module):
    """A linear layer over the first axis. It computes in its input's precision, on its input's device."""

    def __init__(self, inputs: int, outputs: int) -> None:
        super().__init__()
        self.weight, self.bias = nn.Parameter(torch.empty(outputs, inputs)), nn.Parameter(torch.empty(outputs))

    def forward(self, inputs: Tensor) -> Tensor:
        outputs = torch.addmm(self.bias.to(inputs)[:, None], self.weight.to(inputs), inputs.flatten(1))
        return outputs.view(outputs.shape[0], *inputs.shape[1:])


def _pooled(hidden: Tensor, shares: Tensor) -> Tensor:
    """The mean over each pair's points, whose (B, m) `shares` sum to 1."""
    return (hidden * shares).sum(2, keepdim=True)


class Start(nn.Module):
    """Gives each point its first state, before there is any match."""

    def __init__(self) -> None:
        super().__init__()
        self.embed = ChannelLinear(_START_INPUTS, WIDTH)
        self.given = ChannelLinear(2, WIDTH)
        self.context = ChannelLinear(WIDTH, WIDTH)
        self.out = ChannelLinear(WIDTH, WIDTH)
        self.heads = ChannelLinear(WIDTH, len(Heads._fields))

    def forward(self, inputs: Tensor, given: Tensor | None, shares: Tensor) -> Tensor:
        """`given`, (2, 1, 1), flags the caller's own S and S-bar, if there is either."""
        hidden = silu(self.embed(inputs) if given is None else self.embed(inputs) + self.given(given))
        return self.out(silu(hidden + self.context(_pooled(hidden, shares))))


class Block(nn.Module):
    """The layers of one step: one round of message passing along the edges."""

    def __init__(self) -> None:
        super().__init__()
        self.partner_in = ChannelLinear(WIDTH + _PARTNER_INPUTS, WIDTH)
        self.partner_out = ChannelLinear(WIDTH, WIDTH)
        self.inlier = ChannelLinear(WIDTH, 1)
        self.message = ChannelLinear(WIDTH, _EDGE_WIDTH)
        self.edge_in = ChannelLinear(_EDGE_INPUTS, _EDGE_WIDTH)
        self.edge_out = ChannelLinear(_EDGE_WIDTH, 2)
        self.fit_in = ChannelLinear(WIDTH + _EDGE_WIDTH + _FIT_INPUTS, 2 * WIDTH)
        self.fit_context = ChannelLinear(2 * WIDTH, 2 * WIDTH)
        self.fit_out = ChannelLinear(2 * WIDTH, WIDTH)
        self.heads = ChannelLinear(WIDTH, len(Heads._fields))
        self.length_heads = ChannelLinear(WIDTH, 2)

    def with_partner(self, state: Tensor, inputs: Tensor) -> Tensor:
        return state + self.partner_out(silu(self.partner_in(torch.cat([state, inputs]))))

    def on_edges(self, inputs: Tensor, messages: Tensor) -> tuple[Tensor, Tensor]:
        """Each edge's state, and its two logits: for S and for S-bar."""
        hidden = relu(self.edge_in(inputs) + messages)
        return hidden, self.edge_out(hidden)

    def with_fit(self, state: Tensor, messages: Tensor, inputs: Tensor, shares: Tensor) -> Tensor:
        hidden = self.fit_in(torch.cat([state, messages, inputs]))
        return state + self.fit_out(silu(hidden + self.fit_context(_pooled(relu(hidden), shares))))


class Network(nn.Module):
    """All that the steps can learn. Build one with `learnable_network` or `shipped_network`."""

    def __init__(self) -> None:
        super().__init__()
        self.start = Start()
        self.blocks = nn.ModuleList(Block() for _ in range(BLOCKS))
        self.score_gate = nn.Parameter(torch.zeros(1))  # FSDP refuses a parameter without an axis
        self.features: FeatureNetwork | None = None

    def gate(self) -> Tensor:
        """The weight of geometry beside a caller's `scores`. At its first value, 0, the layer is Sinkhorn's.

        With `feature_dim`, it is what training has added to the weight of the features' own scores.
        """
        return _GATE_RATE * self.score_gate.reshape(())

    def tensors(self) -> list[Tensor]:
        """Its parameters. A replica of `DataParallel` has none, and holds plain tensors in their place."""
        if isinstance(self.score_gate, nn.Parameter):
            return list(self.parameters())
        return [value for module in self.modules() for value in vars(module).values() if isinstance(value, Tensor)]

    def flat(self) -> Tensor:
        """All of them, end to end."""
        return torch.cat([tensor.flatten() for tensor in self.tensors()])

    def _load_from_state_dict(self, state_dict: dict[str, Any], prefix: str, *rest: Any) -> None:
        upgrade_weights(state_dict, prefix)
        upgrade_gate(state_dict, prefix + "score_gate", self.score_gate)
        super()._load_from_state_dict(state_dict, prefix, *rest)


@functools.cache
def _stored(version: int) -> dict[str, np.ndarray]:
    with np.load(_FILES[version]) as file:
        return {name: np.atleast_1d(file[name]).astype(np.float32) for name in file}


def learnable_network(feature_dim: int | None = None) -> Network:
    """A copy of the shipped weights as parameters; with `feature_dim`, a fresh feature term beside them."""
    network = Network()
    network.load_state_dict({name: torch.from_numpy(value) for name, value in _stored(VERSION).items()})
    if feature_dim is not None:
        network.features = FeatureNetwork(feature_dim, WIDTH)
    return network


def upgraded(network: nn.Module | None) -> Network | None:
    """The network of an unpickled layer or model. Version 0.3 kept it as a `ParameterDict`."""
    if network is None or isinstance(network, Network):
        return network
    first, new = next(network.parameters()), Network()
    new.to(first).load_state_dict(network.state_dict())
    return new.requires_grad_(first.requires_grad).train(network.training)


def network_of(tensors: Mapping[str, Tensor]) -> Network:
    """A network that computes with these very `tensors`, and has no parameters of its own."""
    network = Network()
    for name, tensor in tensors.items():
        owner, _, attribute = name.rpartition(".")
        module = network.get_submodule(owner)
        delattr(module, attribute)
        setattr(module, attribute, tensor)
    return network


def _shipped(device: torch.device, dtype: torch.dtype, version: int) -> Network:
    with torch.inference_mode(False):
        return network_of({name: torch.from_numpy(value).to(device, dtype) for name, value in _stored(version).items()})


# The shipped network for each device and precision. It is copied there once, since a CUDA graph cannot capture a copy.
_RESIDENT = SimpleNamespace()


@constant_result
def _resident_name(device: torch.device, dtype: torch.dtype, version: int) -> str:
    if not hasattr(_RESIDENT, name := re.sub(r"\W", "_", f"{device} {dtype} {version}")):
        setattr(_RESIDENT, name, _shipped(device, dtype, version))
    return name


def shipped_network(device: torch.device, dtype: torch.dtype, version: int) -> Network:
    if not torch.compiler.is_dynamo_compiling() and is_faked():  # a fake tensor must not be kept
        return _shipped(device, dtype, version)
    network: Network = getattr(_RESIDENT, _resident_name(device, dtype, version))
    return network
