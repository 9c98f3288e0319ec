"""Five collections of labelled keypoint sets with features, and random pairs of them."""

import csv
import json
from collections import Counter
from collections.abc import Callable, Sequence
from pathlib import Path
from typing import NamedTuple

import numpy as np
import torch
from PIL import Image
from torch import Tensor
from torch.nn.functional import grid_sample, normalize
from tqdm import tqdm

from benchmarks.harness import Run
from torch_atgm.atomic import replacing
from torch_atgm.datasets import Keypoints, read_vertebrae, read_worm_heads
from torch_atgm.datasets.download import check_sha256
from torch_atgm.datasets.splits import CategoryPairs, Split
from torch_atgm.geometry.frames import normalise
from torch_atgm.learning import ImageEncoder
from torch_atgm.learning.batches import padded

PADDING, _SIDE, _LEAST_COMMON = -2, 224, 3
_TRAINING_SPECIES, _PER_SPECIES = 30, 20

Sides = tuple[list[Keypoints], list[Keypoints]]
Describe = Callable[[Tensor, Tensor], Tensor]


class Sets(NamedTuple):
    """(N, n, d) points, (N, n, c) features, and (N, n) labels: -1 for clutter, and -2 for padding."""

    points: Tensor
    features: Tensor
    labels: Tensor


class Batch(NamedTuple):
    """Both sides of B pairs, stacked: (2, B, n, d) points, masks and features; and the (B, n) true partners or -1."""

    points: Tensor
    masks: Tensor
    features: Tensor
    truth: Tensor


def _dinov2() -> Describe:
    encoder = ImageEncoder("dinov2_small").eval()
    return lambda image, places: encoder(image, places * _SIDE)[0]


def _resnet() -> Describe:
    """The second and third stages of ResNet-18, each at unit length."""
    from huggingface_hub import hf_hub_download
    from safetensors.torch import load_file
    from torchvision.models import resnet18
    from torchvision.models.feature_extraction import create_feature_extractor

    network = resnet18().eval()
    path = hf_hub_download("timm/resnet18.a1_in1k", "model.safetensors")
    check_sha256(path, "80c49dee3da4822c009c5a7fe591e9223c5a2cfcf95a4067ca4dfb5a7b89c612")
    network.load_state_dict(load_file(path))
    stages = create_feature_extractor(network, ["layer2", "layer3"])
    mean, deviation = torch.tensor([[0.485, 0.456, 0.406], [0.229, 0.224, 0.225]])[..., None, None]

    def describe(image: Tensor, places: Tensor) -> Tensor:
        maps = stages((image - mean) / deviation).values()
        sampled = (grid_sample(one, 2 * places[None] - 1, align_corners=False)[0, :, 0].T for one in maps)
        return torch.cat([normalize(part, dim=1) for part in sampled], 1)

    return describe


@torch.no_grad()
def _bird_pictures(data: Path, backbone: str) -> Sides:
    """DINOv2 is slow, and gets the first 20 of each species. ResNet gets two thirds of the training pictures and a
    third of the others."""
    folder, counts, sides = data / "bird-pictures", Counter[int](), (list[Keypoints](), list[Keypoints]())
    content = json.loads((folder / "keypoints.json").read_text())
    marks = {item["image_id"]: np.reshape(item["keypoints"], (-1, 3)) for item in content["annotations"]}
    describe = _dinov2() if backbone == "dinov2" else _resnet()
    for image in tqdm(content["images"], backbone):
        counts[image["species"]] += 1
        is_test, labels = image["species"] > _TRAINING_SPECIES, np.flatnonzero(marks[image["id"]][:, 2] > 0)
        thirds = (0,) if is_test else (0, 2)
        is_taken = counts[image["species"]] <= _PER_SPECIES if backbone == "dinov2" else image["id"] % 3 in thirds
        if is_taken and len(labels) >= _LEAST_COMMON:
            picture, points = Image.open(folder / image["file_name"]).convert("RGB"), marks[image["id"]][labels, :2]
            pixels = torch.tensor(np.array(picture.resize((_SIDE, _SIDE), Image.Resampling.BICUBIC))) / 255
            features = describe(pixels.permute(2, 0, 1)[None], torch.tensor(points / picture.size).float()[None])
            sides[is_test].append(Keypoints(points, labels, features=features.numpy()))
    return sides


