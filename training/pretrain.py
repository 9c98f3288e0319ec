"""Trains the weights that the package ships, from nothing and on generated pairs: ``python -m training.pretrain``.

It writes `weights.npz` into the current folder. `docs/contributing.md` says how to ship them.
After a stop, the same command goes on from the files `weights*.state`, which it keeps beside that one.
"""

import argparse
import copy
import functools
import math
from collections.abc import Callable, Sequence
from itertools import cycle, islice
from pathlib import Path
from typing import Any

import numpy as np
import torch
from torch import Tensor
from torch.nn.functional import binary_cross_entropy_with_logits
from tqdm import tqdm

from torch_atgm.atomic import replacing
from torch_atgm.cli.devices import checked_device
from torch_atgm.learning.lightning.optimizer import Muon
from torch_atgm.learning.losses import IGNORED
from torch_atgm.modes import pytree
from torch_atgm.steps.matcher import matcher_for
from torch_atgm.steps.network import ChannelLinear, Network
from torch_atgm.steps.oracle import SoftMatch
from torch_atgm.steps.rounding import FULL_MATCH_NATS
from training.generated_batches import ENDINGS, STAGES, Batch, Recipe, batch_of, recipes
from training.generated_views import Views, aliked, described_scenes

_WARM_UP, _SAVED_EVERY, _RATES = 100, 100, (6e-3, 4e-3, 2.5e-3)
# The batches of a step, and the recipes of each kind that take turns.
_BATCHES, _ROUNDS = 4, 60
# The rate falls to 0 over this last share of the steps.
_COOLING = 0.6
# The weight of the earlier steps' losses, and of that on the inlier probabilities, beside the last step's.
_EARLIER, _INLIER = 0.3, 0.7
# A loss of more nats than this grows only logarithmically.
_KNEE = 8.0
# Each batch's gradient is scaled to one length, so that no kind drowns the others, but none is scaled up beyond this.
_LEAST_NORM = 0.1
# The options that define a run.
_RUN = "steps", "points", "scenes", "seed", "without_aliked"
# Each step's rate and recipes.
Plan = list[tuple[float, list[Recipe]]]


def fresh_network() -> Network:
    """Every layer that adds to the state or decides something starts small."""
    network = Network()
    for name, layer in network.named_modules():
        if isinstance(layer, ChannelLinear):
            size = 0.1 if name.endswith(("heads", "inlier", "context", "given", "_out")) else 1.0
            torch.nn.init.normal_(layer.weight, std=size / math.sqrt(layer.weight.shape[1]))
            torch.nn.init.zeros_(layer.bias)
    return network


def _mean(values: Tensor, counted: Tensor) -> Tensor:
    return values.where(counted, 0).sum() / counted.sum().clamp_min(1)


def _nll(match: SoftMatch, truth: Tensor, counted: Tensor) -> Tensor:
    """The mean negative log-likelihood of the truth. A partner that is no candidate counts as 0."""
    entries, allowed = match.candidates
    columns = torch.arange(allowed.shape[2], device=truth.device) if entries.chosen is None else entries.chosen
    hits = allowed & (columns == truth[..., None])
    nats = -torch.where(truth >= 0, match.log_probs.where(hits, 0).sum(2), match.unmatched.clamp_min(1e-5).log())
    return _mean(nats.clamp_max(_KNEE) + (nats - _KNEE).clamp_min(0).log1p(), counted)


def _logistic(logits: Tensor, truth: Tensor, counted: Tensor) -> Tensor:
    return _mean(binary_cross_entropy_with_logits(logits, truth.float(), reduction="none"), counted)


def losses(network: Network, batch: Batch) -> tuple[Tensor, Tensor]:
    """The loss to descend, and its part from the last match. Every step has a loss, so all of them are tracked."""
    (pairs, truth), matcher = batch, matcher_for(batch.pairs, network)
    schedule, labelled = matcher.schedule._replace(tracked=matcher.schedule.steps), truth != IGNORED
    is_forced = (pairs.x_mask.sum(1) <= pairs.y_mask.sum(1))[:, None] & (not pairs.partial)
    possible, total = labelled & ~(is_forced & (truth < 0)), torch.zeros((), device=truth.device)
    for match, last in matcher._replace(schedule=schedule).steps():
        likeliest = match.candidates.entries.column_at(match.log_probs.argmax(2, keepdim=True))[..., 0]
        inlier = _logistic(last.prediction.inlier, likeliest == truth, labelled)
        total = total + (_EARLIER * _nll(match, truth, possible) + _INLIER * inlier) / schedule.steps
    candidates, logits = matcher.logits(last, dense=True)
    match = matcher.oracle.solve(candidates, logits, last.duals, schedule.last_rounds)
    if pairs.scores is not None and pairs.fit_scores and not pairs.partial:
        # A full match gives every point a partner. Only the logit of that pair can tell that it has none.
        chosen = logits.gather(2, match.log_probs.argmax(2, keepdim=True))[..., 0]
        total = total + _logistic(chosen + FULL_MATCH_NATS, truth >= 0, labelled & is_forced)
    final = _nll(match, truth, possible)
    return total + final, final.detach()


def _gradient(network: Network, batch: Batch) -> Tensor:
    """The scaled gradient of all weights end to end, and after it the last match's loss."""
    loss, final = losses(network, pytree.tree_map_only(Tensor, lambda part: part.to(network.score_gate.device), batch))
    parts = torch.autograd.grad(loss, list(network.parameters()), materialize_grads=True)
    flat = torch.cat([part.flatten() for part in parts])
    found = torch.cat([flat / flat.norm().clamp_min(_LEAST_NORM), final[None]])
    return found.where(found.isfinite().all(), 0)


