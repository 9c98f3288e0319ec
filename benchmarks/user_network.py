"""A user's network, trained in a plain loop: through Sinkhorn, through attention, and through the layer."""

import time
from collections.abc import Callable
from functools import partial
from statistics import fmean
from typing import NamedTuple

import numpy as np
import torch
from matplotlib.figure import Figure
from torch import Tensor, nn
from tqdm import tqdm

from benchmarks.harness import Run, spread
from benchmarks.labelled_sets import READERS, Batch, Sets, draw_pairs, labelled_sets
from benchmarks.matchers import Attention, EdgeFeatures, Encoder, OnFeatures, OnScores, Sinkhorn
from benchmarks.scoring import calibration_gap
from benchmarks.workloads import plain_loss
from torch_atgm import ATGMLayer
from torch_atgm.assignment.solve import solve_allowed
from torch_atgm.cli.plots import save
from torch_atgm.learning import match_scores
from torch_atgm.steps.rounding import LEAST_PROBABILITY
from torch_atgm.tensors import outer_mask, take_matched

_STEPS, _LONG_STEPS, _RATE, _FEW_SETS = 400, 1600, 2e-3, 10
_TEST_SEED = 99
_STYLES = ("o", "tab:gray"), ("o", "tab:red"), ("s", "tab:gray"), ("s", "tab:red")


def _without_context(dim: int) -> nn.Module:
    """The features never attend within their set."""
    matcher = OnFeatures(dim)
    for attention in matcher.layer.network.features.attention:  # type: ignore[union-attr]
        attention.forward = lambda features, *_: features
    return matcher


def _without_features_in_s(dim: int) -> nn.Module:
    """The layer through which the features reach S stays at 0."""
    matcher = OnFeatures(dim)
    matcher.layer.network.features.to_state.requires_grad_(False)  # type: ignore[union-attr]
    return matcher


MATCHERS: dict[str, Callable[[int], nn.Module]] = {
    "Sinkhorn": Sinkhorn,
    "`scores`": OnScores,
    "Attention": Attention,
    "`feature_dim`": OnFeatures,
}
_ABLATIONS: dict[str, Callable[[int], nn.Module]] = {
    "Without F": partial(OnFeatures, edge_scale=0),
    "Without G": partial(OnFeatures, shift_scale=0),
    "Without context": _without_context,
    "Without features in S": _without_features_in_s,
}
_WITH_TERM = {"`scores` and edge features": EdgeFeatures}


class Trained(NamedTuple):
    f1: float
    calibration_gap: float
    step_seconds: float


def _test_batch(testing: Sets) -> Batch:
    size = testing.points.shape[1]
    return draw_pairs(testing, 60 if size > 100 else 500 if size > 20 else 1500, np.random.default_rng(_TEST_SEED))


@torch.no_grad()
def _untrained(run: Run, name: str) -> float:
    """The layer without parameters, on the raw features."""
    batch = _test_batch(labelled_sets(run, name)[1])
    layer, (f, g) = ATGMLayer(method="frank_wolfe", partial=True, mirror=True).eval(), batch.features
    indices = layer(*batch.points, *batch.masks, x_features=f, y_features=g).indices
    return 100 * float(match_scores(indices, batch.truth).f1.mean())


def train_and_test(
    training: Sets, testing: Sets, matcher_of: Callable[[int], nn.Module], steps: int, seed: int
) -> Trained:
    torch.manual_seed(seed)
    rng, (_, size, dim) = np.random.default_rng(seed), training.points.shape
    encoder, matcher = Encoder(training.features.shape[2]), matcher_of(dim)
    optimizer = torch.optim.AdamW([*encoder.parameters(), *matcher.parameters()], fused=True)
    schedule = torch.optim.lr_scheduler.OneCycleLR(optimizer, _RATE, total_steps=steps)
    pairs = 2 if size > 100 else 16

    def matched(batch: Batch) -> Tensor:
        found: Tensor = matcher(batch.points, batch.masks, encoder(*batch[:3]))
        return found

    seconds = 0.0
    for _ in range(steps):
        batch, start = draw_pairs(training, pairs, rng), time.process_time()
        optimizer.zero_grad()
        out = matched(batch)
        plain_loss(getattr(out, "log_probs", out), batch.truth, batch.masks[0]).backward()
        optimizer.step()
        schedule.step()
        seconds += time.process_time() - start

    encoder.eval()
    matcher.eval()
    batch = _test_batch(testing)
    with torch.no_grad():
        out = matched(batch)
        if isinstance(out, Tensor):  # the rivals are rounded as the layer is
            indices = solve_allowed(LEAST_PROBABILITY - out.exp(), outer_mask(*batch.masks), True, "scipy")
            confidence = take_matched(out, indices).exp()
        else:
            indices, confidence = out.indices, out.confidence
    gap = calibration_gap(confidence[indices >= 0].numpy(), (indices == batch.truth)[indices >= 0].numpy())
    return Trained(100 * float(match_scores(indices, batch.truth).f1.mean()), gap, seconds / steps)


