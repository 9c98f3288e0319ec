"""The result of a match."""

import contextlib
import numbers
from collections.abc import Callable, Iterable, Iterator
from dataclasses import dataclass, field, replace
from typing import Any

import torch
from torch import Tensor

from torch_atgm.modes import is_transformed, pytree
from torch_atgm.transform import DeviceTransform, Transform

MATRICES = ("assignment", "log_probs", "relaxed")
FIELDS = ("indices", "confidence", "transformed", "energy", "evidence", *MATRICES, "x_unmatched", "y_unmatched")
# Only some results have these.
WEIGHT_FIELDS = ("edge_weights", "shift_weights")
_ALL_FIELDS = (*FIELDS, *WEIGHT_FIELDS, "edges_kept")
_ANCHOR = "_anchor"

Source = Callable[[str], Any]


class TooLargeError(MemoryError, ValueError):
    """A batch or a dense field would pass the memory limit."""


class NoCoordinatesError(AttributeError, ValueError):
    """A field about the map was read, of graphs that have only edges."""


@dataclass(eq=False, repr=False)
class Matching:
    """Which point is which. Shapes have a leading B when the input had one, and ``result[b]`` is then one pair's.

    Each field is computed when it is first read, and tracks gradients if the call that made this result did. Results
    come from `ATGMLayer`, `match` and `match_many`, and are not built by hand.
    """

    # The fields that have been read, where the others come from, and the names of all that a saved result holds.
    _held: Any
    _source: Source | None = None
    _names: tuple[str, ...] = ()
    _batched: bool | None = None
    # A 0 that every gradient passes through. DDP and FSDP look for tensors in a dataclass, and hook on to this one.
    _anchor: Tensor | None = None

    def __post_init__(self) -> None:
        if callable(self._held):  # as version 0.1 pickled it
            self._held = {name: self._held(name) for name in FIELDS[:8] if name != "evidence"}
        elif not isinstance(self._held, dict):
            (gathered,) = self._held
            self._held, self._source, self._names, self._batched = {}, gathered.read, gathered.results[0]._names, True
        self._names = self._names or tuple([name for name in _ALL_FIELDS if name in self._held])

    def _read(self, name: str) -> Any:
        if name not in self._held:
            if self._source is None:
                raise AttributeError(
                    f"this result has no {name}: it was too large to keep, exported, or saved by an earlier version "
                    "than that field, such as version 0.1; match again to get it"
                )
            self._held[name] = self._source(name)
        return self._held[name]

    def _tensor(self, name: str) -> Tensor:
        value: Tensor = self._read(name)
        return value

    @property
    def indices(self) -> Tensor:
        """(m,) each point's partner in y, or -1."""
        return self._tensor("indices")

    @property
    def assignment(self) -> Tensor:
        """(m, n) `indices` as a 0/1 matrix; differentiable."""
        return self._tensor("assignment")

    @property
    def log_probs(self) -> Tensor:
        """(m, n) the soft match; differentiable and finite. What a row lacks to 1 is the chance of no partner."""
        return self._tensor("log_probs")

    @property
    def confidence(self) -> Tensor:
        """(m,) the probability that the partner is right, and 0 without one."""
        return self._tensor("confidence")

    @property
    def evidence(self) -> Tensor:
        """() the log-odds, in nats, that the sets are related at all. Above 0 means yes. No gradient."""
        return self._tensor("evidence")

    @property
    def transformed(self) -> Tensor:
        """(m, d) x carried into y's frame by the map that fits the match; 0 in the padding."""
        return self._tensor("transformed")

    @property
    def transform(self) -> Transform:
        """That map, for any points."""
        transform: Transform = self._read("transform")
        return transform

    @property
    def energy(self) -> Tensor:
        """() lower is a better fit; differentiable."""
        return self._tensor("energy")

    @property
    def relaxed(self) -> Tensor:
        """(m, n) Frank-Wolfe's P before rounding, or the default method's 0/1 match. The paper's has a gradient."""
        return self._tensor("relaxed")

    @property
    def x_unmatched(self) -> Tensor:
        """(m,) the log-probability that a point of x has no partner; differentiable and finite."""
        return self._tensor("x_unmatched")

    @property
    def y_unmatched(self) -> Tensor:
        """(n,) the same for y. With `partial`, each row and column of the soft match sums to 1 with these."""
        return self._tensor("y_unmatched")

    @property
    def edge_weights(self) -> Tensor:
        """(m, m) S, as the last step used it: row i holds the weights of point i's edges in F."""
        return self._tensor("edge_weights")

    @property
    def shift_weights(self) -> Tensor:
        """(m, m) the same for S-bar and G."""
        return self._tensor("shift_weights")

    @property
    def edges_kept(self) -> Tensor:
        """() of two graphs: the share of x's edges, self-loops too, that the match takes to edges of y."""
        return self._tensor("edges_kept")

    def _mapped(self, change: Callable[[str, Any], Any], batched: bool | None = None) -> "Matching":
        def source(name: str) -> Any:
            if torch.compiler.is_compiling():
                return change(name, self._read(name))
            with torch.inference_mode(False):  # also turns gradients on, so the field keeps whatever graph it has
                return change(name, self._read(name))

        return Matching({}, source, self._names, self._batched if batched is None else batched, self._anchor)

    def to(self, *arguments: Any, **options: Any) -> "Matching":
        """As `Tensor.to`, for every field. `indices` stay whole numbers."""

        def move(name: str, value: Any) -> Any:
            if name == "indices":
                return value.to(torch.empty(0, device=value.device).to(*arguments, **options).device)
            return value.to(*arguments, **options)

        return self._mapped(move)

    def cpu(self) -> "Matching":
        return self.to("cpu")

    def detach(self) -> "Matching":
        return replace(self._mapped(lambda _, value: value.detach()), _anchor=None)

    def __getitem__(self, pairs: Any) -> "Matching":
        """The result of one pair of a batch, or of some."""
        if isinstance(pairs, str):
            raise TypeError(f"a result is indexed by pair; read a field as result.{pairs}")
        first = self._names[0]
        if not (self._read(first).ndim > 1 + (first in MATRICES) if self._batched is None else self._batched):
            raise TypeError("this result is of one pair, so it has no pairs to index")
        is_one = isinstance(pairs, numbers.Integral) or getattr(pairs, "ndim", None) == 0
        return self._mapped(lambda _, value: value[pairs], not is_one)

    def __iter__(self) -> Iterator["_Replicas"]:
        """For `DataParallel` alone, which gathers any other class by iterating over it."""
        return iter([_Replicas(self)])

    __contains__ = None

    def __copy__(self) -> "Matching":
        return self._mapped(lambda _, value: value)

    def __reduce_ex__(self, _protocol: Any) -> tuple[Any, ...]:
        values = {name: self._read(name).detach() for name in self._names}
        with contextlib.suppress(AttributeError):
            values["transform"] = self.transform
        return Matching, (values,)

    def __repr__(self) -> str:
        return f"Matching({self._names[0]}={self._read(self._names[0])!r})"


