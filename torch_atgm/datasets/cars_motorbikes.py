"""The Cars and Motorbikes pairs of Leordeanu, Hebert and Sukthankar."""

from collections.abc import Iterable

from scipy.io import loadmat

from torch_atgm.datasets.locate import Layout, Root, reading
from torch_atgm.datasets.pair import Pair, in_order
from torch_atgm.datasets.splits import Split, take_split

_LAYOUT = Layout(
    "Cars and Motorbikes",
    "Data_for_Cars_and_Motorbikes",
    "Data_Pairs_{Cars,Motorbikes}/pair_1.mat ...",
    "https://github.com/zzhang1987/HyperGraphMatchingBP",
)


def read_cars_motorbikes(
    root: Root, split: Split = "all", *, categories: Iterable[str] = ("Cars", "Motorbikes")
) -> list[Pair]:
    """The pairs with all their outliers, on both sides. The first 70% of each category train."""
    pairs = []
    for category in categories:
        found = (_LAYOUT.find(root) / f"Data_Pairs_{category}").glob("pair_*.mat")
        paths = sorted(found, key=lambda path: (len(path.name), path.name))
        if not paths:
            raise _LAYOUT.missing(root)
        for path in take_split(paths, split):
            with reading(path):
                content = loadmat(path, variable_names=["features1", "features2", "nF1", "I1", "I2"])
                inliers = int(content["nF1"].item())
                # The files hold (row, column).
                source, target = (in_order(content[f"features{k}"][:, [1, 0]], inliers, content[f"I{k}"]) for k in "12")
            pairs.append(Pair(source, target, category, path.stem))
    return pairs
