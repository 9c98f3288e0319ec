"""A user's own head on frozen DINOv2 features of bird pictures, trained through Sinkhorn and through the layer."""

import json
from collections import defaultdict
from functools import partial
from pathlib import Path
from statistics import fmean
from typing import NamedTuple

import numpy as np
import torch
from PIL import Image
from torch import Tensor, nn
from tqdm import tqdm

from benchmarks.harness import Run, calibration_gap, spread
from benchmarks.user_network import Batch, plain_loss, rounded, sinkhorn
from torch_atgm import ATGMLayer, Matching
from torch_atgm.files.atomic import replacing
from torch_atgm.learning import ImageEncoder, match_scores

_PER_SPECIES, _LAST_TRAINING_SPECIES, _SIDE = 20, 30, 224


class Birds(NamedTuple):
    """(N, 15, 2) keypoints, which of them are `visible`, their `features`, and each bird's `species`."""

    points: Tensor
    visible: Tensor
    features: Tensor
    species: Tensor


@torch.no_grad()
def _encoded(folder: Path) -> Birds:
    content = json.loads((folder / "keypoints.json").read_text())
    marks = {item["image_id"]: item["keypoints"] for item in content["annotations"]}
    by_species = defaultdict(list)
    for image in content["images"]:
        by_species[image["species"]].append(image)
    images = [image for members in by_species.values() for image in members[:_PER_SPECIES]]
    triples = torch.tensor([marks[image["id"]] for image in images]).view(len(images), -1, 3)
    encoder, features = ImageEncoder("dinov2_small"), []
    for image, points in zip(tqdm(images, "DINOv2"), triples[..., :2], strict=True):
        picture = np.array(Image.open(folder / image["file_name"]).convert("RGB").resize((_SIDE, _SIDE)))
        features.append(
            encoder(torch.from_numpy(picture).permute(2, 0, 1)[None], points[None] * _SIDE / image["width"])
        )
    species = torch.tensor([image["species"] for image in images])
    return Birds(triples[..., :2], triples[..., 2] > 0, torch.cat(features), species)


def read_birds(run: Run) -> Birds:
    """The features are kept beside the results, since the backbone takes minutes."""
    if not (path := run.output / "bird-features.pt").exists():
        birds = _encoded(run.data / "bird-pictures")
        with replacing(path) as file:
            torch.save(tuple(birds), file)
    return Birds(*torch.load(path))


def _draw(rng: np.random.Generator, birds: Birds, pool: np.ndarray, count: int, filtered: bool) -> tuple[Batch, Tensor]:
    """Shuffled pairs with three keypoints or more in common, and the (2, B, 15, c) features of both sides."""
    chosen = torch.from_numpy(rng.choice(pool, (2, 3 * count)))
    common = birds.visible[chosen].all(0)
    usable = ((common.sum(1) >= 3) & (chosen[0] != chosen[1])).nonzero()[:count, 0]
    chosen, common = chosen[:, usable], common[usable]
    shown = common.expand(2, -1, -1) if filtered else birds.visible[chosen]
    parts = (torch.from_numpy(rng.random(shown.shape)) - shown.double()).argsort(2)
    masks = shown.gather(2, parts)
    points, features = (values[chosen[..., None], parts] for values in (birds.points, birds.features))
    truth = parts[1].argsort(1).gather(1, parts[0]).masked_fill(~common.gather(1, parts[0]), -1)
    return Batch(points[0], points[1], masks[0], masks[1], truth), features


def train_and_test(
    birds: Birds, through: str, filtered: bool, steps: int, seed: int, tuning: bool = False
) -> dict[str, float]:
    """F1 on unseen species, `through` "sinkhorn", "frank_wolfe" or "learned". `tuning` leaves the test species out."""
    torch.manual_seed(seed)
    rng, width = np.random.default_rng(seed), birds.features.shape[2]
    last = _LAST_TRAINING_SPECIES - 8 * tuning
    training = np.flatnonzero(birds.species <= last)
    testing = np.flatnonzero((birds.species > last) & ((birds.species <= _LAST_TRAINING_SPECIES) | (not tuning)))
    head = nn.Sequential(nn.LayerNorm(width), nn.Dropout(0.3), nn.Linear(width, 128), nn.GELU(), nn.Linear(128, 64))
    dustbin = None if filtered else nn.Parameter(torch.zeros(()))
    build = partial(ATGMLayer, mirror=True, partial=not filtered)
    layer = build(method="frank_wolfe", learn_weights=through == "learned")
    optimizer = torch.optim.AdamW([*head.parameters(), *layer.parameters(), *([] if dustbin is None else [dustbin])])
    schedule = torch.optim.lr_scheduler.OneCycleLR(optimizer, 0.002, total_steps=steps)

    def unary_of(features: Tensor) -> Tensor:
        x, y = head(features)
        return -x @ y.mT / 8

    def soft(batch: Batch, unary: Tensor) -> Tensor:
        if through == "sinkhorn":
            return sinkhorn(-unary, batch.x_mask, batch.y_mask, dustbin)
        result: Matching = layer(*batch[:4], unary=unary)
        return result.log_probs

    for _ in range(steps):
        batch, features = _draw(rng, birds, training, 16, filtered)
        optimizer.zero_grad()
        plain_loss("nll", soft(batch, unary_of(features)), batch).backward()
        optimizer.step()
        schedule.step()

    head.eval()
    with torch.no_grad():
        batch, features = _draw(np.random.default_rng(0), birds, testing, 2000, filtered)
        unary = unary_of(features)
        result = layer(*batch[:4], unary=unary)
        found = {"layer": result.indices}
        if through == "sinkhorn":
            found |= {
                "alone": rounded(soft(batch, unary), batch, filtered),
                "default": build()(*batch[:4], unary=unary).indices,
            }
    made = result.indices >= 0
    gap = calibration_gap(result.confidence[made].numpy(), (result.indices == batch.truth)[made].numpy())
    return {"gap": gap} | {name: 100 * float(match_scores(one, batch.truth).f1.mean()) for name, one in found.items()}


def run_bird_pictures(run: Run) -> None:
    birds, rows = read_birds(run), []
    for filtered, steps in tqdm([(True, 400), (False, 400), (False, 1200)], "bird pictures"):
        runs = {
            through: [
                run.figure(
                    f"birds {through} {filtered} {steps} {seed}",
                    partial(train_and_test, birds, through, filtered, steps, seed),
                )
                for seed in range(run.repeats)
            ]
            for through in ("sinkhorn", "frank_wolfe", "learned")
        }
        columns = (
            ("sinkhorn", "alone"),
            ("sinkhorn", "layer"),
            ("sinkhorn", "default"),
            ("frank_wolfe", "layer"),
            ("learned", "layer"),
        )
        scores = [spread([one[key] for one in runs[through]]) for through, key in columns]
        gaps = " / ".join(f"{fmean(one['gap'] for one in seeds):.3f}" for seeds in runs.values())
        rows.append(["Filtered" if filtered else "Unfiltered, F1", steps, *scores, gaps])
    header = ["Pairs", "Steps", "Sinkhorn", "The steps added untrained", "The default added untrained"]
    run.publish(
        "bird-pictures", [*header, "Trained through the steps", "With `learn_weights`", "Calibration gaps"], rows
    )
