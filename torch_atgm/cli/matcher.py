"""The matcher that the flags describe."""

from argparse import Namespace
from collections.abc import Sequence
from dataclasses import replace

import torch

from torch_atgm.cli.pair_files import FilePair
from torch_atgm.datasets.folder import keypoints_of, number_landmarks
from torch_atgm.datasets.pair import Keypoints
from torch_atgm.functional import match_many
from torch_atgm.layer import ATGMLayer
from torch_atgm.learning.storage import load_model
from torch_atgm.matching import Matching, unpadded
from torch_atgm.pipeline.inputs import PairError

_LAYER_FLAGS = ("method", "max_rotation", "partial", "unmatched_cost", "outlier_rounds", "lap", "memory_limit_gb")


def checked_device(name: str) -> torch.device:
    kind, _, number = name.partition(":")
    if name != "cpu" and not (kind == "cuda" and (name == "cuda" or number.isdecimal())):
        raise ValueError(f"--device must be cpu, cuda or cuda:N; got {name!r}")
    if kind == "cuda" and int(number or 0) >= torch.cuda.device_count():
        raise ValueError(f"--device {name} is not there: torch sees {torch.cuda.device_count()} CUDA cards")
    return torch.device(name)


class Matcher:
    def __init__(self, arguments: Namespace) -> None:
        self.options = {name: value for name in _LAYER_FLAGS if (value := getattr(arguments, name)) is not None}
        self._device = checked_device(arguments.device)
        self._model = None if arguments.model is None else load_model(arguments.model).to(self._device)
        ATGMLayer(**(self._model.config["layer"] if self._model else {}) | self.options)  # refuses bad flags early

    @torch.no_grad()
    def __call__(self, pairs: Sequence[FilePair]) -> list[Matching]:
        try:
            if self._model is None:
                xs = [torch.from_numpy(pair.source.points).to(self._device) for pair in pairs]
                ys = [torch.from_numpy(pair.target.points).to(self._device) for pair in pairs]
                return match_many(xs, ys, batch_size=len(pairs), **self.options)
            sources, targets = ([self._keypoints(pair, side) for pair in pairs] for side in (0, 1))
            batch = self._model(sources, targets, **self.options)
            return [unpadded(batch, k, len(sources[k]), len(targets[k])) for k in range(len(pairs))]
        except PairError as error:
            raise ValueError(error.reason) from None

    def _keypoints(self, pair: FilePair, side: int) -> Keypoints:
        assert self._model is not None
        path, file, config = pair.paths[side], (pair.source, pair.target)[side], self._model.config
        labels = list(range(len(file.points)))
        if side == 0 and "template" in (config["edge_weights"], config["shift_weights"]):
            labels = number_landmarks({path: file})[path]
            if max(labels) + 1 != config["landmarks"]:
                raise ValueError(
                    f"{path} has {max(labels) + 1} landmarks, but the model's template needs all {config['landmarks']}"
                )
        keypoints = keypoints_of(path, file, labels)
        keypoints = replace(keypoints, image=pair.images[side]) if pair.images else keypoints
        if config["backbone"] and keypoints.image is None:
            raise ValueError(f"the model needs a picture for {path}; put {path.stem}.png beside it, or pass --images")
        return keypoints
