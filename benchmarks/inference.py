"""What inference on photographs costs: unrelated pairs, the evidence, threads, and the export."""

import tempfile
from functools import partial
from pathlib import Path
from typing import Any

import cv2
import numpy as np
import torch

from benchmarks.facades import facade_pairs
from benchmarks.harness import Run, race, timed
from torch_atgm import ATGMLayer, export_onnx, match

_PAIRS, _KEYPOINTS = 8, 1024
Arguments = dict[str, Any]


def _read(pairs: list[Arguments], fields: tuple[str, ...], **options: Any) -> None:
    for pair in pairs:
        result = match(**pair, partial=True, **options)
        for name in fields:
            getattr(result, name)


def _on_threads(threads: int, batch: Arguments) -> None:
    before = torch.get_num_threads()
    torch.set_num_threads(threads)
    try:
        _read([batch], ("indices",), method="frank_wolfe")
    finally:
        torch.set_num_threads(before)


def _unrelated(run: Run, pairs: list[Arguments]) -> list[Arguments]:
    """With an Oxford picture in the place of each second facade."""
    found = []
    for pair, file in zip(pairs, sorted((run.data / "oxford").glob("*/img[12].*")), strict=False):
        image: Any = cv2.imread(str(file), cv2.IMREAD_GRAYSCALE)
        keypoints, descriptors = cv2.SIFT.create(_KEYPOINTS).detectAndCompute(image, None)
        found.append(pair | {"y": keypoints, "y_features": descriptors})
    return found


@torch.no_grad()
def run_inference(run: Run) -> None:
    views = [(a, b) for a, b in facade_pairs(run.data, "SIFT", 1) if len(a.points) == len(b.points) == _KEYPOINTS]
    pairs = [
        {"x": a.points, "y": b.points, "x_features": a.descriptors, "y_features": b.descriptors}
        for a, b in views[:: max(1, len(views) // _PAIRS)][: 1 if run.quick else _PAIRS]
    ]
    unrelated, batch = _unrelated(run, pairs), {name: np.stack([pair[name] for pair in pairs]) for name in pairs[0]}
    times = race(
        run,
        {
            "steps": partial(_read, unrelated, ("indices",), method="frank_wolfe"),
            "default": partial(_read, unrelated, ("indices",)),
            "evidence": partial(_read, unrelated, ("indices", "evidence")),
            "one": partial(_on_threads, 1, batch),
            "two": partial(_on_threads, 2, batch),
        },
        5,
    )
    with tempfile.TemporaryDirectory() as folder:
        seconds = timed(
            partial(export_onnx, ATGMLayer(feature_dim=8, partial=True), Path(folder, "m.onnx")), run.device
        )
    rows = [
        ["Unrelated pictures: the default method's time over the steps'", f"{times['default'] / times['steps']:.2f}"],
        ["The same: time with `evidence` over that without", f"{times['evidence'] / times['default']:.2f}"],
        [f"A batch of {len(pairs)} pairs: speed on two threads over one", f"{times['one'] / times['two']:.2f}"],
        ["`export_onnx`, in seconds", f"{seconds:.0f}"],
    ]
    run.publish("inference", ["Case", "Figure"], rows)
