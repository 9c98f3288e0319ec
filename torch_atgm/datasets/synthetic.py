"""Generated pairs. Rows come in matching order; `transforms.shuffled` hides that."""

from dataclasses import replace

import numpy as np
from numpy.random import Generator

from torch_atgm.datasets.pair import Pair, in_order


def gaussian_pair(rng: Generator, inliers: int = 100, *, noise: float = 0.02, outliers: int = 0, dim: int = 2) -> Pair:
    """The paper's protocol: x is standard normal, and y adds noise and standard normal outliers."""
    x = rng.standard_normal((inliers, dim))
    y = np.concatenate([x + noise * rng.standard_normal(x.shape), rng.standard_normal((outliers, dim))])
    return Pair(in_order(x), in_order(y, inliers), "gaussian")


def warped_pair(rng: Generator, inliers: int = 100, *, noise: float = 0.005, outliers: int = 0) -> Pair:
    """A Gaussian pair in which each coordinate of y moves by a sine of the other one."""
    pair = gaussian_pair(rng, inliers, noise=noise, outliers=outliers)
    y = pair.y + 0.25 * np.sin(1.3 * pair.y[:, ::-1] + rng.uniform(0, 2 * np.pi, 2))
    return Pair(pair.source, replace(pair.target, points=y), "warped")


def moving_parts_pair(rng: Generator, *, motion: float = 0.45, noise: float = 0.02) -> Pair:
    """Two views of one fixed shape of 12 points, whose three rigid parts shift independently.

    Landmarks 0-3, 4-7 and 8-11 form the parts. They overlap, so nearness does not tell which points belong together.
    """
    template = np.random.default_rng(0).uniform(-1, 1, (3, 4, 2))
    views = template + motion / 2**0.5 * rng.standard_normal((2, 3, 1, 2)) + noise * rng.standard_normal((2, 3, 4, 2))
    return Pair(in_order(views[0].reshape(12, 2)), in_order(views[1].reshape(12, 2)), "moving parts")
