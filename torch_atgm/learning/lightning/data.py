"""The DataModule."""

import os
from collections.abc import Callable, Sequence
from dataclasses import replace
from functools import cached_property, partial
from pathlib import Path
from typing import Any, Literal, cast

import torch
from numpy.random import Generator
from pytorch_lightning import LightningDataModule
from torch.utils.data import DataLoader, Dataset

from torch_atgm import datasets
from torch_atgm.datasets.coco import survey_coco
from torch_atgm.datasets.folder import Survey, survey_folder
from torch_atgm.datasets.pair import Pair
from torch_atgm.datasets.splits import CategoryPairs, Split
from torch_atgm.learning.lightning.samples import Augmentation, Protocol, Sample, Samples, collate
from torch_atgm.learning.lightning.unlabelled import Cycles, TaughtPairs, collate_cycles, held_apart
from torch_atgm.options import check_choice

Name = Literal[
    "moving_parts", "gaussian", "warped", "house", "cars_motorbikes", "willow", "spair", "pascal_voc", "cub",
    "animal_pose", "worms", "vertebrae", "coco", "folder",
]  # fmt: skip
ProtocolName = Literal["plain", "thinkmatch"]
Filter = Literal["intersection", "unfiltered"]

_GENERATED = ("moving_parts", "gaussian", "warped")
_GENERATED_PAIRS, _CYCLES = 256, 256
_SPLITS: tuple[Split, ...] = ("train", "val", "test")