def _optimizers(network: Network) -> list[torch.optim.Optimizer]:
    hidden = {value for value in network.parameters() if value.ndim == 2 and min(value.shape) >= 13}
    return [
        Muon([value for value in network.parameters() if value in hidden], _RATES[0], 0.02),
        torch.optim.AdamW([value for value in network.parameters() if value not in hidden], weight_decay=0),
    ]


def _resumed(path: Path, run: dict[str, Any], parts: list[Any]) -> int:
    """The steps that are done."""
    if not path.exists():
        return 0
    state = torch.load(path, map_location="cpu", weights_only=True)
    if state["run"] != run:
        raise ValueError(f"{path} is of a run with {state['run']}; pass those options, or another --output")
    for part, own in zip(parts, state["parts"], strict=True):
        part.load_state_dict(own)
    return int(state["done"])


def _step(network: Network, optimizers: list[torch.optim.Optimizer], rate: float, batches: list[Batch]) -> Tensor:
    """Each batch's loss."""
    sizes = [value.numel() for value in network.parameters()]
    gradients, finals = torch.stack([_gradient(network, batch) for batch in batches]).split([sum(sizes), 1], 1)
    for value, gradient in zip(network.parameters(), gradients.sum(0).split(sizes), strict=True):
        value.grad = gradient.view_as(value)
    for optimizer in optimizers:
        optimizer.param_groups[0]["lr"] = rate
        optimizer.step()
    return finals[:, 0]


def _plan(options: argparse.Namespace, stages: Sequence[tuple[str, ...]]) -> Plan:
    """In each stage the rate rises, stays, and falls to 0."""
    plan = []
    for stage, (kinds, steps, most) in enumerate(zip(stages, options.steps, _RATES, strict=False)):
        listed = cycle(recipes(kinds, options.seed + 100 * stage, options.points, _ROUNDS))
        for step in range(steps):
            rate = most * min((step + 1) / _WARM_UP, 1, (1 - step / steps) / _COOLING)
            plan.append((rate, list(islice(listed, _BATCHES))))
    return plan


def _follow(
    plan: Plan, network: Network, options: argparse.Namespace, scenes: Callable[[], list[Views]], path: Path
) -> None:
    """It goes on from the state at `path`, or else from the shared stages'. A batch follows from its number alone."""
    run, recent = {name: getattr(options, name) for name in _RUN}, dict[str, float]()
    parts: list[Any] = [network, *(optimizers := _optimizers(network))]
    done = _resumed(path if path.exists() else options.output.with_suffix(".state"), run, parts)
    for step in (bar := tqdm(range(done, len(plan)), path.name, len(plan), initial=done, mininterval=20)):
        rate, listed = plan[step]
        generators = (np.random.default_rng([options.seed, 1, _BATCHES * step + k]) for k in range(_BATCHES))
        batches = [batch_of(rng, recipe, scenes()) for rng, recipe in zip(generators, listed, strict=True)]
        for recipe, loss in zip(listed, _step(network, optimizers, rate, batches).tolist(), strict=True):
            recent[recipe.kind] = 0.98 * recent.get(recipe.kind, loss) + 0.02 * loss
        if (step + 1) % _SAVED_EVERY == 0 or step + 1 == len(plan):
            with replacing(path) as file:
                torch.save({"run": run, "done": step + 1, "parts": [part.state_dict() for part in parts]}, file)
            bar.set_postfix(recent, refresh=False)


def train(network: Network, options: argparse.Namespace) -> dict[str, Tensor]:
    """The mean of the weights that the endings lead to. Each alone is weak on some rare input, and their mean less so
    (Wortsman et al., "Model soups", 2022)."""

    @functools.cache
    def scenes() -> list[Views]:
        detector = None if options.without_aliked else aliked(options.aliked, network.score_gate.device)
        return list(tqdm(described_scenes(options.seed, options.scenes, detector), "scenes", options.scenes))

    _follow(_plan(options, STAGES), network, options, scenes, options.output.with_suffix(".state"))
    ends = []
    for number, kinds in enumerate(ENDINGS):
        path = options.output.with_suffix(f".{number}.state")
        _follow(_plan(options, (*STAGES, kinds)), network, options, scenes, path)
        ends.append(copy.deepcopy(network.state_dict()))
    return {name: torch.stack([end[name] for end in ends]).mean(0) for name in ends[0]}


def main() -> None:
    parser = argparse.ArgumentParser("python -m training.pretrain", description=__doc__)
    parser.add_argument("--steps", type=int, nargs=3, default=[4000, 2400, 1600], help="of each stage and of an ending")
    parser.add_argument("--points", type=int, default=700, help="in a batch")
    parser.add_argument("--scenes", type=int, default=40, help="each is photographed 8 times")
    parser.add_argument("--seed", type=int, default=0)
    parser.add_argument("--aliked", type=Path, help="the file aliked-n16.pth; by default kornia downloads it")
    parser.add_argument("--without-aliked", action="store_true", help="describe the scenes by SIFT and ORB alone")
    parser.add_argument("--device", default="cpu")
    parser.add_argument("-o", "--output", type=Path, default=Path("weights.npz"))
    options = parser.parse_args()
    torch.set_num_threads(1)  # the tensors are too small to share
    torch.set_flush_denormal(True)
    torch.manual_seed(options.seed)
    try:
        weights = train(fresh_network().to(checked_device(options.device)), options)
    except (OSError, ValueError) as error:
        parser.exit(1, f"error: {error}\n")
    arrays: dict[str, Any] = {name: value.half().cpu().numpy() for name, value in weights.items()}
    with replacing(options.output) as file:
        np.savez_compressed(file, **arrays)


if __name__ == "__main__":
    main()
