"""What every method's result has in common. Each field is computed when it is first read."""

from contextlib import nullcontext
from typing import TYPE_CHECKING, Any

import torch
from torch import Tensor
from torch.nn.functional import pad

from torch_atgm.assignment.soft import IMPOSSIBLE, SoftAssignment
from torch_atgm.matching import FIELDS, WEIGHT_FIELDS, Matching, NoCoordinatesError, TooLargeError
from torch_atgm.modes import is_exporting, is_transformed, run_eagerly, tied_zero, without_autocast
from torch_atgm.options import Options
from torch_atgm.pipeline.inputs import Inputs
from torch_atgm.pipeline.settings import Settings
from torch_atgm.steps.oracle import proper
from torch_atgm.tensors import to_matrix
from torch_atgm.transform import DeviceTransform, Transform

if TYPE_CHECKING:
    from torch_atgm.search.maps import FittedMaps

# These come from a map, and so need coordinates.
_OF_THE_MAP = ("transformed", "transform", "energy")
_SOFT = SoftAssignment._fields
_WITHOUT_GRADIENT = ("indices", "relaxed", "evidence", "edges_kept")
# Bytes for each entry of a dense field, with what it takes to compute it.
_ENTRY_BYTES = {"assignment": 24, "relaxed": 24, **dict.fromkeys(_SOFT, 80), **dict.fromkeys(WEIGHT_FIELDS, 16)}


