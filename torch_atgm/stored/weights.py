"""The network's weights, and an optimiser's state of them, as earlier releases saved them.

Version 0.3 had one flat dictionary, with names such as "block0_verdict". Up to version 0.4, `score_gate` had no axis.
"""

import functools
import math
import weakref
from typing import Any

import torch
from torch import nn
from torch.optim import Optimizer
from torch.optim.optimizer import register_optimizer_step_pre_hook

_BLOCKS = 4
_START = {"in": "embed", "pair": "context", "out": "out", "verdict": "heads"}
_BLOCK = {
    "partner_in": "partner_in",
    "partner_out": "partner_out",
    "trust": "inlier",
    "message": "message",
    "edge_in": "edge_in",
    "edge_out": "edge_out",
    "fit_in": "fit_in",
    "fit_pair": "fit_context",
    "fit_out": "fit_out",
    "verdict": "heads",
}
_LAYERS = {f"opening_{old}": f"start.{new}" for old, new in _START.items()}
_LAYERS |= {f"block{k}_{old}": f"blocks.{k}.{new}" for k in range(_BLOCKS) for old, new in _BLOCK.items()}
# Today's name of each tensor, in the order in which an optimiser of version 0.3 holds them.
RENAMED = {old: f"{new}.weight" for old, new in _LAYERS.items()}
RENAMED |= {f"{old}_bias": f"{new}.bias" for old, new in _LAYERS.items()}

# This input of `fit_in` told how far F moved a point. F now moves none, which the second number stood for.
_MOVE_INPUT, _NO_MOVE = 51, math.log(1e-4) / 3
# The biases of `length_heads` at which F at the candidates, which those weights never met, counts for next to nothing.
_WITHOUT_F = (-2.0, 0.0)
# The entries of torch's optimisers that are single numbers, whatever the shape of their parameter.
_COUNTERS = ("step", "mu_product", "eta", "mu")


def upgrade_weights(state: dict[str, Any], prefix: str) -> None:
    """Rewrites the entries of `state` under `prefix` in place, if they are of version 0.3."""
    if not all(prefix + old in state for old in RENAMED):
        return
    for old, new in RENAMED.items():
        state[prefix + new] = state.pop(prefix + old)
    for block in (f"{prefix}blocks.{k}." for k in range(_BLOCKS)):
        weight = state[f"{block}fit_in.weight"].detach().clone()
        state[f"{block}fit_in.bias"] = state[f"{block}fit_in.bias"] + _NO_MOVE * weight[:, _MOVE_INPUT]
        weight[:, _MOVE_INPUT] = 0
        state[f"{block}fit_in.weight"] = weight
        state[f"{block}length_heads.weight"] = torch.zeros_like(state[f"{block}heads.weight"][:2])
        state[f"{block}length_heads.bias"] = weight.new_tensor(_WITHOUT_F)
    state[f"{prefix}start.given.weight"] = torch.zeros_like(state[f"{prefix}start.embed.weight"][:, :2])
    state[f"{prefix}start.given.bias"] = torch.zeros_like(state[f"{prefix}start.embed.bias"])
    state[f"{prefix}score_gate"] = weight.new_zeros(1)


def upgrade_gate(state: dict[str, Any], key: str, gate: nn.Parameter) -> None:
    """Gives the entry at this `key` its axis. Weights without one may be followed by an optimiser's state without one.

    Neither a module nor a parameter can reach its optimiser. So a hook on all optimisers reshapes that state before a
    step. It is registered only once such weights have been loaded.
    """
    if key in state and state[key].ndim < gate.ndim:
        state[key] = state[key].reshape(1)
        _upgraded_gates()[id(gate)] = gate


def upgrade_feature_term(state: dict[str, Any], prefix: str) -> None:
    """Up to version 0.4, the layer of `feature_dim` did not start from the features' own scores."""
    if (bias := state.get(f"{prefix}matchability.bias")) is not None:
        state.setdefault(f"{prefix}warm", torch.zeros_like(bias))


@functools.cache
def _upgraded_gates() -> "weakref.WeakValueDictionary[int, nn.Parameter]":
    gates = weakref.WeakValueDictionary[int, nn.Parameter]()

    def reshape_state(optimizer: Optimizer, *_: Any) -> None:
        for own in (optimizer.state.get(gate, {}) for gate in gates.values()):
            for name, value in own.items():
                if isinstance(value, torch.Tensor) and value.ndim == 0 and name not in _COUNTERS:
                    own[name] = value.reshape(1)

    register_optimizer_step_pre_hook(reshape_state)
    return gates


def upgrade_optimizer(state: dict[str, Any], optimizer: Optimizer, model: nn.Module) -> dict[str, Any]:
    """The `state_dict` that an optimiser saved under version 0.3, for today's `optimizer` over the same `model`.

    The network's parameters are put in today's order, and those that are new start without any state. A `state` that
    is already of today is returned as it is.
    """
    names = {parameter: name for name, parameter in model.named_parameters()}
    groups = [[names.get(parameter, "") for parameter in group["params"]] for group in optimizer.param_groups]
    prefixes = [name.removesuffix("score_gate") for name in names.values() if name.endswith("network.score_gate")]
    return renumbered(state, groups, prefixes)


def renumbered(state: dict[str, Any], groups: list[list[str]], prefixes: list[str]) -> dict[str, Any]:
    """For today's `groups` of parameter names. Each network's names begin with one of the `prefixes`."""
    saved = state["param_groups"]
    if len(groups) != len(saved) or all(len(a) == len(b["params"]) for a, b in zip(groups, saved, strict=True)):
        return state  # if it was saved for other settings, the optimiser will report that
    entries: dict[int, Any] = {}
    new_groups, count = [], 0
    for names, group in zip(groups, saved, strict=True):
        places = list(range(len(names)))
        for prefix in prefixes:
            first = next((k for k, place in enumerate(places) if names[place].startswith(prefix)), 0)
            places = [place for place in places if not names[place].startswith(prefix)]
            places[first:first] = [names.index(prefix + name) for name in RENAMED.values() if prefix + name in names]
        if len(places) != len(group["params"]):
            return state
        numbers = zip(places, group["params"], strict=True)
        entries |= {count + place: state["state"][number] for place, number in numbers if number in state["state"]}
        new_groups.append(group | {"params": list(range(count, count + len(names)))})
        new_groups[-1] |= {"param_names": names} if "param_names" in group else {}
        count += len(names)
    return state | {"state": entries, "param_groups": new_groups}