def likeliest(result: Matching) -> tuple[Tensor, Tensor]:
    """(m,) and (n,): the probability of each point's likeliest partner, whether or not it was matched to it."""
    return result._read("x_likeliest"), result._read("y_likeliest")


def unpadded(batch: Matching, pair: int, m: int, n: int) -> Matching:
    """One `pair` of a batch, cut to its own size."""

    def cut(name: str, value: Any) -> Any:
        sizes = (
            (m, n) if name in MATRICES else (m, m) if name in WEIGHT_FIELDS else (n,) if name == "y_unmatched" else ()
        )
        sizes = (m,) if name in (*FIELDS[:3], "x_unmatched") else sizes
        return value[(pair, *map(slice, sizes))] if sizes else value[pair]

    return batch._mapped(cut, False)


class _Replicas(dict[Any, Any]):
    """The `results` of the replicas of `DataParallel`, whose fields are joined only when they are read.

    It gathers dictionaries by looking up the first one's keys in each. Our key is a list, to which each adds itself.
    """

    def __init__(self, content: Matching | Iterator[tuple[list[Matching], None]]) -> None:
        self.results = [content] if isinstance(content, Matching) else next(content)[0]

    def __iter__(self) -> Iterator[list[Matching]]:
        return iter([[]])

    def __getitem__(self, gathered: list[Matching]) -> None:
        gathered += self.results

    def read(self, name: str) -> Any:
        values = [result._read(name) for result in self.results]
        if name == "transform":
            return values[0].joined(values[1:])
        return torch.cat([value.to(values[0].device) for value in values])


@dataclass(frozen=True)
class _Structure:
    """What a flattened result keeps beside its tensors: their `names`, and the `result` that can compute the others."""

    names: tuple[str, ...]
    result: Matching | None = field(default=None, compare=False)


def _flatten(result: Matching) -> tuple[list[Any], _Structure]:
    if torch.compiler.is_compiling() or is_transformed():  # no field can be computed once the trace has ended
        return [result._read(name) for name in result._names], _Structure(result._names)
    held = {name: result._held[name] for name in result._names if name in result._held}
    held |= {} if result._anchor is None else {_ANCHOR: result._anchor}
    return list(held.values()), _Structure(tuple(held), result)


def _flatten_with_keys(result: Matching) -> tuple[list[Any], _Structure]:
    leaves, structure = _flatten(result)
    return [(pytree.GetAttrKey(name), leaf) for name, leaf in zip(structure.names, leaves, strict=True)], structure


def _unflatten(leaves: Iterable[Any], structure: _Structure) -> Matching:
    """A field that is read later follows the anchor: to its device and precision, and into or out of its graph."""
    held, old = dict(zip(structure.names, leaves, strict=True)), structure.result
    if old is None:
        return Matching(held, None, structure.names)
    anchor, before = held.pop(_ANCHOR, None), old._anchor

    def follow(name: str, value: Any) -> Any:
        if isinstance(value, DeviceTransform):
            return DeviceTransform(follow("matrix", value.matrix))
        if name == "transform" or before is None or anchor is before or not isinstance(anchor, Tensor):
            return value
        value = value.to(anchor.device) if anchor.device != before.device else value
        value = value.to(anchor.dtype) if anchor.dtype != before.dtype and value.is_floating_point() else value
        if not (value.requires_grad and before.requires_grad):
            return value
        return value + anchor.to(value.device) if anchor.requires_grad else value.detach()

    return replace(old._mapped(follow), _held=held, _anchor=anchor)


pytree.register_pytree_node(
    Matching,
    _flatten,
    _unflatten,
    serialized_type_name="torch_atgm.Matching",
    to_dumpable_context=lambda structure: list(structure.names),
    from_dumpable_context=lambda names: _Structure(tuple(names)),
    flatten_with_keys_fn=_flatten_with_keys,
)
torch.serialization.add_safe_globals([Matching, Transform])
