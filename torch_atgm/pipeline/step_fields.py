"""The fields behind the soft match of the steps, each computed when it is first read."""

from functools import cached_property
from typing import Any

import torch
from torch import Tensor

from torch_atgm.matching import NoCoordinatesError
from torch_atgm.options import Options, Settings
from torch_atgm.pipeline.batching import split_batch
from torch_atgm.pipeline.dense_outputs import DenseOutputs
from torch_atgm.pipeline.fields import BatchFields, as_when_called
from torch_atgm.pipeline.inputs import Inputs
from torch_atgm.search.effort import Effort
from torch_atgm.steps.graph_evidence import alike, edge_evidence, log_matches
from torch_atgm.steps.pairs import Pairs
from torch_atgm.steps.rounding import hard_match
from torch_atgm.steps.solve import Soft
from torch_atgm.tensors import take_matched, to_indices

NEED_POINTS = ("transformed", "transform", "energy")


class StepFields:
    """The fields about the map come from the search's model, at this answer. (B,) `sound` pairs had usable values."""

    def __init__(
        self, inputs: Inputs, options: Options, settings: Settings, pairs: Pairs, soft: Soft, sound: Tensor
    ) -> None:
        self._inputs, self._options, self._settings = inputs, options, settings
        self._pairs, self._soft, self._sound = pairs, soft, sound
        self._grad = torch.is_grad_enabled()

    def __call__(self, name: str) -> Any:
        if name == "log_probs":
            return self._returned(self._soft.offered())
        if name == "relaxed":
            return self._returned(self._soft.found.detach().exp() * self._soft.allowed)
        if name in NEED_POINTS and self._inputs.x.shape[2] == 0:
            raise NoCoordinatesError(f"{name} needs coordinates, and these graphs were matched by their edges alone")
        with as_when_called(self._grad, self._sound.device):
            if name in NEED_POINTS:
                return self._explained.field(name)
            return self._returned(getattr(self, f"_{name}"))

    def _returned(self, values: Tensor) -> Tensor:
        values = values.to(self._inputs.result_dtype) if values.is_floating_point() else values
        return values if self._inputs.batched else values[0]

    @cached_property
    def _log_probs(self) -> Tensor:
        """The steps' own."""
        return self._soft._replace(alone=None).offered()

    @cached_property
    def _assignment(self) -> Tensor:
        return hard_match(self._log_probs, self._pairs, self._options.lap)

    @cached_property
    def _indices(self) -> Tensor:
        return to_indices(self._assignment)

    @property
    def _confidence(self) -> Tensor:
        pairs, indices = self._pairs, self._indices
        if pairs.allowed.numel() == 0:
            return self._log_probs.sum(2)
        if pairs.x_edges is None or pairs.y_edges is None or pairs.x.shape[2]:
            return take_matched(self._log_probs, indices).exp() * (indices >= 0)
        # The steps break a symmetry one way or the other, and could as well have gone the other.
        costs = (pairs.allowed * 0.0 if pairs.unary is None else pairs.unary).masked_fill(~pairs.allowed, torch.inf)
        rows, columns = (
            (same := alike(*graph).to(self._log_probs.dtype)) / same.sum(2, keepdim=True)
            for graph in ((pairs.x_edges, pairs.x_mask, costs), (pairs.y_edges, pairs.y_mask, costs.mT))
        )
        return take_matched(rows @ self._log_probs.exp() @ columns, indices)

    @property
    def _evidence(self) -> Tensor:
        pairs, found = self._pairs, []
        if pairs.x.shape[2] or pairs.allowed.numel() == 0:
            found.append(self._explained.field("evidence").reshape(-1))
        if pairs.x_edges is not None and pairs.y_edges is not None and pairs.allowed.numel():
            choices = log_matches(pairs.x_mask.sum(1), pairs.y_mask.sum(1), (self._indices >= 0).sum(1))
            found.append(edge_evidence(pairs.x_edges, pairs.y_edges, self._indices) - choices)
        return torch.maximum(found[0], found[-1]).masked_fill(~self._sound, torch.nan)

    @cached_property
    def _explained(self) -> BatchFields:
        inputs, options, settings = self._inputs, self._options, self._settings
        parts = []
        for chunk in split_batch(inputs, options, settings.scales, Effort(), settings.fit_unary):
            partners = self._indices[chunk.pairs].gather(1, chunk.rows)
            matched = partners[..., None] == chunk.columns[:, None]
            parts.append(DenseOutputs(chunk.densified(), to_indices(matched), settings.temperature))
        return BatchFields(inputs, parts, [self._log_probs], options.memory_limit_gb)
