"""`atgm demo`."""

from argparse import Namespace

import numpy as np

from torch_atgm.cli import kinds, plots
from torch_atgm.cli.output import check_output
from torch_atgm.datasets.pair import Pair, in_order
from torch_atgm.datasets.transforms import cluttered, shuffled, turned
from torch_atgm.functional import match

_OUTLIERS = 25


def _butterfly() -> np.ndarray:
    angle = np.linspace(0, 2 * np.pi, 2000)
    radius = 1 + 0.45 * np.abs(np.sin(2 * angle)) ** 0.8 + 0.22 * np.sin(angle) - 0.55 * np.sin(angle) ** 8
    outline = np.stack([1.25 * radius * np.cos(angle), radius * np.sin(angle)], 1)
    travelled = np.linalg.norm(np.diff(outline, axis=0), axis=1).cumsum()
    steps = 1 + 0.4 * np.sin(np.arange(56) ** 2)
    spots = [(side * u, v) for side in (-1, 1) for u, v in ((1.0, 0.75), (0.7, 0.5), (0.8, -0.5))]
    return np.concatenate(
        [outline[travelled.searchsorted(0.999 * travelled[-1] * steps.cumsum() / steps.sum())], spots]
    )


def run_demo(arguments: Namespace) -> int:
    output, seed = arguments.output, arguments.seed
    if seed < 0:
        raise ValueError("--seed must be 0 or more")
    check_output(output, kinds.PLOT, set())
    plots.check_format(output)
    rng = np.random.default_rng(seed)
    x = _butterfly()
    bent = x + 0.2 * np.sin(1.3 * x[:, ::-1] + rng.uniform(0, 2 * np.pi, 2)) + 0.01 * rng.standard_normal(x.shape)
    pair = shuffled(Pair(in_order(x), cluttered(in_order(40 * turned(bent, 20, rng) + 300), rng, _OUTLIERS)), rng)

    result = match(pair.x, pair.y)
    correct = int((result.indices.numpy() == pair.truth).sum())
    names = "x: a shape", f"y: bent, turned, with {_OUTLIERS} outliers"
    plots.save(plots.draw_matches(pair.x, pair.y, result, names, truth=pair.truth), output)
    print(f"Accuracy: {correct / len(x):.1%} ({correct} of {len(x)} points, among {_OUTLIERS} outliers)")
    print(f"Picture: {output}")
    return 0
