"""The result of a match."""

import contextlib
import numbers
from collections.abc import Callable, Iterable, Iterator, Mapping
from functools import partial
from typing import Any

import torch
from torch import Tensor
from torch.utils import _pytree as pytree

from torch_atgm.transform import Transform
from torch_atgm.wrappers import Replicas, asked_by_wrapper

MATRICES = ("assignment", "log_probs", "relaxed")
FIELDS = ("indices", "confidence", "transformed", "energy", "evidence", *MATRICES, "x_unmatched", "y_unmatched")
# Only some results have these.
WEIGHT_FIELDS = ("edge_weights", "shift_weights")
_ALL_FIELDS = (*FIELDS, *WEIGHT_FIELDS, "edges_kept")

Source = Callable[[str], Any]


class TooLargeError(MemoryError, ValueError):
    """A dense field would pass the memory limit."""


class NoCoordinatesError(AttributeError, ValueError):
    """A field about the map was read, of graphs that have only edges."""


class Matching(dict[str, Tensor]):
    """Which point is which. Shapes have a leading B when the input had one, and ``result[b]`` is then one pair's.

    Each field is computed when it is first read, and tracks gradients if the call that made this result did. To
    PyTorch's tools it is a dictionary of its tensors.
    """

    def __init__(
        self,
        source: Source | Mapping[str, Any] | Iterable[tuple[Any, Any]],
        names: Iterable[str] | None = None,
        batched: bool | None = None,
        zero: Callable[[], Tensor] | None = None,
    ) -> None:
        """Not for users: results come from `ATGMLayer`, `match` and `match_many`.

        `zero` gives a 0 that depends on all that the fields do, and stands in for them under DDP.
        """
        super().__init__()
        if names is None and callable(source):  # as version 0.1 pickled it
            source = {name: source(name) for name in FIELDS[:8] if name != "evidence"}
        elif not callable(source) and not isinstance(source, Mapping):
            items = list(source)
            if items and isinstance(replicas := items[0][0], Replicas):
                source, names, batched = partial(_gathered, replicas), replicas[0]._names, True
            else:
                source = dict(items)
        self._source = source if callable(source) else None
        self._values: dict[str, Any] = {} if callable(source) else dict(source.items())
        self._names = tuple(name for name in _ALL_FIELDS if name in self._values) if names is None else tuple(names)
        self._batched, self._zero = batched, zero

    def _read(self, name: str) -> Any:
        if name not in self._values:
            if self._source is None:
                raise AttributeError(
                    f"this result has no {name}: it was too large to keep, made under torch.compile, exported, or "
                    "saved by an earlier version than that field, such as version 0.1; match again to get it"
                )
            self._values[name] = self._source(name)
        return self._values[name]

    @property
    def indices(self) -> Tensor:
        """(m,) each point's partner in y, or -1."""
        return self["indices"]

    @property
    def assignment(self) -> Tensor:
        """(m, n) `indices` as a 0/1 matrix; differentiable."""
        return self["assignment"]

    @property
    def log_probs(self) -> Tensor:
        """(m, n) the soft match; differentiable and finite. What a row lacks to 1 is the chance of no partner."""
        return self["log_probs"]

    @property
    def confidence(self) -> Tensor:
        """(m,) the probability that the partner is right, and 0 without one."""
        return self["confidence"]

    @property
    def evidence(self) -> Tensor:
        """() the log-odds, in nats, that the sets are related at all. Above 0 means yes. No gradient."""
        return self["evidence"]

    @property
    def transformed(self) -> Tensor:
        """(m, d) x carried into y's frame by the map that fits the match; 0 in the padding."""
        return self["transformed"]

    @property
    def transform(self) -> Transform:
        """That map, for any points."""
        transform: Transform = self._read("transform")
        return transform

    @property
    def energy(self) -> Tensor:
        """() lower is a better fit; differentiable."""
        return self["energy"]

    @property
    def relaxed(self) -> Tensor:
        """(m, n) Frank-Wolfe's P before rounding, or the default method's 0/1 match. The paper's has a gradient."""
        return self["relaxed"]

    @property
    def x_unmatched(self) -> Tensor:
        """(m,) the log-probability that a point of x has no partner; differentiable and finite."""
        return self["x_unmatched"]

    @property
    def y_unmatched(self) -> Tensor:
        """(n,) the same for y. With `partial`, each row and column of the soft match sums to 1 with these."""
        return self["y_unmatched"]

    @property
    def edge_weights(self) -> Tensor:
        """(m, m) S, as the last step used it: row i holds the weights of point i's edges in F."""
        return self["edge_weights"]

    @property
    def shift_weights(self) -> Tensor:
        """(m, m) the same for S-bar and G."""
        return self["shift_weights"]

    @property
    def edges_kept(self) -> Tensor:
        """() of two graphs: the share of x's edges, self-loops too, that the match takes to edges of y."""
        return self["edges_kept"]

    def _mapped(self, change: Callable[[str, Any], Any], batched: bool | None = None) -> "Matching":
        def source(name: str) -> Any:
            if torch.compiler.is_compiling():
                return change(name, self._read(name))
            with torch.inference_mode(False):  # also turns gradients on, so the field keeps whatever graph it has
                return change(name, self._read(name))

        return Matching(source, self._names, self._batched if batched is None else batched)

    def to(self, *arguments: Any, **options: Any) -> "Matching":
        """As `Tensor.to`, for every field. `indices` stay whole numbers."""

        def move(name: str, value: Any) -> Any:
            if name == "indices":
                return value.to(torch.empty(0, device=value.device).to(*arguments, **options).device)
            return value if name == "transform" else value.to(*arguments, **options)

        return self._mapped(move)

    def cpu(self) -> "Matching":
        return self.to("cpu")

    def detach(self) -> "Matching":
        return self._mapped(lambda name, value: value if name == "transform" else value.detach())

    def __getitem__(self, key: Any) -> Any:
        """A field by its name, or the result of some pairs of a batch."""
        if isinstance(key, Replicas):
            return key.append(self)
        if isinstance(key, str):
            if key not in _ALL_FIELDS:
                raise KeyError(key)
            return self._read(key)
        first = self._names[0]
        if not (self[first].ndim > 1 + (first in MATRICES) if self._batched is None else self._batched):
            raise TypeError("this result is of one pair, so it has no pairs to index")
        is_one = isinstance(key, numbers.Integral) or getattr(key, "ndim", None) == 0
        return self._mapped(lambda _, value: value[key], not is_one)

    def _is_lazy_for_wrapper(self) -> bool:
        return self._source is not None and not torch.compiler.is_compiling() and asked_by_wrapper()

    # A dictionary's own methods would bypass the fields that are not yet computed.
    def __iter__(self) -> Iterator[Any]:
        return iter([Replicas()] if self._is_lazy_for_wrapper() else self._names)

    def __len__(self) -> int:
        return len(self._names)

    def __contains__(self, name: object) -> bool:
        return name in self._names

    def keys(self) -> Any:
        return dict.fromkeys(self._names).keys()

    def values(self) -> Any:
        if self._zero is not None and self._is_lazy_for_wrapper():
            return [self._zero()]
        return [self[name] for name in self._names]

    def items(self) -> Any:
        return [(name, self[name]) for name in self._names]

    def get(self, name: str, default: Any = None) -> Any:
        return self[name] if name in self else default  # noqa: SIM401

    def __setitem__(self, name: str, value: Tensor) -> None:
        self._values[name] = value

    __eq__, __ne__, __hash__ = object.__eq__, object.__ne__, object.__hash__  # type: ignore[assignment]

    def __copy__(self) -> "Matching":
        return self._mapped(lambda _, value: value)

    def __reduce_ex__(self, _protocol: Any) -> tuple[Any, ...]:
        values: dict[str, Any] = {name: self[name].detach() for name in self._names}
        with contextlib.suppress(AttributeError):
            values["transform"] = self.transform
        return Matching, (values,)

    def __repr__(self) -> str:
        return f"Matching({self._names[0]}={self[self._names[0]]!r})"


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


