"""What the layer may have learned, as it is for one call."""

from collections.abc import Sequence
from typing import Any, NamedTuple

import torch
from torch import Tensor

from torch_atgm.options import LEARNABLE, Scales, check_learnable
from torch_atgm.steps.network import Network
from torch_atgm.tensors import to_host

_LEAST_TEMPERATURE = 1e-6


class LayerState(NamedTuple):
    """The `values` of the `LEARNABLE` settings, and the `network`, which is None for the shipped weights.

    With dropout, only the (B,) pairs in `keep` have geometry in their soft match. A layer without parameters draws no
    random numbers, and in training takes the `mean_of_dropout` instead.
    """

    values: Sequence[Any]
    network: Network | None
    keep: Tensor | None = None
    mean_of_dropout: bool = False


class Settings(NamedTuple):
    """A `LayerState` on the inputs' device. With `fit_unary`, the unary's unit and offset mean nothing."""

    scales: Scales = Scales()
    temperature: Tensor | float = 1.0
    fit_unary: bool = False
    network: Network | None = None
    keep: Tensor | None = None
    mean_of_dropout: bool = False


def read_settings(state: LayerState, like: Tensor, dtype: torch.dtype, check: bool) -> Settings:
    """An optimiser's step past zero counts as zero. A `check` reads from the device."""
    values: list[Tensor | float] = []
    for name, value in zip(LEARNABLE, state.values, strict=True):
        if check:
            check_learnable(name, value)
        if isinstance(value, Tensor):
            least = _LEAST_TEMPERATURE if name == "temperature" else 0
            value = value.to(dtype).to(like.device).reshape(()).clamp_min(least)
        values.append(1.0 if isinstance(value, str) else value)
    named = {name: value for name, value in zip(LEARNABLE, values, strict=True) if isinstance(value, Tensor)}
    if check and state.network is not None:
        named["a weight of the layer's network"] = state.network.flat().detach().sum().to(dtype).to(like.device)
    if check and named and not all(finite := to_host(torch.stack(list(named.values())).isfinite())):
        raise ValueError(f"{list(named)[finite.index(False)]} is not finite; lower the learning rate")
    keep = None if state.keep is None else state.keep.reshape(-1)
    fit_unary = isinstance(state.values[0], str)
    return Settings(Scales(*values[:-1]), values[-1], fit_unary, state.network, keep, state.mean_of_dropout)
