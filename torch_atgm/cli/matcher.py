"""The matcher that the flags describe."""

from argparse import Namespace
from collections.abc import Callable, Sequence
from dataclasses import replace
from itertools import combinations
from typing import Any

import torch

from torch_atgm.cli.devices import checked_device
from torch_atgm.cli.pair_files import FilePair
from torch_atgm.datasets.folder import keypoints_of, landmark_names, number_landmarks
from torch_atgm.datasets.pair import Keypoints
from torch_atgm.functional import match_many
from torch_atgm.layer import ATGMLayer, variant
from torch_atgm.learning.model import MatchingModel
from torch_atgm.learning.storage import load_model, settings_of
from torch_atgm.matching import Matching, unpadded
from torch_atgm.pipeline.inputs import PairError

_LAYER_FLAGS = (
    "method",
    "max_rotation",
    "mirror",
    "motion",
    "max_shift",
    "partial",
    "unmatched_cost",
    "outlier_rounds",
    "lap",
    "memory_limit_gb",
)
# What may explain a pair, the likeliest first.
_REMEDIES = {
    "--max-rotation 180": ("max_rotation", 180.0),
    "--mirror": ("mirror", True),
    "--partial": ("partial", True),
}
# A further pose must add so many nats to the evidence, and this share of it.
_WORTHWHILE_NATS, _WORTHWHILE_SHARE = 8.0, 0.05
# With --auto, points are left out if fewer than this share of the matches are likelier than not.
_MOSTLY = 0.9


class PairMatcher:
    def __init__(self, arguments: Namespace) -> None:
        self.options = {name: value for name in _LAYER_FLAGS if (value := getattr(arguments, name)) is not None}
        self._device = checked_device(arguments.device)
        self._progress = not arguments.quiet and not arguments.pairs
        loaded = None if arguments.model is None else load_model(arguments.model).to(self._device)
        if not isinstance(loaded, MatchingModel | ATGMLayer | None):
            raise ValueError(f"{arguments.model} is an atlas; use it with 'atgm label'")
        self._model = loaded if isinstance(loaded, MatchingModel) else None
        self._layer = loaded if isinstance(loaded, ATGMLayer) else None
        ATGMLayer(**self._settings)  # refuses bad flags early

    @property
    def _settings(self) -> dict[str, Any]:
        own = settings_of(self._layer) if self._layer else self._model.config["layer"] if self._model else {}
        return dict(own) | self.options

    def _descriptors(self, pair: FilePair) -> Sequence[Any]:
        """A layer that was loaded takes those beside the point files."""
        if self._layer is None:
            return pair.descriptors or (None, None)
        files = zip(pair.paths, (pair.source, pair.target), strict=True)
        return [keypoints_of(path, file, [-1] * len(file.points)).features for path, file in files]

    @torch.no_grad()
    def __call__(self, pairs: Sequence[FilePair], **changes: Any) -> list[Matching]:
        options: dict[str, Any] = self.options | changes | {"progress": self._progress}
        known = [pair.known for pair in pairs]
        try:
            if self._model is None:
                xs, ys = (
                    [self._tensor(file.points) for file in side]
                    for side in zip(*((p.source, p.target) for p in pairs), strict=True)
                )
                described = [self._descriptors(pair) for pair in pairs]
                options = {"layer": variant(self._layer, **options)} if self._layer else options
                x_features, y_features = zip(*described, strict=True)
                return match_many(
                    xs, ys, batch_size=len(pairs), known=known, x_features=x_features, y_features=y_features, **options
                )
            sources, targets = ([self._keypoints(pair, side) for pair in pairs] for side in (0, 1))
            batch = self._model(sources, targets, known=None if known[0] is None else known, **options)
            return [unpadded(batch, k, len(sources[k]), len(targets[k])) for k in range(len(pairs))]
        except PairError as error:
            raise ValueError(error.reason) from None

    def _tensor(self, points: Any) -> torch.Tensor:
        return (
            torch.from_numpy(points).to(torch.float32 if self._device.type == "mps" else torch.float64).to(self._device)
        )

    def _untried(self) -> list[str]:
        settings = self._settings
        flags = [flag for flag, (name, value) in _REMEDIES.items() if settings.get(name) != value]
        is_searched = (self._model.method if self._model else settings.get("method")) != "frank_wolfe"
        if is_searched and settings.get("max_rotation") is None:  # that tries every turn already
            flags.remove("--max-rotation 180")
        return [] if settings.get("method") == "paper" else flags

    def doubt(self, evidence: float) -> str:
        """The warning for a pair with this `evidence`, which is not above 0."""
        cure = f"; try {', '.join(self._untried())}, or --auto for all of them" if self._untried() else ""
        return f"nothing shows that the sets match (evidence {evidence:.0f} nats), so the result may be chance{cure}"

    def best_setting(self, pair: FilePair, say: Callable[[str], None]) -> Matching:
        """Try the flags that were not given, and keep the fewest that explain the pair."""
        untried, tried = self._untried(), {}
        poses = [flag for flag in untried if flag != "--partial"]

        def attempt(flags: tuple[str, ...]) -> float:
            (tried[flags],) = self([pair], **dict(_REMEDIES[flag] for flag in flags))
            say(f"evidence {float(tried[flags].evidence):.0f} nats with {' '.join(flags) or 'no further flag'}")
            return float(tried[flags].evidence)

        def best_pose(*others: str) -> tuple[tuple[str, ...], float]:
            best, most = others, attempt(others)
            for flags in [(*flags, *others) for size in (1, 2) for flags in combinations(poses, size)]:
                if (evidence := attempt(flags)) > max(0, most + _WORTHWHILE_NATS + _WORTHWHILE_SHARE * abs(most)):
                    best, most = flags, evidence
            return best, most

        best, most = best_pose()
        sure = tried[best].confidence[tried[best].indices >= 0] > 0.5
        if "--partial" in untried and (most <= 0 or sure.float().mean() < _MOSTLY):
            flags, evidence = best_pose("--partial")
            if evidence > 0:
                best, most = flags, evidence
        say(f"explained by {' '.join(best) or 'the flags as given'}" if most > 0 else "no flag explains the data")
        self.options |= dict(_REMEDIES.values())  # none is left to suggest
        return tried[best]

    def _keypoints(self, pair: FilePair, side: int) -> Keypoints:
        assert self._model is not None
        path, file, config = pair.paths[side], (pair.source, pair.target)[side], self._model.config
        labels = list(range(len(file.points)))
        templated = side == 0 and "template" in (config["edge_weights"], config["shift_weights"])
        if templated and set(names := landmark_names(file)) - {""} <= set(known := config.get("names") or ()):
            labels = [known.index(name) if name else -1 for name in names]
        elif templated:
            labels = number_landmarks({(path, ""): file})[path, ""]
            if max(labels) + 1 != config["landmarks"]:
                raise ValueError(
                    f"{path} has {max(labels) + 1} landmarks, but the model's template needs all {config['landmarks']}"
                )
        keypoints = keypoints_of(path, file, labels)
        keypoints = replace(keypoints, image=pair.images[side]) if pair.images else keypoints
        if config["backbone"] and keypoints.image is None:
            raise ValueError(f"the model needs a picture for {path}; put {path.stem}.png beside it, or pass --images")
        return keypoints
