"""The fields of one call's result, each computed when it is first read."""

import math
from contextlib import nullcontext
from typing import Any

import torch
from torch import Tensor
from torch.nn.functional import pad

from torch_atgm.assignment.soft import IMPOSSIBLE, SoftAssignment
from torch_atgm.eager import run_eagerly
from torch_atgm.graphs.evidence import graph_evidence, kept_share
from torch_atgm.matching import FIELDS, WEIGHT_FIELDS, Matching, NoCoordinatesError, TooLargeError
from torch_atgm.modes import is_exporting, tied_zero, to_host, without_autocast
from torch_atgm.options import Options
from torch_atgm.pipeline.batching import split_batch
from torch_atgm.pipeline.evidence import step_evidence, support_against_repeats
from torch_atgm.pipeline.faults import Usable
from torch_atgm.pipeline.parts import Part, Searched, assemble, in_chunk_order, pair_maps
from torch_atgm.pipeline.settings import Settings
from torch_atgm.search.constants import POSTERIOR
from torch_atgm.search.run import explain
from torch_atgm.steps.matcher import Outcome
from torch_atgm.steps.oracle import proper
from torch_atgm.steps.rounding import assignment_gradient, best_probabilities
from torch_atgm.tensors import to_matrix
from torch_atgm.transform import Transform, capped

# These come from a map fitted to the match, on the host. The first three need coordinates.
_OF_THE_MAP = ("transformed", "transform", "energy", "evidence")
_SOFT = SoftAssignment._fields
# Bytes for each entry of a dense field, with what it takes to compute it.
_ENTRY_BYTES = {"assignment": 24, "relaxed": 24, **dict.fromkeys(_SOFT, 80), **dict.fromkeys(WEIGHT_FIELDS, 16)}


def in_custom_function() -> bool:
    """Whether this is the forward pass of an autograd function, such as a reentrant checkpoint's first."""
    return not (torch.is_grad_enabled() or torch._C._is_fwd_grad_enabled() or torch.is_inference_mode_enabled())


