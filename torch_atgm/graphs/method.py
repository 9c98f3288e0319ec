"""The steps on two graphs, as a method."""

import torch
from torch import Tensor

from torch_atgm.graphs.evidence import graph_evidence, kept_share
from torch_atgm.graphs.memory import graph_bytes, kind_of_graphs
from torch_atgm.graphs.restarts import GraphOutcome
from torch_atgm.options import Options
from torch_atgm.pipeline.inputs import Inputs
from torch_atgm.pipeline.settings import Settings
from torch_atgm.pipeline.step_fields import StepFields
from torch_atgm.pipeline.stepping import network_for, pairs_of, step_bytes
from torch_atgm.steps.matcher import Outcome
from torch_atgm.steps.scores import product_scores


class GraphFields(StepFields):
    @staticmethod
    def bytes_for(inputs: Inputs, tracked: bool) -> int:
        assert inputs.x_edges is not None and inputs.y_edges is not None
        kind = kind_of_graphs(inputs.x_edges, inputs.y_edges, inputs.x_mask)
        floats = graph_bytes(inputs.x.shape[1], inputs.y.shape[1], tracked, *kind) // 4
        return step_bytes(inputs, tracked) + inputs.step_dtype.itemsize * floats * len(inputs.x)

    @staticmethod
    def solve(inputs: Inputs, options: Options, settings: Settings) -> Outcome:
        pairs = pairs_of(inputs, options, settings)
        network = network_for(pairs, settings)
        if network.features is not None:  # only the last steps have a gradient, so none updates the features
            factors = network.features.score_factors(network.features.start(pairs, network.gate()), pairs.x.dtype)
            pairs = pairs._replace(scores=product_scores(*factors), features=None)
        return GraphOutcome(pairs, network, settings.temperature, options.lap)

    def extra_names(self) -> list[str]:
        return [*super().extra_names(), "edges_kept"]

    def evidence(self) -> Tensor:
        of_edges = graph_evidence(self.steps.pairs, self.steps.indices())
        return torch.maximum(super().evidence(), of_edges) if self.inputs.x.shape[2] else of_edges

    def edges_kept(self) -> Tensor:
        return kept_share(self.steps.pairs, self.steps.indices())
