"""Putting what the search or the paper's method found for a chunk back into the caller's order, padding and units."""

from collections.abc import Sequence
from typing import NamedTuple

import torch
from torch import Tensor

from torch_atgm.assignment.soft import IMPOSSIBLE
from torch_atgm.geometry.pair_map import PairMap
from torch_atgm.pipeline.inputs import Inputs
from torch_atgm.search.batching import Chunk, renumbered
from torch_atgm.search.outputs import Outputs
from torch_atgm.tensors import prefix_mask


class Part(NamedTuple):
    """The `outputs` for these `places` of a `chunk`. Where two parts cover one pair, the later one counts.

    If only some of the outputs' pairs are `counted`, those are their positions.
    """

    chunk: Chunk
    places: list[int]
    outputs: Outputs
    counted: list[int] | None = None

    @property
    def members(self) -> list[int]:
        return [self.chunk.members[place] for place in self.places]

    @property
    def counting(self) -> list[int]:
        return list(range(len(self.places))) if self.counted is None else self.counted

    def restricted(self, pairs: list[int]) -> "Part":
        """It counts for these `pairs` of the batch at most."""
        members = self.members
        return self._replace(counted=[number for number in self.counting if members[number] in pairs])

    def own(self, values: Tensor) -> Tensor:
        """Its rows of a tensor over the chunk's pairs."""
        return values if len(self.places) == len(values) else values[self.places]


class Searched(NamedTuple):
    """The `parts` from the search or the paper's method. If the steps ran too, they count in the (B,) `overruled`.

    `support` is a (B, m) factor on their confidence.
    """

    parts: Sequence[Part]
    overruled: Tensor | None = None
    support: Tensor | None = None

    def field(self, name: str, inputs: Inputs) -> Tensor:
        values = assemble(name, inputs, self.parts)
        return values * self.support if name == "confidence" and self.support is not None else values


def in_chunk_order(chunk: Chunk, partners: Tensor, n: int) -> Tensor:
    """The batch's (B, m) `partners` among n columns, as the chunk numbers its points."""
    real = prefix_mask(chunk.problem.assigner.rows, chunk.rows.shape[1])
    return renumbered(partners[chunk.pairs].gather(1, chunk.rows).masked_fill(~real, -1), chunk.columns, n)


def assemble(name: str, inputs: Inputs, parts: Sequence[Part]) -> Tensor:
    """The whole batch's field of this `name`. A pair that no part covers is an empty one."""
    (batch, m, dim), n = inputs.x.shape, inputs.y.shape[1]
    shapes = {"indices": (m,), "confidence": (m,), "transformed": (m, dim)}
    shape = (m, n) if name in ("log_probs", "relaxed") else shapes.get(name, ())
    dtype = torch.long if name == "indices" else inputs.result_dtype
    fill = {"indices": -1, "log_probs": IMPOSSIBLE}.get(name, 0)
    whole = torch.full((batch, *shape), fill, dtype=dtype, device=inputs.x.device)
    for part in parts:
        chunk, outputs = part.chunk, part.outputs
        pairs = part.own(chunk.pairs)
        rows = part.own(chunk.rows)[:, : outputs.problem.x.shape[1]]
        columns = part.own(chunk.columns)[:, : outputs.problem.y.shape[1]]
        if name == "indices":
            values = columns.gather(1, outputs.indices.clamp_min(0)).masked_fill(outputs.indices < 0, -1)
        elif name == "transformed":
            values = outputs.placed() * part.own(chunk.y_frame.radius) + part.own(chunk.y_frame.centre)
            values = values * outputs.problem.x_mask[..., None]
        else:
            values = getattr(outputs, name)()
        if part.counted is not None:
            pairs, rows, columns, values = (own[part.counted] for own in (pairs, rows, columns, values))
        place: tuple[Tensor, ...] = (pairs[:, None], rows) if shape else (pairs,)
        if name in ("log_probs", "relaxed"):
            place = (pairs[:, None, None], rows[:, :, None], columns[:, None, :])
        whole.index_put_(place, values.to(dtype))
    return whole


def pair_maps(inputs: Inputs, parts: list[Part], max_shift: float | None) -> list[PairMap]:
    """Each pair's map, cut off at `max_shift`."""
    maps = [PairMap.identity(inputs.x.shape[2])] * len(inputs.x)
    limit = {} if max_shift is None else {"max_shift": torch.tensor(max_shift, dtype=torch.float64)}
    for part in parts:
        x, y = part.chunk.x_frame, part.chunk.y_frame
        for number in part.counting:
            place = part.places[number]
            maps[part.chunk.members[place]] = PairMap(
                x_centre=x.centre[place, 0],
                x_radius=x.radius[place, 0, 0],
                y_centre=y.centre[place, 0],
                y_radius=y.radius[place, 0, 0],
                **part.outputs.map_parts(number),
                **limit,
            )
    return maps
