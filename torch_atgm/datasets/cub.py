"""The bird parts of CUB-200-2011, by Wah, Branson, Welinder, Perona and Belongie."""

from collections.abc import Iterable, Sequence

import numpy as np

from torch_atgm.datasets.locate import Layout, Root, reading
from torch_atgm.datasets.pair import Keypoints, Pair
from torch_atgm.datasets.splits import CategoryPairs, Split, take_split

_LAYOUT = Layout(
    "CUB-200-2011",
    "CUB_200_2011",
    "parts/part_locs.txt and image_class_labels.txt",
    "Caltech's page on the Caltech-UCSD Birds-200-2011 data set",
)


def read_cub(root: Root, split: Split = "all", *, categories: Iterable[int | str] | None = None) -> Sequence[Pair]:
    """All ordered pairs within each species, which `categories` choose by number.

    The first half of the species train (the last fifth of them validate), so test birds are of unseen species.
    Birds come with their pictures where `images.txt` lists them.
    """
    folder = _LAYOUT.find(root)
    paths = folder / "parts" / "part_locs.txt", folder / "image_class_labels.txt"
    if not all(path.is_file() for path in paths):
        raise _LAYOUT.missing(root)
    with reading(paths[1]):
        species_of = dict(np.loadtxt(paths[1], dtype=np.int64, ndmin=2).tolist())
    pictures = {}
    if (listing := folder / "images.txt").is_file():
        with reading(listing):
            rows = (line.split(maxsplit=1) for line in listing.read_text(encoding="utf-8").splitlines() if line.strip())
            pictures = {int(number): folder / "images" / name.strip() for number, name in rows}

    species = sorted(set(species_of.values()))
    wanted = species if categories is None else [int(name) for name in categories]
    if unknown := set(wanted) - set(species):
        raise ValueError(f"CUB has no species {unknown.pop()}; choose from {species[0]} to {species[-1]}")
    chosen = [name for name in take_split(species, split, len(species) // 2) if name in wanted]
    objects: dict[str, list[tuple[str, Keypoints]]] = {str(name): [] for name in chosen}
    with reading(paths[0]):
        parts = np.loadtxt(paths[0], ndmin=2)
        parts = parts[parts[:, 4] > 0]
        parts = parts[parts[:, 0].argsort(kind="stable")]
        for bird in np.split(parts, np.flatnonzero(np.diff(parts[:, 0])) + 1):
            number = int(bird[0, 0])
            if (members := objects.get(str(species_of[number]))) is not None:
                labels = bird[:, 1].astype(np.int64) - 1
                members.append((str(number), Keypoints(bird[:, 2:4].copy(), labels, pictures.get(number))))
    return CategoryPairs(objects)
