"""Opening the network's weights as version 0.3 saved them: one flat dictionary, with names such as "block0_verdict"."""

import math
from typing import Any

import torch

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
    state[f"{prefix}score_gate"] = weight.new_zeros(())


def upgrade_optimizer(state: dict[str, Any], groups: list[list[str]], prefix: str) -> None:
    """Renumbers an optimiser's `state` of version 0.3 in place, for today's `groups` of parameter names.

    The network's names begin with `prefix`. Its parameters that are new start without any state.
    """
    if len(groups) != len(state["param_groups"]):  # it was saved for other settings, which the optimiser will report
        return
    by_name, count = dict[str, Any](), 0
    for names, group in zip(groups, state["param_groups"], strict=True):
        first = next((k for k, name in enumerate(names) if name.startswith(prefix)), 0)
        old = [name for name in names if not name.startswith(prefix)]
        old[first:first] = [prefix + name for name in RENAMED.values() if prefix + name in names]
        by_name |= {name: state["state"].get(number) for name, number in zip(old, group["params"], strict=False)}
        group["params"], count = list(range(count, count + len(names))), count + len(names)
    ordered = [by_name.get(name) for names in groups for name in names]
    state["state"] = {number: own for number, own in enumerate(ordered) if own is not None}
