"""The layer's settings, checked once."""

import math
import numbers
import sys
import warnings
from dataclasses import dataclass
from typing import Any, Literal, NamedTuple, get_args

from torch import Tensor

from torch_atgm.assignment.solve import Backend

Method = Literal["multistart", "frank_wolfe", "paper"]
Motion = Literal["smooth", "rigid", "similarity", "affine", "projective"]

# The settings that may be tensors, and so learned.
LEARNABLE = ("unary_scale", "edge_scale", "shift_scale", "prior_scale", "temperature")
# The rates that the caller's numbers are stated in: nats for each unit of `unary` at `unary_scale=1`, the shares of F
# and G beside the prior's 1 in the search, and the `unmatched_cost` at which a match must be as likely as not.
UNARY_NATS, EDGE_SHARE, SHIFT_SHARE, NEUTRAL_COST = 4.0, 0.15, 0.25, 3.0
# The degrees within which `max_rotation=None` looks first.
UPRIGHT = 45.0


class Scales(NamedTuple):
    """The caller's factors on the terms of the objective; 1 is each method's own balance."""

    unary: Tensor | float = 1.0
    edge: Tensor | float = 1.0
    shift: Tensor | float = 1.0
    prior: Tensor | float = 1.0


@dataclass(frozen=True)
class Options:
    """The settings that are plain values, as `ATGMLayer` documents them. An older pickled layer lacks some."""

    method: Method = "multistart"
    max_rotation: float | None = None
    partial: bool = False
    unmatched_cost: float = 3.0
    lap: Backend = "auto"
    outlier_rounds: int = 0
    memory_limit_gb: float = 16.0
    mirror: bool = False
    progress: bool = False
    learn_weights: bool = False
    motion: Motion = "smooth"
    max_shift: float | None = None
    feature_dim: int | None = None

    def __post_init__(self) -> None:
        check_choice("method", self.method, Method)
        check_choice("lap", self.lap, Backend)
        check_choice("motion", self.motion, Motion)
        if self.max_shift is not None:
            check_number("max_shift", self.max_shift, 0, math.inf, "None, or a distance of 0 or more")
        if self.method == "paper" and self.motion != "smooth":
            raise ValueError(f"motion={self.motion!r} needs another method: the paper's bends x freely")
        if self.method == "frank_wolfe" and self.motion == "projective":
            raise ValueError("motion='projective' needs method='multistart'")
        if self.method == "paper" and self.max_shift is not None:
            raise ValueError("max_shift needs another method: the paper's centres each set first")
        if self.max_rotation is not None:
            check_number("max_rotation", self.max_rotation, 0, 180, "None, or degrees from 0 to 180")
        check_number("unmatched_cost", self.unmatched_cost, -math.inf, math.inf, "a finite number")
        check_number("memory_limit_gb", self.memory_limit_gb, 1e-6, math.inf, "a positive number")
        for name in ("partial", "mirror", "progress", "learn_weights"):
            if getattr(self, name) not in (True, False):
                raise ValueError(f"{name} must be True or False; got {getattr(self, name)!r}")
        if not isinstance(self.outlier_rounds, numbers.Integral) or self.outlier_rounds < 0:
            raise ValueError(f"outlier_rounds must be a whole number, 0 or more; got {self.outlier_rounds!r}")
        if self.feature_dim is not None and not (
            isinstance(self.feature_dim, numbers.Integral) and self.feature_dim > 0
        ):
            raise ValueError(f"feature_dim must be None, or a whole number above 0; got {self.feature_dim!r}")
        if self.feature_dim is not None:
            self.check_steps("feature_dim")
        if self.method == "paper" and self.partial:
            raise ValueError("partial=True needs another method: the paper's matches all of the smaller set")
        if self.method == "paper" and self.mirror:
            raise ValueError("mirror=True needs another method: the paper's keeps x as it stands")
        if self.method == "paper" and self.learn_weights:
            raise ValueError("learn_weights=True needs another method: the paper's has no network for S")
        if self.method != "paper" and self.outlier_rounds:
            raise ValueError("outlier_rounds needs method='paper': the default method deals with outliers by itself")

    def check_steps(self, cause: str) -> None:
        """For an argument or an option that only the steps can take."""
        if self.method == "paper":
            raise ValueError(f"{cause} would need another method: the paper's reads only coordinates and a unary")
        if self.motion == "projective":
            raise ValueError(f"{cause} would need another motion: only the search finds a projective one")


def warn(message: str) -> None:
    """A warning that points at the caller's own line."""
    frame: Any = sys._getframe()
    level = 1
    while frame.f_back and frame.f_globals.get("__name__", "").partition(".")[0] in ("torch_atgm", "torch"):
        frame, level = frame.f_back, level + 1
    warnings.warn(message, stacklevel=level)


def check_choice(name: str, value: Any, choices: Any) -> None:
    if value not in get_args(choices):
        raise ValueError(f"{name} must be {' or '.join(map(repr, get_args(choices)))}; got {value!r}")


def check_number(name: str, value: Any, low: float, high: float, expected: str) -> None:
    if not isinstance(value, numbers.Real) or not math.isfinite(value) or not low <= float(value) <= high:
        raise ValueError(f"{name} must be {expected}; got {value!r}")


def check_learnable(name: str, value: Any) -> None:
    if isinstance(value, Tensor):
        if value.numel() != 1:
            raise ValueError(f"{name} must be a single number; got a tensor of shape {tuple(value.shape)}")
    elif name == "temperature":
        check_number(name, value, 1e-12, math.inf, "a positive number")
    elif name != "unary_scale":
        check_number(name, value, 0, math.inf, "a number, 0 or more")
    elif not (isinstance(value, str) and value == "auto"):
        check_number(name, value, 0, math.inf, "'auto' or a number, 0 or more")