def trained(run: Run, name: str, matcher: str, steps: int = _STEPS, few: int | None = None) -> list[Trained]:
    """Once for each seed. With `few`, so many labelled sets train."""

    def once(seed: int) -> Trained:
        torch.set_flush_denormal(True)
        training, testing = labelled_sets(run, name)
        if few:
            chosen = np.random.default_rng(seed).permutation(len(training.labels))[:few]
            training = Sets(*(part[chosen] for part in training))
        matcher_of = (MATCHERS | _ABLATIONS | _WITH_TERM)[matcher]
        return train_and_test(training, testing, matcher_of, 2 if run.quick else steps, seed)

    seeds = range(run.seed, run.seed + run.repeats)
    return [Trained(*run.figure(f"network {name} {matcher} {steps} {few} {k}", partial(once, k))) for k in seeds]


def _f1(results: list[Trained]) -> str:
    return spread([one.f1 for one in results])


def run_network(run: Run) -> None:
    scores, costs, means = [], [], {}
    for name in tqdm(["Vertebrae"] if run.quick else READERS, "network"):
        results = [trained(run, name, matcher) for matcher in MATCHERS]
        scores.append([name, *map(_f1, results)])
        means[name] = [Trained(*map(fmean, zip(*own, strict=True))) for own in results]
        gaps = [f"{fmean(one.calibration_gap for one in results[k]):.3f}" for k in (1, 3)]
        costs.append([name, *(f"{1000 * fmean(one.step_seconds for one in own):.0f}" for own in results), *gaps])
    run.publish("network", ["Sets", *MATCHERS], scores)
    gap_titles = "Calibration gap, `scores`", "Calibration gap, `feature_dim`"
    run.publish("network-cost", ["Sets", *(f"{name}, ms" for name in MATCHERS), *gap_titles], costs)
    _draw(run, means)


def _draw(run: Run, means: dict[str, list[Trained]]) -> None:
    """Accuracy against cost, with a panel for each kind of set."""
    figure = Figure(figsize=(2.3 * len(means), 3), layout="constrained")
    for axes, (name, results) in zip(figure.subplots(1, len(means), squeeze=False)[0], means.items(), strict=True):
        for matcher, one, (marker, colour) in zip(MATCHERS, results, _STYLES, strict=True):
            label = f"torch-atgm, {matcher.strip('`')}" if "`" in matcher else matcher
            axes.scatter(1000 * one.step_seconds, one.f1, 60, colour, marker=marker, label=label)
        axes.margins(0.15)
        axes.set_xlim(left=0)
        axes.set_title(name, fontsize=10)
        axes.set_xlabel("Training step, ms")
    figure.axes[0].set_ylabel("F1 on unseen objects, %")
    figure.legend(*axes.get_legend_handles_labels(), loc="outside lower center", ncols=len(MATCHERS), frameon=False)
    save(figure, run.picture("network"))


def run_long_training(run: Run) -> None:
    names = "Bird pictures, ResNet-18", "Bird coordinates"
    rows = [[name, *(_f1(trained(run, name, matcher, _LONG_STEPS)) for matcher in MATCHERS)] for name in tqdm(names)]
    run.show("network-long", ["Sets", *MATCHERS], rows)


def run_few_labels(run: Run) -> None:
    names, matchers = [name for name in READERS if name != "Bird coordinates"], ("Attention", "`feature_dim`")
    rows = [
        [name, _untrained(run, name), *(_f1(trained(run, name, matcher, few=_FEW_SETS)) for matcher in matchers)]
        for name in tqdm(names)
    ]
    run.publish("network-few", ["Sets", "Untrained layer", *matchers], rows)


def run_network_ablation(run: Run) -> None:
    names, matchers = ("Bird pictures, ResNet-18", "Vertebrae", "Worms"), ("`feature_dim`", *_ABLATIONS)
    rows = [[name, *(_f1(trained(run, name, matcher)) for matcher in matchers)] for name in tqdm(names)]
    run.publish("network-ablation", ["Sets", *matchers], rows)


def run_own_term(run: Run) -> None:
    name, matchers = "Bird pictures, ResNet-18", ("Sinkhorn", "`scores`", *_WITH_TERM, "Attention")
    rows = [[matcher, _f1(trained(run, name, matcher))] for matcher in tqdm(matchers)]
    run.publish("own-term", ["Matcher", "F1"], rows)