class Fields:
    """Each method that is named after a field computes it for the whole batch."""

    def __init__(
        self,
        usable: Usable,
        options: Options,
        settings: Settings,
        steps: Outcome | None,
        searched: Searched | None = None,
    ) -> None:
        self._inputs, self._sound, self._copies = usable.inputs, usable.sound, usable.copies
        self._options, self._settings, self._steps, self._steps_only = options, settings, steps, searched is None
        self._search = searched or Searched([])
        self._parts, self._overruled = list(self._search.parts), self._search.overruled
        self._grad, self._cut_off = torch.is_grad_enabled(), False
        self._cache: dict[str, Any] = {}

    def matching(self, cut_off: bool) -> Matching:
        """`cut_off` marks a result made where no graph is recorded, though its caller will expect one."""
        self._cut_off, inputs = cut_off, self._inputs
        names = [name for name in FIELDS if inputs.x.shape[2] or name not in _OF_THE_MAP[:3]]
        if is_exporting():
            names = ["indices", "confidence", *_SOFT, "relaxed"]
        elif torch._C._are_functorch_transforms_active() or (not torch.compiler.is_compiling() and inputs.x.is_meta):
            names = [*_SOFT, "relaxed"]  # a hard match needs values to read
        else:
            names += WEIGHT_FIELDS if self._steps_only and inputs.x.shape[2] else ()
            names += ["edges_kept"] if inputs.x_edges is not None else []
            names = [name for name in names if self._gigabytes(name) <= self._options.memory_limit_gb]
        return Matching(self.read, names, inputs.batched, self._zero)

    def _zero(self) -> Tensor:
        """An exact zero that depends on everything that has a gradient."""
        settings, network = self._settings, self._settings.network
        given = [*self._inputs.tensors().values(), settings.temperature, *settings.scales]
        given += [] if network is None else network.tensors()
        with torch.set_grad_enabled(self._grad):
            return tied_zero(given, self._inputs.x, self._inputs.result_dtype)

    def _gigabytes(self, name: str) -> float:
        (batch, m), n = self._inputs.x.shape[:2], self._inputs.y.shape[1]
        return _ENTRY_BYTES.get(name, 0) * batch * m * (m if name in WEIGHT_FIELDS else n) / 2**30

    def read(self, name: str) -> Any:
        self._check(name)
        on_host = name in _OF_THE_MAP or not self._steps_only
        return run_eagerly(self._computed, name) if on_host else self._computed(name)

    def _check(self, name: str) -> None:
        inputs, limit = self._inputs, self._options.memory_limit_gb
        if self._cut_off and name in ("assignment", "energy", *_SOFT) and torch.is_grad_enabled():
            raise RuntimeError(
                f"{name} would have no gradient: a reentrant checkpoint tracks only the tensors that its function "
                f"returns. Return out.{name} from that function, or pass use_reentrant=False"
            )
        if name in (*_OF_THE_MAP[:3], *WEIGHT_FIELDS) and inputs.x.shape[2] == 0:
            raise NoCoordinatesError(f"{name} needs coordinates, and these graphs were matched by their edges alone")
        if name in WEIGHT_FIELDS and self._steps is None and not self._steps_only:
            raise AttributeError(f"{name} comes from the steps, which did not run; use method='frank_wolfe'")
        if name == "edges_kept" and inputs.x_edges is None:
            raise AttributeError("edges_kept needs x_edges and y_edges")
        if not is_exporting() and (needed := self._gigabytes(name)) > limit:
            raise TooLargeError(
                f"{name}, of {inputs.x.shape[1]} x {inputs.y.shape[1]} points, would need about {needed:.3g} GB, above "
                f"memory_limit_gb={limit:g}; use indices and confidence, which need no such array, or raise the limit"
            )

    def _computed(self, name: str) -> Any:
        """In the mode of the call, whatever the mode is by now."""
        ordinary = nullcontext() if torch.compiler.is_compiling() else torch.inference_mode(False)
        with ordinary, torch.set_grad_enabled(self._grad), without_autocast(self._inputs.x.device):
            if name == "transform":
                return Transform(pair_maps(self._inputs, self._explained(), self._cap()), self._inputs.batched)
            if name in WEIGHT_FIELDS:
                values = self._weights(name)
            else:
                values = getattr(self.soft(), name) if name in _SOFT else getattr(self, name)()
            values = values.to(self._inputs.result_dtype) if values.is_floating_point() else values
            # A loss can then be differentiated whichever route each pair took, even if all were empty.
            unsure = self._steps is None or name in _OF_THE_MAP
            if unsure and name not in ("indices", "relaxed", "evidence", "edges_kept"):
                values = values + zero if (zero := self._zero()).requires_grad else values
            return values if self._inputs.batched else values[0]

    def _searched(self, name: str) -> Tensor:
        if name not in self._cache:
            self._cache[name] = self._search.field(name, self._inputs)
        found: Tensor = self._cache[name]
        return found

    def _from_search(self, steps: Outcome) -> Tensor:
        """(B, m): the points whose partner is the search's. The steps keep theirs among those that it leaves out."""
        found, theirs, overruled = self._searched("indices"), steps.indices(), self._overruled
        assert overruled is not None
        found = found.masked_fill(steps.are_strangers(found), -1)
        taken = found.new_zeros(len(found), self._inputs.y.shape[1] + 1).scatter(1, found + 1, 1)
        return overruled[:, None] & ((found >= 0) | (taken.gather(1, theirs + 1) > 0))

    def _merged(self, name: str) -> Tensor:
        if self._steps is None:
            return self._searched(name)
        own: Tensor = getattr(self._steps, name)()
        if not self._parts:
            return own
        strangers = self._steps.are_strangers(self._searched("indices"))
        found = self._searched(name).masked_fill(strangers, -1 if name == "indices" else 0)
        return torch.where(self._from_search(self._steps), found, own)

    def indices(self) -> Tensor:
        found = self._merged("indices")
        return found if self._copies is None else self._copies.indices(found)

    def confidence(self) -> Tensor:
        found = self._merged("confidence")
        if self._steps is not None and not self._steps_only:
            found = found * support_against_repeats(self._steps, self._merged("indices")).to(found)
        return found if self._copies is None else self._copies.of_rows(found) * (self.indices() >= 0)

    def x_likeliest(self) -> Tensor:
        return self._likeliest()[0]

    def y_likeliest(self) -> Tensor:
        return self._likeliest()[1]

    def _likeliest(self) -> tuple[Tensor, Tensor]:
        if self._steps is not None and not self._parts:
            rows, columns = best_probabilities(self._steps.rounded(), self._inputs.y_mask)
            if self._copies is not None:
                rows, columns = self._copies.of_rows(rows), columns.gather(1, self._copies.y.first)
            return rows, columns
        p = pad(self.soft().log_probs.exp(), (0, 1, 0, 1))  # either set may be empty
        return p.amax(2)[:, :-1], p.amax(1)[:, :-1]

    def soft(self) -> SoftAssignment:
        if "soft" not in self._cache:
            found = self._soft_of_steps() if self._steps and not self._parts else self._soft_of_search()
            self._cache["soft"] = found if self._copies is None else self._copies.soft(found)
        soft: SoftAssignment = self._cache["soft"]
        return soft

    def _soft_of_steps(self) -> SoftAssignment:
        if "steps" not in self._cache:
            assert self._steps is not None
            self._cache["steps"] = self._steps.soft(self._settings.dropout)
        soft: SoftAssignment = self._cache["steps"]
        return soft

    def _soft_of_search(self) -> SoftAssignment:
        log_probs = assemble("log_probs", self._inputs, self._parts)
        found = proper(log_probs, log_probs > IMPOSSIBLE, self._options.partial)
        if self._steps is None or (overruled := self._overruled) is None:
            return found

        def mixed(searched: Tensor, own: Tensor) -> Tensor:
            """The steps keep a small share, and with it a gradient."""
            both = torch.logaddexp(searched.to(own) + math.log1p(-POSTERIOR.doubt), own + math.log(POSTERIOR.doubt))
            return torch.where(overruled.view(-1, *[1] * (own.ndim - 1)) & (own > IMPOSSIBLE), both, own)

        return SoftAssignment(*map(mixed, found, self._soft_of_steps()))

    def _matrix(self) -> Tensor:
        return to_matrix(self.indices(), self._inputs.y.shape[1], self._inputs.result_dtype)

    def relaxed(self) -> Tensor:
        if self._options.method == "paper":
            return self._searched("relaxed")
        if self._steps is None or not self._steps_only:
            return self._matrix()
        p = self._steps.log_probs().detach().exp() * self._steps.match(dense=True).candidates.allowed
        return p if self._copies is None else self._copies.shared(p)

    def assignment(self) -> Tensor:
        if self._steps is not None and self._steps_only:
            if not (torch.is_grad_enabled() and (log_probs := self._soft_of_steps().log_probs).requires_grad):
                return self._matrix()
            zeros = assignment_gradient(self._steps.pairs, log_probs, self._options.lap)
            return self._matrix() + (zeros if self._copies is None else self._copies.shared(zeros))
        if not self._zero().requires_grad:
            return self._matrix()
        # The hard match, with the gradient of the soft one.
        soft = self.relaxed() if self._options.method == "paper" else 0
        soft = soft + self.soft().log_probs.exp()
        return self._matrix() + (soft - soft.detach())

    def _weights(self, name: str) -> Tensor:
        mask = self._inputs.x_mask
        if self._steps is None:
            return self._inputs.x.new_zeros(*mask.shape, mask.shape[1])
        prediction = self._steps.state.prediction
        assert prediction.rows is not None and prediction.lengths is not None and prediction.shift_weights is not None
        weights = prediction.lengths.weights if name == "edge_weights" else prediction.shift_weights
        # The last step's (K, B, m) edges. Of graphs, they are those of the last start.
        rows, weights = (part[:, -len(mask) :].permute(1, 2, 0) for part in (prediction.rows, weights))
        found = weights.new_zeros(*mask.shape, mask.shape[1]).scatter_add(2, rows, weights * mask[..., None])
        return found if self._copies is None else self._copies.of_rows(found)

    def _explained(self) -> list[Part]:
        """Parts for every pair, whose maps are fitted to the match that is returned."""
        if "explained" not in self._cache:
            inputs, has_map = self._inputs, to_host(self._has_searched_map())
            parts = [part for part in self._parts if any(has_map[pair] for pair in part.members)]
            rest = [pair for pair, flag in enumerate(has_map) if not flag]
            for chunk in split_batch(inputs, self._options, self._settings, rest) if rest else ():
                indices = in_chunk_order(chunk, self._merged("indices"), inputs.y.shape[1])
                confidence = self._merged("confidence").detach()[chunk.pairs].gather(1, chunk.rows)
                outputs = explain(chunk.problem, self._options, self._settings.temperature, indices, confidence)
                parts.append(Part(chunk, list(range(len(chunk.members))), outputs))
            self._cache["explained"] = parts
        explained: list[Part] = self._cache["explained"]
        return explained

    def _has_searched_map(self) -> Tensor:
        """(B,): the pairs whose match follows from a map of the search, and not from the steps or the features."""
        nowhere, overruled = torch.zeros_like(self._inputs.x_mask.sum(1), dtype=torch.bool), self._overruled
        if self._steps is not None:
            return nowhere if overruled is None else overruled
        if self._options.method == "paper" or self._options.motion != "smooth":
            return ~nowhere
        return (self._searched("geometric_evidence") > 0) | (self._searched("evidence") <= 0)

    def _cap(self) -> float | None:
        """A motion is fitted within `max_shift`, and a smooth map is cut off there."""
        return self._options.max_shift if self._options.motion == "smooth" else None

    def transformed(self) -> Tensor:
        moved = assemble("transformed", self._inputs, self._explained())
        if (cap := self._cap()) is not None:
            moved = capped(self._inputs.x.to(moved).where(self._inputs.x_mask[..., None], 0), moved, cap)
        return moved if self._copies is None else self._copies.of_rows(moved)

    def energy(self) -> Tensor:
        return assemble("energy", self._inputs, self._explained())

    def evidence(self) -> Tensor:
        inputs, steps, found = self._inputs, self._steps, []
        if steps is None:
            found.append(self._searched("evidence"))
        elif inputs.x.shape[2] and steps.state.scores.unary is None:
            found.append(assemble("evidence", inputs, self._explained()))
        elif inputs.x.shape[2]:
            own, overruled = step_evidence(steps), self._overruled
            found.append(own if overruled is None else own.where(~overruled, own.maximum(self._searched("evidence"))))
        if inputs.x_edges is not None and steps is not None:
            found.append(graph_evidence(steps.pairs, steps.indices()))
        evidence = torch.maximum(found[0], found[-1]).detach()
        return evidence if self._sound is None else evidence.where(self._sound, torch.nan)

    def edges_kept(self) -> Tensor:
        steps = self._steps
        return (
            self._inputs.x.new_ones(len(self._inputs.x)) if steps is None else kept_share(steps.pairs, steps.indices())
        )