def _bird_points(data: Path) -> Sides:
    """The first hundred species train."""
    folder, sides = data / "CUB_200_2011", (list[Keypoints](), list[Keypoints]())
    species = np.loadtxt(folder / "image_class_labels.txt")[:, 1]
    for parts, kind in zip(np.loadtxt(folder / "parts" / "part_locs.txt").reshape(-1, 15, 5), species, strict=True):
        if len(labels := np.flatnonzero(parts[:, 4])) > _LEAST_COMMON:
            sides[int(kind > 100)].append(
                Keypoints(parts[labels, 2:4], labels, features=np.zeros((len(labels), 0), "f"))
            )
    return sides


def _vertebrae(data: Path) -> Sides:
    def scans(*splits: Split) -> list[Keypoints]:
        sources = [read_vertebrae(data, split) for split in splits]
        return [scan for one in sources if isinstance(one, CategoryPairs) for _, scan in one.objects["spine"]]

    return scans("train", "val"), scans("test")


def _worms(data: Path) -> Sides:
    """The features are each neuron's colour, standardised within its worm."""
    numbers: dict[str, int] = {}

    def heads(*splits: Split) -> list[Keypoints]:
        found = []
        for head in (head for split in splits for head in read_worm_heads(data, split)):
            with (data / "worm-id" / "heads" / f"{head.name}.csv").open() as file:
                colours = np.nan_to_num([[float(row[f"aligned_{k}"]) for k in "RGB"] for row in csv.DictReader(file)])
            labels = [-1 if name is None else numbers.setdefault(name, len(numbers)) for name in head.names]
            colours = (colours - colours.mean(0)) / colours.std(0).clip(1e-6)
            found.append(Keypoints(head.points, np.array(labels), features=colours))
        return found

    return heads("train", "val"), heads("test")


READERS: dict[str, Callable[[Path], Sides]] = {
    "Bird pictures, DINOv2": lambda data: _bird_pictures(data, "dinov2"),
    "Bird pictures, ResNet-18": lambda data: _bird_pictures(data, "resnet"),
    "Bird coordinates": _bird_points,
    "Vertebrae": _vertebrae,
    "Worms": _worms,
}


def _packed(sets: Sequence[Keypoints]) -> tuple[Tensor, ...]:
    points, features = (padded([getattr(one, name) for one in sets]).float() for name in ("points", "features"))
    return points, features, padded([one.labels for one in sets], PADDING).long()


def labelled_sets(run: Run, name: str) -> tuple[Sets, Sets]:
    """For training and for testing. They are kept beside the results, since a backbone takes minutes."""
    if not (path := run.output / "sets" / f"{name}.pt").exists():
        sides = [_packed(side) for side in READERS[name](run.data)]
        with replacing(path) as file:
            torch.save(sides, file)
    training, testing = torch.load(path)
    return Sets(*training), Sets(*testing)


def draw_pairs(sets: Sets, count: int, rng: np.random.Generator) -> Batch:
    """Shuffled pairs of two different sets with three labels or more in common. Each set has an RMS radius of 1."""
    pairs: list[Tensor] = []
    while len(pairs) < count:
        for pair in torch.from_numpy(rng.integers(len(sets.labels), size=(count, 2))):
            first, second = sets.labels[pair]
            if pair[0] != pair[1] and torch.isin(first[first >= 0], second).sum() >= _LEAST_COMMON:
                pairs.append(pair)
    chosen = torch.stack(pairs[:count], 1)
    real = sets.labels[chosen] != PADDING
    order = (torch.from_numpy(rng.random(real.shape)) - real.double()).argsort(2)[..., : int(real.sum(2).max())]
    points, features, labels = (values[chosen[..., None], order] for values in sets)
    masks = labels != PADDING
    same = (labels[0][:, :, None] == labels[1][:, None]) & (labels[0] >= 0)[..., None]
    points = normalise(points.flatten(0, 1), masks.flatten(0, 1)).points.view(points.shape)
    return Batch(points, masks, features, same.int().argmax(2).where(same.any(2), -1))
