"""Each pair's map from x into y's frame, for the match of any method."""

from collections.abc import Sequence

from torch import Tensor

from torch_atgm.geometry.pair_map import PairMap, capped
from torch_atgm.modes import to_host
from torch_atgm.pipeline.fields import Fields
from torch_atgm.search.batching import split_batch
from torch_atgm.search.parts import Part, assemble, in_chunk_order, pair_maps
from torch_atgm.search.run import explain


class FittedMaps:
    """The (B,) pairs that `have_map` take it from the search's `parts`. The others get one fitted to their match."""

    def __init__(self, fields: Fields, parts: Sequence[Part] = (), have_map: Tensor | None = None) -> None:
        self._inputs = inputs = fields.inputs
        # A motion is fitted within `max_shift`, and a smooth map is cut off there.
        self._cap = fields.options.max_shift if fields.options.motion == "smooth" else None
        flags = [False] * len(inputs.x) if have_map is None else to_host(have_map)
        self._parts = [part for part in parts if any(flags[pair] for pair in part.members)]
        rest = [pair for pair, flag in enumerate(flags) if not flag]
        for chunk in split_batch(inputs, fields.options, fields.settings, rest) if rest else ():
            indices = in_chunk_order(chunk, fields.partners(), inputs.y.shape[1])
            confidence = fields.partner_probability().detach()[chunk.pairs].gather(1, chunk.rows)
            outputs = explain(chunk.problem, fields.options, fields.settings.temperature, indices, confidence)
            self._parts.append(Part(chunk, list(range(len(chunk.members))), outputs))

    def field(self, name: str) -> Tensor:
        return assemble(name, self._inputs, self._parts)

    def transformed(self) -> Tensor:
        moved, inputs = self.field("transformed"), self._inputs
        return (
            moved
            if self._cap is None
            else capped(inputs.x.to(moved).where(inputs.x_mask[..., None], 0), moved, self._cap)
        )

    def pair_maps(self) -> list[PairMap]:
        return pair_maps(self._inputs, self._parts, self._cap)
