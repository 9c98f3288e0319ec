"""The synthetic fish of Chui and Rangarajan."""

from typing import Literal

from scipy.io import loadmat

from torch_atgm.datasets.locate import Layout, Root, reading
from torch_atgm.datasets.pair import Pair, in_order

_LAYOUT = Layout(
    "The fish set", "fish", "save_fish_<kind>_<level>_<trial>.mat", "data in https://github.com/jiayi-ma/PR-GLS"
)


def read_fish(root: Root, kind: Literal["def", "noise", "outlier", "occlusion", "rot"], level: int) -> list[Pair]:
    """Every trial of one kind and level of distortion."""
    pairs = []
    for path in sorted(_LAYOUT.find(root).glob(f"save_fish_{kind}_{level}_*.mat")):
        with reading(path):
            content = loadmat(path)
            inliers = len(content["y2"])
            pairs.append(Pair(in_order(content["x1"], inliers), in_order(content["y2a"], inliers), kind, path.stem))
    if not pairs:
        raise _LAYOUT.missing(f"{root} (kind {kind!r}, level {level})")
    return pairs
