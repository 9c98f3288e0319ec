"""The result of a match."""

import contextlib
from collections.abc import Callable, Iterable, Iterator, Mapping
from typing import Any

import torch
from torch import Tensor
from torch.utils import _pytree as pytree

from torch_atgm.eager import run_eagerly
from torch_atgm.transform import Transform

MATRICES = ("assignment", "log_probs", "relaxed")
FIELDS = ("indices", "confidence", "transformed", "energy", "evidence", *MATRICES)

Source = Callable[[str], Any]


class TooLargeError(MemoryError, ValueError):
    """A dense field would pass the memory limit."""


class NoCoordinatesError(AttributeError, ValueError):
    """A field about the map was read, of graphs that have only edges."""


class Matching(dict[str, Tensor]):
    """Which point is which. Shapes have a leading B when the input had one, and ``result[b]`` is then one pair's.

    One field is ready at once: `indices`, or `log_probs` after the steps of Frank-Wolfe. Each other field is
    computed when first read, and tracks gradients if the call
    that made this result did. To PyTorch's tools, such as DDP, it is a dictionary of its tensors.
    """

    def __init__(
        self,
        source: Source | Mapping[str, Any] | Iterable[tuple[str, Any]],
        names: Iterable[str] | None = None,
        ready: str = "indices",
    ) -> None:
        """Not for users: results come from `ATGMLayer`, `match` and `match_many`."""
        super().__init__()
        if names is None and callable(source):  # as version 0.1 pickled it
            source = {name: source(name) for name in FIELDS if name != "evidence"}
        self._source = source if callable(source) else None
        self._values: dict[str, Any] = {} if callable(source) else dict(source)
        self._names = tuple(name for name in FIELDS if name in self._values) if names is None else tuple(names)
        self._ready = ready if ready in self._names else self._names[0]
        if self._source is not None:
            self._values[self._ready] = self._source(self._ready)
        super().__setitem__(self._ready, self._values[self._ready])

    def _read(self, name: str) -> Any:
        if name not in self._values:
            if self._source is None:
                raise AttributeError(
                    f"this result has no {name}: it was too large to keep, made under torch.compile, gathered from "
                    "several devices, exported, or saved by version 0.1; match again to get it"
                )
            self._values[name] = run_eagerly(self._source, name)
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
        """(m, n) Frank-Wolfe's P before rounding; for the default method, the 0/1 match. No gradient."""
        return self["relaxed"]

    def _mapped(self, change: Callable[[str, Any], Any]) -> "Matching":
        def source(name: str) -> Any:
            with torch.inference_mode(False):  # also turns gradients on, so the field keeps whatever graph it has
                return change(name, self._read(name))

        return Matching(source, self._names, self._ready)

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
        if isinstance(key, str):
            if key not in FIELDS:
                raise KeyError(key)
            return self._read(key)
        if self[self._ready].ndim < 2 + (self._ready in MATRICES):
            raise TypeError("this result is of one pair, so it has no pairs to index")
        return self._mapped(lambda _, value: value[key])

    # A dictionary's own methods would bypass the fields that are not yet computed.
    def __iter__(self) -> Iterator[str]:
        return iter(self._names)

    def __len__(self) -> int:
        return len(self._names)

    def __contains__(self, name: object) -> bool:
        return name in self._names

    def keys(self) -> Any:
        return dict.fromkeys(self).keys()

    def values(self) -> Any:
        return [self[name] for name in self]

    def items(self) -> Any:
        return [(name, self[name]) for name in self]

    def get(self, name: str, default: Any = None) -> Any:
        return self[name] if name in self else default  # noqa: SIM401

    def __setitem__(self, name: str, value: Tensor) -> None:
        self._values[name] = value

    __eq__, __ne__, __hash__ = object.__eq__, object.__ne__, object.__hash__  # type: ignore[assignment]

    def __copy__(self) -> "Matching":
        return self._mapped(lambda _, value: value)

    def __reduce_ex__(self, _protocol: Any) -> tuple[Any, ...]:
        values: dict[str, Any] = {name: self[name].detach() for name in self}
        with contextlib.suppress(AttributeError):
            values["transform"] = self.transform
        return Matching, (values,)

    def __repr__(self) -> str:
        return f"Matching({self._ready}={self[self._ready]!r})"


def unpadded(batch: Matching, pair: int, m: int, n: int) -> Matching:
    """One `pair` of a batch, cut to its own size."""

    def cut(name: str, value: Any) -> Any:
        return value[pair, :m, :n] if name in MATRICES else value[pair, :m] if name in FIELDS[:3] else value[pair]

    return batch._mapped(cut)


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
    return _Rest(result, None if torch.compiler.is_compiling() else result)


def _unflatten(leaves: Iterable[Any], rest: _Rest) -> Matching:
    old, values = rest.result, dict(zip(rest.names, leaves, strict=True))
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