def _gathered(replicas: list[Matching], name: str) -> Any:
    """A field of the replicas of `DataParallel`, on the device of the first."""
    values = [replica._read(name) for replica in replicas]
    if name == "transform":
        return Transform([pair for transform in values for pair in transform._maps], True)
    return torch.cat([value.to(values[0].device) for value in values])


class _Rest:
    """What a flattened result keeps beside its tensors. Results with the same fields have the same structure."""

    def __init__(self, names: Iterable[str], result: Matching | None = None) -> None:
        self.names, self.result = tuple(names), result

    def __eq__(self, other: object) -> bool:
        return isinstance(other, _Rest) and self.names == other.names

    def __hash__(self) -> int:
        return hash(self.names)


def _rest_of(result: Matching) -> _Rest:
    """An exported program keeps this, and must not keep the tensors that it was traced with."""
    return _Rest(result._names, None if torch.compiler.is_compiling() else result)


def _unflatten(leaves: Iterable[Any], rest: _Rest) -> Matching:
    old, leaves = rest.result, list(leaves)
    if old is not None and len(leaves) < len(rest.names):  # DDP's zero, through which every gradient must pass
        return old._mapped(lambda _, value: value + leaves[0] if getattr(value, "requires_grad", False) else value)
    values = dict(zip(rest.names, leaves, strict=True))
    if old is None:
        return Matching(values, rest.names)
    return Matching(lambda name: values[name] if name in values else old._read(name), rest.names)


pytree.register_pytree_node(
    Matching,
    lambda result: (result.values(), _rest_of(result)),
    _unflatten,
    serialized_type_name="torch_atgm.Matching",
    to_dumpable_context=lambda rest: list(rest.names),
    from_dumpable_context=_Rest,
    flatten_with_keys_fn=lambda result: ([(pytree.MappingKey(k), v) for k, v in result.items()], _rest_of(result)),
)
torch.serialization.add_safe_globals([Matching, Transform])
