"""A caller's energy of the soft match, as one more term. Its logits are minus its gradient, ungated and unscaled."""

from typing import NamedTuple

import torch
from torch import Tensor
from torch.autograd.graph import saved_tensors_hooks

from torch_atgm.modes import assert_in_graph, is_transformed, readable
from torch_atgm.steps.oracle import SoftMatch
from torch_atgm.steps.pairs import EnergyFunction, Pairs
from torch_atgm.steps.support import Candidates
from torch_atgm.steps.terms import StepView, Term


class CheckedEnergy:
    """The energy at this `place` among the caller's `terms`."""

    def __init__(self, energy: EnergyFunction, place: int) -> None:
        self._energy, self._name = energy, f"terms[{place}]"

    def __call__(self, p: Tensor) -> Tensor:
        value = self._energy(p)
        if not isinstance(value, Tensor) or value.shape != p.shape[:1]:
            got = f"shape {tuple(value.shape)}" if isinstance(value, Tensor) else f"a {type(value).__name__}"
            raise ValueError(
                f"{self._name} must return one energy for each pair, of shape ({len(p)},); got {got}. "
                "Sum over the last two axes only"
            )
        return value

    def logits(self, p: Tensor, allowed: Tensor) -> Tensor:
        """(m, B, n): minus the gradient at `p`."""
        value, slope = self._value_and_gradient(p)
        slope = slope.where(allowed, 0)
        message = f"{self._name} or its gradient is NaN or infinite; P holds exact zeros, so clamp it before a log"
        is_finite = value.isfinite().all() & slope.isfinite().all()
        if readable(p) and not is_finite:
            raise ValueError(message)
        if torch.compiler.is_dynamo_compiling() and p.is_cpu:  # on a GPU, a failed assertion would end the process
            assert_in_graph(is_finite, message)
        return -slope.transpose(0, 1)

    def _value_and_gradient(self, p: Tensor) -> tuple[Tensor, Tensor]:
        is_traced = torch.compiler.is_compiling() or is_transformed()
        if is_traced or torch.is_inference_mode_enabled():  # plain autograd cannot record inference tensors
            value, pull_back = torch.func.vjp(self.__call__, p)[:2]
            return value, pull_back(torch.ones_like(value))[0]
        # The energy may close over tensors that need a gradient, whether or not `p` does.
        tracked = torch.is_grad_enabled()
        # Hooks of its own keep this graph from a surrounding checkpoint.
        with torch.inference_mode(False), torch.enable_grad(), saved_tensors_hooks(Tensor.detach, lambda kept: kept):
            p = p.clone().requires_grad_()
            value = self(p)
            if not value.requires_grad:
                raise ValueError(f"{self._name} has no gradient by P; write it in torch's differentiable operators")
            (slope,) = torch.autograd.grad(value.sum(), p, create_graph=tracked, materialize_grads=True)
        return value.detach(), slope


class OwnTerm(NamedTuple):
    energy: CheckedEnergy
    slope: Tensor

    def after(self, match: SoftMatch, step: int) -> Term:
        return OwnTerm(self.energy, self.energy.logits(match.probabilities(), match.candidates.allowed))

    def logits(self) -> Tensor:
        return self.slope.transpose(0, 1)

    def added_to(self, logits: Tensor, view: StepView) -> Tensor:
        return logits + self.logits()


def own_terms(pairs: Pairs, everything: Candidates) -> tuple[Term, ...]:
    """Each starts at the uniform match."""
    allowed = everything.allowed
    larger = torch.maximum(pairs.x_mask.sum(1), pairs.y_mask.sum(1)).clamp_min(1)
    uniform = allowed.to(pairs.x.dtype) / larger[:, None, None]
    energies = [CheckedEnergy(energy, place) for place, energy in enumerate(pairs.terms)]
    return tuple([OwnTerm(energy, energy.logits(uniform, allowed)) for energy in energies])