class Fields:
    """A function that is named after a field computes it for the whole batch.

    By itself this is the result of empty sets. A method overrides `partners`, `partner_probability`, `soft_match` and
    `evidence`, in which repeated keypoints stand only once.
    """

    def __init__(self, inputs: Inputs, options: Options, settings: Settings) -> None:
        self.inputs, self.options, self.settings = inputs, options, settings
        self._grad = torch.is_grad_enabled() and (
            torch.compiler.is_compiling() or not torch.is_inference_mode_enabled()
        )
        self._cache: dict[str, Any] = {}
        given = [*inputs.tensors().values(), settings.temperature, *settings.scales]
        given += [] if settings.network is None or not self._grad else [settings.network.flat()]
        # Every field with a gradient gets this added. DDP insists on a gradient for each parameter, used or not.
        self._anchor = tied_zero(given, inputs.x, inputs.result_dtype)

    def partners(self) -> Tensor:
        return torch.full_like(self.inputs.x_mask, -1, dtype=torch.long)

    def partner_probability(self) -> Tensor:
        return torch.zeros_like(self.inputs.x_mask, dtype=self.inputs.result_dtype)

    def soft_match(self) -> SoftAssignment:
        log_probs = torch.full_like(self.inputs.real_entries(), IMPOSSIBLE, dtype=self.inputs.result_dtype)
        return proper(log_probs, log_probs > IMPOSSIBLE, self.options.partial)

    def evidence(self) -> Tensor:
        return self.partner_probability().sum(1)

    def extra_names(self) -> list[str]:
        """The fields that a saved result holds beyond those of every method."""
        return []

    def weights(self, name: str) -> Tensor:
        mask = self.inputs.x_mask
        return self.inputs.x.new_zeros(*mask.shape, mask.shape[1])

    def edges_kept(self) -> Tensor:
        return self.inputs.x.new_ones(len(self.inputs.x))

    def indices(self) -> Tensor:
        copies = self.inputs.copies
        return self.partners() if copies is None else copies.indices(self.partners())

    def reported_probability(self) -> Tensor:
        """The `partner_probability`, lowered by whatever only the caller is told."""
        return self.partner_probability()

    def confidence(self) -> Tensor:
        copies, found = self.inputs.copies, self.reported_probability()
        return found if copies is None else copies.of_rows(found) * (self.indices() >= 0)

    def soft(self) -> SoftAssignment:
        if "soft" not in self._cache:
            copies = self.inputs.copies
            self._cache["soft"] = self.soft_match() if copies is None else copies.soft(self.soft_match())
        soft: SoftAssignment = self._cache["soft"]
        return soft

    def likeliest(self) -> tuple[Tensor, Tensor]:
        p = pad(self.soft().log_probs.exp(), (0, 1, 0, 1))  # either set may be empty
        return p.amax(2)[:, :-1], p.amax(1)[:, :-1]

    def x_likeliest(self) -> Tensor:
        return self.likeliest()[0]

    def y_likeliest(self) -> Tensor:
        return self.likeliest()[1]

    def hard_matrix(self) -> Tensor:
        return to_matrix(self.indices(), self.inputs.y.shape[1], self.inputs.result_dtype)

    def relaxed(self) -> Tensor:
        return self.hard_matrix()

    def assignment(self) -> Tensor:
        """The hard match, with the gradient of the soft one."""
        if not self._anchor.requires_grad:
            return self.hard_matrix()
        soft = self.relaxed() + self.soft().log_probs.exp()
        return self.hard_matrix() + (soft - soft.detach())

    def fit_maps(self) -> "FittedMaps":
        from torch_atgm.search.maps import FittedMaps

        return FittedMaps(self)

    def maps(self) -> "FittedMaps":
        """Each pair's map from x into y's frame, which is fitted to its match on the host."""
        if "maps" not in self._cache:
            self._cache["maps"] = self.fit_maps()
        maps: FittedMaps = self._cache["maps"]
        return maps

    def transform(self) -> Transform:
        inputs = self.inputs
        if inputs.is_empty and (self.options.motion != "smooth" or not len(inputs.x)):
            eye = torch.eye(inputs.x.shape[2] + 1, dtype=inputs.result_dtype, device=inputs.x.device) + self._anchor
            return DeviceTransform(eye.repeat(len(inputs.x), 1, 1) if inputs.batched else eye)
        return Transform(self.maps().pair_maps(), inputs.batched)

    def transformed(self) -> Tensor:
        moved, copies = self.maps().transformed(), self.inputs.copies
        return moved if copies is None else copies.of_rows(moved)

    def energy(self) -> Tensor:
        return self.maps().field("energy")

    def is_on_host(self, name: str) -> bool:
        """Whether this field's loops depend on the data, so that `torch.compile` must leave it alone."""
        return True

    def matching(self) -> Matching:
        inputs = self.inputs
        if is_exporting():
            names = ["indices", "confidence", *_SOFT, "relaxed"]
        elif is_transformed() or (not torch.compiler.is_compiling() and inputs.x.is_meta):
            names = [*_SOFT, "relaxed"]  # a hard match needs values to read
        else:
            names = [name for name in FIELDS if inputs.x.shape[2] or name not in _OF_THE_MAP] + self.extra_names()
            names = [name for name in names if self._gigabytes(name) <= self.options.memory_limit_gb]
        return Matching({}, self.read, tuple(names), inputs.batched, self._anchor)

    def _gigabytes(self, name: str) -> float:
        (batch, m), n = self.inputs.x.shape[:2], self.inputs.y.shape[1]
        return _ENTRY_BYTES.get(name, 0) * batch * m * (m if name in WEIGHT_FIELDS else n) / 2**30

    def read(self, name: str) -> Any:
        self._check(name)
        return run_eagerly(self._computed, name) if self.is_on_host(name) else self._computed(name)

    def _check(self, name: str) -> None:
        inputs, limit = self.inputs, self.options.memory_limit_gb
        if (
            self.settings.cut_off
            and name in ("assignment", "energy", "transformed", *_SOFT)
            and torch.is_grad_enabled()
        ):
            raise RuntimeError(
                f"{name} would have no gradient: a reentrant checkpoint tracks only the tensors that its function "
                f"returns. Return out.{name} from that function, or pass use_reentrant=False"
            )
        if name in (*_OF_THE_MAP, *WEIGHT_FIELDS) and inputs.x.shape[2] == 0:
            raise NoCoordinatesError(f"{name} needs coordinates, and these graphs were matched by their edges alone")
        if name == "edges_kept" and inputs.x_edges is None:
            raise AttributeError("edges_kept needs x_edges and y_edges")
        if not is_exporting() and (needed := self._gigabytes(name)) > limit:
            raise TooLargeError(
                f"{name}, of {inputs.x.shape[1]} x {inputs.y.shape[1]} points, would need about {needed:.3g} GB, above "
                f"memory_limit_gb={limit:g}; use indices and confidence, which need no such array, or raise the limit"
            )

    def _computed(self, name: str) -> Any:
        """In the mode of the call, whatever the mode is by now."""
        inputs, ordinary = self.inputs, nullcontext() if torch.compiler.is_compiling() else torch.inference_mode(False)
        with ordinary, torch.set_grad_enabled(self._grad), without_autocast(inputs.x.device):
            if name == "transform":
                return self.transform()
            if name in WEIGHT_FIELDS:
                values = self.weights(name)
            else:
                values = getattr(self.soft(), name) if name in _SOFT else getattr(self, name)()
            if name == "evidence":
                values = values.detach() if inputs.sound is None else values.detach().where(inputs.sound, torch.nan)
            values = values.to(inputs.result_dtype) if values.is_floating_point() else values
            if self._anchor.requires_grad and (name not in _WITHOUT_GRADIENT or values.requires_grad):
                values = values + self._anchor
            return values if inputs.batched else values[0]
