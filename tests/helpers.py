import csv
import io
import os
import subprocess
import sys
from pathlib import Path

import numpy as np
import torch
from torch.utils._python_dispatch import TorchDispatchMode
from torch.utils._pytree import tree_leaves

ROOT = Path(__file__).parent.parent
FIXTURES = ROOT / "tests/fixtures"
FIELDS = ("indices", "assignment", "log_probs", "confidence", "transformed", "energy", "evidence", "relaxed")
FIELDS += ("x_unmatched", "y_unmatched")
TRAIN = ROOT / "training/train.py"
# Flags for a training of two steps.
SMALL = [
    "--data.pairs_per_epoch=8",
    "--data.val_pairs=5",
    "--data.test_pairs=7",
    "--data.batch_size=4",
    "--trainer.accelerator=cpu",
]
SYNTHETIC = [f"--config={ROOT}/training/configs/synthetic.yaml", *SMALL]


def easy_pair(rng, m=12, n=12, dim=2, noise=0.003):
    """x, y and the true partners, with the smaller set a random part of the larger."""
    points = rng.standard_normal((max(m, n), dim))
    order = rng.permutation(n)
    y = points[order] + noise * rng.standard_normal((n, dim))
    truth = np.full(max(m, n), -1)
    truth[order] = np.arange(n)
    return torch.tensor(points[:m]), torch.tensor(y), torch.tensor(truth[:m])


def ragged_batch(rng, sizes=((6, 8), (7, 7), (8, 5), (0, 4)), dim=2):
    """The layer's arguments for pairs of these sizes, with NaN padding scattered through the rows."""
    count, m, n = len(sizes), max(size[0] for size in sizes) + 2, max(size[1] for size in sizes) + 1
    x, y = torch.full((count, m, dim), torch.nan).double(), torch.full((count, n, dim), torch.nan).double()
    for k, size in enumerate(sizes):
        x[k, rng.permutation(m)[: size[0]]], y[k, rng.permutation(n)[: size[1]]], _ = easy_pair(rng, *size, dim, 0.1)
    x_mask, y_mask = ~x[..., 0].isnan(), ~y[..., 0].isnan()

    def matrix(columns):
        real = x_mask[:, :, None] & columns[:, None, :]
        return torch.tensor(rng.uniform(0.1, 1, real.shape)).masked_fill(~real, torch.nan)

    matrices = {"unary": matrix(y_mask), "edge_weights": matrix(x_mask), "shift_weights": matrix(x_mask)}
    return {"x": x, "y": y, "x_mask": x_mask, "y_mask": y_mask, **matrices}


def tracked(arguments):
    return {name: value.clone().requires_grad_(value.is_floating_point()) for name, value in arguments.items()}


def assert_one_to_one(indices, n, count=None):
    partners = indices[indices >= 0].tolist()
    assert len(set(partners)) == len(partners)
    assert all(partner < n for partner in partners)
    assert count is None or len(partners) == count


def run_python(*arguments, cwd=None, **environment):
    done = subprocess.run(
        [sys.executable, *map(str, arguments)],
        cwd=cwd,
        env={**os.environ, **environment},
        capture_output=True,
        text=True,
        timeout=300,
    )
    assert done.returncode == 0, done.stdout[-2000:] + done.stderr[-4000:]
    return done.stdout


def column(text, name="target"):
    return [row[name] if name != "target" else int(row[name]) for row in csv.DictReader(io.StringIO(text))]


def rows(path):
    with path.open() as file:
        return list(csv.DictReader(file))


class LargestTensor(TorchDispatchMode):
    largest = 0

    def __torch_dispatch__(self, function, types, arguments=(), keywords=None):
        result = function(*arguments, **keywords or {})
        sizes = [t.untyped_storage().nbytes() // t.element_size() for t in tree_leaves(result) if torch.is_tensor(t)]
        self.largest = max(self.largest, *sizes, 0)
        return result