class KeypointData(LightningDataModule):
    """Ragged batches of pairs. Validation never shares an object with training or testing.

    Args:
        name: the data set.
        root: its folder, or the JSON file for "coco". By default the environment's ATGM_DATA, or else "data".
        options: further arguments of its reader or generator, such as `categories`.
        download: whether to fetch Willow if it is missing.
        keypoints: "intersection" drops the landmarks that only one side has; "unfiltered" keeps them.
        protocol: "thinkmatch" scores as that project does: it redraws a pair with two points or fewer on a side or
            none in common, and scales each object's box to a square.
        least_common: a pair with fewer landmarks in common is redrawn.
        source_inliers: how many random inliers x keeps, if not all.
        outliers: how many of the data's own outliers x and y keep, if not all.
        clutter: how many uniform outliers are added to x and to y.
        rotation: in training, each side turns by up to so many degrees.
        stretch: in training, the deviation of each axis's log scale.
        jitter: in training, the deviation of each point, in RMS radii.
        mirror: in training, half of the pairs are mirrored, images included.
        left_right: the pairs of labels that trade places in a mirror image, such as the two eyes'.
        pairs_per_epoch: random training pairs in an epoch.
        val_pairs: fixed random pairs for validation, if not all of them.
        test_pairs: the same for testing and prediction.
        batch_size: pairs in a batch.
        num_workers: processes that load data.
        unlabelled: whether few files of a folder have labels, or none. The model then teaches itself, and validation
            and testing follow points around cycles of held-out sets; `val_pairs` and `test_pairs` count those.
    """

    def __init__(
        self,
        name: Name = "moving_parts",
        *,
        root: str | None = None,
        options: dict[str, Any] | None = None,
        download: bool = False,
        keypoints: Filter = "intersection",
        protocol: ProtocolName = "plain",
        least_common: int = 0,
        source_inliers: int | None = None,
        outliers: tuple[int, int] | None = None,
        clutter: tuple[int, int] = (0, 0),
        rotation: float = 0.0,
        stretch: float = 0.0,
        jitter: float = 0.0,
        mirror: bool = False,
        left_right: list[tuple[int, int]] | None = None,
        pairs_per_epoch: int = 512,
        val_pairs: int | None = 256,
        test_pairs: int | None = None,
        batch_size: int = 32,
        num_workers: int = 0,
        unlabelled: bool = False,
    ) -> None:
        settings = {name: value for name, value in locals().items() if name not in ("self", "__class__")}
        super().__init__()
        check_choice("name", name, Name)
        check_choice("keypoints", keypoints, Filter)
        check_choice("protocol", protocol, ProtocolName)
        if download and name != "willow":
            raise ValueError(f"only willow can be downloaded; put {name} under `root` yourself")
        if unlabelled and (name != "folder" or keypoints != "unfiltered"):
            raise ValueError("unlabelled needs a folder of point files, and keypoints='unfiltered'")
        self._unlabelled = unlabelled
        self._name, self._options, self._download = name, options or {}, download
        self._root = root or os.environ.get("ATGM_DATA", "data")
        self.settings = settings | {"root": root and str(Path(root).expanduser().resolve())}
        self._protocol = Protocol(
            keypoints == "intersection", source_inliers, outliers, clutter, protocol == "thinkmatch", least_common
        )
        sided = [label for labels in left_right or () for label in labels]
        if len(set(sided)) < len(sided) or min(sided, default=0) < 0:
            raise ValueError(f"left_right must hold each label once at most, and none below 0; got {left_right}")
        self._augmentation = Augmentation(rotation, stretch, jitter, mirror, left_right or ())
        self._counts = dict(zip(_SPLITS, (pairs_per_epoch, val_pairs, test_pairs), strict=True))
        self._loader_options: dict[str, Any] = {"batch_size": batch_size, "num_workers": num_workers}
        self._pairs: dict[Split, Sequence[Pair]] = {}
        # For the epoch in which a run was stopped, the samples that it had seen.
        self._seen: dict[int | None, int] = {}

    def prepare_data(self) -> None:
        if self._download:
            datasets.download_willow(self._root)

    def setup(self, stage: str) -> None:
        if self.trainer is not None:  # each epoch has its own seed, and without labels a new teacher
            self.trainer.reload_dataloaders_every_n_epochs = 1  # type: ignore[attr-defined]

    @cached_property
    def _seed(self) -> int:
        return torch.initial_seed()

    def state_dict(self) -> dict[str, Any]:
        """The seed, and how far the run has come in its epoch."""
        progress: Any = self.trainer.fit_loop.epoch_loop.batch_progress if self.trainer else None
        if self.trainer is None or progress is None or progress.is_last_batch:
            return {"seed": self._seed}
        samples = progress.current.processed * self._loader_options["batch_size"] * self.trainer.world_size
        return {"seed": self._seed, "epoch": self.trainer.current_epoch, "samples": samples}

    def load_state_dict(self, state_dict: dict[str, Any]) -> None:
        self._seed, self._seen = state_dict["seed"], {state_dict.get("epoch"): state_dict.get("samples", 0)}

    @cached_property
    def _every_set(self) -> CategoryPairs:
        """Of a folder, whatever labels its files have."""
        return cast(CategoryPairs, datasets.read_folder(self._root, "all", unlabelled=True, **self._options))

    def _source(self, split: Split) -> tuple[Callable[[int, Generator], Pair], int]:
        count = self._counts[split]
        if self._unlabelled:
            if self.trainer is None or count is None:
                raise ValueError("unlabelled data needs a Trainer, whose model is the teacher, and pairs_per_epoch")
            trainer, objects = cast(Any, self.trainer), held_apart(self._every_set.objects)[0]
            model, own = trainer.lightning_module.model, count // trainer.world_size
            return TaughtPairs(objects, model, trainer.current_epoch, own, trainer.global_rank), count
        if self._name in _GENERATED:
            generate = partial(getattr(datasets, f"{self._name}_pair"), **self._options)
            return partial(_generated, generate), count or _GENERATED_PAIRS
        if split not in self._pairs:
            self._pairs[split] = getattr(datasets, f"read_{self._name}")(self._root, split, **self._options)
        if len(pairs := self._pairs[split]) == 0:
            raise ValueError(
                f"the {split} split of {self._name} under {self._root} has no pair; a category needs 6 objects"
            )
        if count is None or (split != "train" and count >= len(pairs) and not self._protocol.is_random):
            return partial(_listed, pairs), len(pairs)
        return partial(_drawn, pairs), count

    def survey(self) -> Survey:
        """What a folder or a COCO file holds."""
        return (survey_coco if self._name == "coco" else survey_folder)(self._root, **self._options)

    def feature_dim(self) -> int:
        """The channels of the data's own node features, or 0."""
        if self._name not in ("folder", "vertebrae"):
            return 0
        is_folder = self._name == "folder"
        pairs = self._every_set if is_folder else datasets.read_vertebrae(self._root, "all", **self._options)
        objects = cast(CategoryPairs, pairs).objects
        widths = {
            name: 0 if side.features is None else side.features.shape[1]
            for members in objects.values()
            for name, side in members
        }
        if len(set(widths.values())) > 1:
            odd, usual = min(widths, key=widths.__getitem__), max(widths, key=widths.__getitem__)
            raise ValueError(
                f"{usual} has {widths[usual]} node features and {odd} has {widths[odd]}; "
                "give every file the same, or set matcher.feature_dim=0"
            )
        return max(widths.values(), default=0)

    def _loader(self, split: Split, shuffle: bool = True) -> DataLoader[Sample]:
        seed = _SPLITS.index(split), 0
        samples = Samples(*self._source(split), seed, self._protocol, None, shuffle)
        if split == "train":  # they follow from the seed and the epoch alone, so that a resumed run meets the same
            epoch = self.trainer.current_epoch if self.trainer else 0
            seed, first = (self._seed, epoch), self._seen.get(epoch, 0)
            samples = replace(samples, seed=seed, augmentation=self._augmentation, first=first)
        return self._batches(samples)

    def _batches(self, samples: Dataset[Any], join: Callable[..., Any] = collate) -> DataLoader[Any]:
        model = getattr(self.trainer.lightning_module, "model", None) if self.trainer else None
        collate_fn = partial(join, image_size=getattr(model, "image_size", None))
        return DataLoader(samples, collate_fn=collate_fn, **self._loader_options)

    def _held_out(self, split: Split) -> DataLoader[Any]:
        if not self._unlabelled:
            return self._loader(split)
        cycles = Cycles(held_apart(self._every_set.objects)[1], self._counts[split] or _CYCLES, _SPLITS.index(split))
        return self._batches(cycles, collate_cycles)

    def train_dataloader(self) -> DataLoader[Sample]:
        return self._loader("train")

    def val_dataloader(self) -> DataLoader[Sample]:
        return self._held_out("val")

    def test_dataloader(self) -> DataLoader[Sample]:
        return self._held_out("test")

    def predict_dataloader(self) -> DataLoader[Sample]:
        if self._name != "folder" or not (self._unlabelled or (survey := self.survey()).mixed or not survey.labelled):
            return self._loader("test", shuffle=False)
        # Without labels there is nothing to split or to filter by.
        pairs = self._every_set
        source = partial(_listed, pairs), min(len(pairs), self._counts["test"] or len(pairs))
        return self._batches(
            Samples(*source, (0,), replace(self._protocol, intersection=False, least_common=0), None, False)
        )


def _generated(generate: Callable[[Generator], Pair], _number: int, rng: Generator) -> Pair:
    return generate(rng)


def _listed(pairs: Sequence[Pair], number: int, rng: Generator) -> Pair:
    return pairs[number] if number >= 0 else _drawn(pairs, number, rng)


def _drawn(pairs: Sequence[Pair], _number: int, rng: Generator) -> Pair:
    return pairs.draw(rng) if isinstance(pairs, CategoryPairs) else pairs[int(rng.integers(len(pairs)))]
