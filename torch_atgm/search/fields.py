"""The fields of the search: by itself, and where it may overrule the steps."""

import math

import torch
from torch import Tensor

from torch_atgm.assignment.soft import IMPOSSIBLE, SoftAssignment
from torch_atgm.options import Options
from torch_atgm.pipeline.fields import Fields
from torch_atgm.pipeline.inputs import Inputs
from torch_atgm.pipeline.settings import Settings
from torch_atgm.pipeline.step_fields import StepFields
from torch_atgm.pose.method import MotionFields
from torch_atgm.search.constants import POSTERIOR
from torch_atgm.search.maps import FittedMaps
from torch_atgm.search.parts import Searched
from torch_atgm.search.repeats import support_against_repeats
from torch_atgm.steps.matcher import Outcome
from torch_atgm.steps.oracle import proper
from torch_atgm.transform import DeviceTransform, Transform


class SearchFields(Fields):
    def __init__(self, inputs: Inputs, options: Options, settings: Settings, searched: Searched) -> None:
        super().__init__(inputs, options, settings)
        self.searched = searched

    def found(self, name: str) -> Tensor:
        if name not in self._cache:
            self._cache[name] = self.searched.field(name, self.inputs)
        values: Tensor = self._cache[name]
        return values

    def partners(self) -> Tensor:
        return self.found("indices")

    def partner_probability(self) -> Tensor:
        return self.found("confidence")

    def soft_match(self) -> SoftAssignment:
        log_probs = self.searched.field("log_probs", self.inputs)
        return proper(log_probs, log_probs > IMPOSSIBLE, self.options.partial)

    def evidence(self) -> Tensor:
        return self.found("evidence")

    def weights(self, name: str) -> Tensor:
        raise AttributeError(f"{name} comes from the steps, which did not run; use method='frank_wolfe'")

    def have_map(self) -> Tensor:
        """(B,): the pairs whose match follows from a map of the search, and not from the features."""
        is_geometric = (self.found("geometric_evidence") > 0) | (self.found("evidence") <= 0)
        return is_geometric | (self.options.motion != "smooth")

    def fit_maps(self) -> FittedMaps:
        return FittedMaps(self, self.searched.parts, self.have_map())


class DefaultFields(Fields):
    """The steps' answer, but in the pairs where the search has `overruled` them."""

    _STEP_FIELDS: type[StepFields] = StepFields

    def __init__(
        self, inputs: Inputs, options: Options, settings: Settings, steps: Outcome, searched: Searched
    ) -> None:
        super().__init__(inputs, options, settings)
        self._steps, self._overruled = steps, searched.overruled
        self._stepped = self._STEP_FIELDS(inputs, options, settings, steps)
        self._search = SearchFields(inputs, options, settings, searched)

    def _merged(self, name: str, own: Tensor, missing: float) -> Tensor:
        """The steps keep their partners among those that the search leaves out."""
        if self._overruled is None:
            return own
        strangers = self._steps.are_strangers(self._search.partners())
        found = self._search.partners().masked_fill(strangers, -1)
        taken = found.new_zeros(len(found), self.inputs.y.shape[1] + 1).scatter(1, found + 1, 1)
        from_search = self._overruled[:, None] & ((found >= 0) | (taken.gather(1, self._steps.indices() + 1) > 0))
        return torch.where(from_search, self._search.found(name).masked_fill(strangers, missing), own)

    def partners(self) -> Tensor:
        return self._merged("indices", self._steps.indices(), -1)

    def partner_probability(self) -> Tensor:
        return self._merged("confidence", self._steps.confidence(), 0)

    def reported_probability(self) -> Tensor:
        found = self.partner_probability()
        return found * support_against_repeats(self._steps, self.partners()).to(found)

    def soft_match(self) -> SoftAssignment:
        if (overruled := self._overruled) is None:
            return self._stepped.soft_match()

        def mixed(searched: Tensor, own: Tensor) -> Tensor:
            """The steps keep a small share, and with it a gradient."""
            both = torch.logaddexp(searched.to(own) + math.log1p(-POSTERIOR.doubt), own + math.log(POSTERIOR.doubt))
            return torch.where(overruled.view(-1, *[1] * (own.ndim - 1)) & (own > IMPOSSIBLE), both, own)

        return SoftAssignment(*map(mixed, self._search.soft_match(), self._stepped.soft_match()))

    def likeliest(self) -> tuple[Tensor, Tensor]:
        return self._stepped.likeliest() if self._overruled is None else super().likeliest()

    def weights(self, name: str) -> Tensor:
        return self._stepped.weights(name)

    def evidence(self) -> Tensor:
        own = self._stepped.evidence()
        return own if self._overruled is None else own.where(~self._overruled, own.maximum(self._search.evidence()))

    def fit_maps(self) -> FittedMaps:
        return FittedMaps(self, self._search.searched.parts, self._overruled)

    def transformed(self) -> Tensor:
        return self._stepped.with_gradient_of_match(super().transformed())


class OverruledMotionFields(DefaultFields):
    """Under a `motion`, each pair takes all from one pose."""

    _STEP_FIELDS = MotionFields

    def _chosen(self, searched: Tensor, own: Tensor) -> Tensor:
        assert self._overruled is not None
        return searched.to(own).where(self._overruled.view(-1, *[1] * (own.ndim - 1)), own)

    def _merged(self, name: str, own: Tensor, missing: float) -> Tensor:
        return self._chosen(self._search.found(name), own)

    def reported_probability(self) -> Tensor:
        return self.partner_probability()

    def transformed(self) -> Tensor:
        return self._chosen(self._search.transformed(), self._stepped.transformed())

    def transform(self) -> Transform:
        searched, own = (fields.transform().matrix for fields in (self._search, self._stepped))
        shape = -1, *own.shape[-2:]
        return DeviceTransform(self._chosen(searched.view(shape), own.view(shape)).view_as(own))
