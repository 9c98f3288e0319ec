"""Runs the benchmarks and writes their tables."""

import argparse
import os
from pathlib import Path

from benchmarks.ablation import run_ablation
from benchmarks.accuracy import run_accuracy
from benchmarks.atlas import run_atlas
from benchmarks.even import run_even
from benchmarks.facades import run_facades
from benchmarks.free_weights import run_free_weights
from benchmarks.generators import run_generators
from benchmarks.graphs import run_graphs
from benchmarks.harness import ROOT, Run
from benchmarks.keypoints import run_keypoints
from benchmarks.large import run_large, run_photographs
from benchmarks.learning import run_creatures, run_learning
from benchmarks.many_sets import run_many_sets
from benchmarks.paper import run_paper
from benchmarks.robustness import run_robustness
from benchmarks.scaling import run_scaling
from benchmarks.speed import run_speed
from benchmarks.steps import run_step_cost, run_steps
from benchmarks.user_network import run_few_labels, run_long_training, run_network, run_network_ablation
from torch_atgm.cli.matcher import checked_device

_BENCHMARKS = {
    "network": run_network,
    "network-long": run_long_training,
    "network-few": run_few_labels,
    "network-ablation": run_network_ablation,
    "free-weights": run_free_weights,
    "steps": run_steps,
    "step-cost": run_step_cost,
    "keypoints": run_keypoints,
    "facades": run_facades,
    "even": run_even,
    "graphs": run_graphs,
    "many-sets": run_many_sets,
    "paper": run_paper,
    "accuracy": run_accuracy,
    "robustness": run_robustness,
    "large": run_large,
    "photographs": run_photographs,
    "ablation": run_ablation,
    "generators": run_generators,
    "speed": run_speed,
    "scaling": run_scaling,
    "atlas": run_atlas,
    "learning": run_learning,
    "creatures": run_creatures,
}
_NO_QUICK_FORM = {
    "learning",
    "creatures",
    "atlas",
    "even",
    "generators",
    "network-long",
    "network-few",
    "network-ablation",
}


def main() -> None:
    parser = argparse.ArgumentParser("python -m benchmarks", description=__doc__)
    parser.add_argument("names", nargs="+", choices=list(_BENCHMARKS))
    parser.add_argument("--data", type=Path, default=os.environ.get("ATGM_DATA", ROOT.parent / "shared" / "data"))
    parser.add_argument("--output", type=Path, default=Path("results"))
    parser.add_argument("--device", default="cpu", help="for torch-atgm; the peers stay on the CPU")
    parser.add_argument("--seed", type=int, default=0)
    parser.add_argument("--repeats", type=int, default=3, help="seeds of each training")
    parser.add_argument("--resume", action="store_true", help="keep the accuracy figures already in --output")
    group = parser.add_mutually_exclusive_group()
    group.add_argument("--quick", action="store_true", help="one small pair a row, only to see that it runs")
    group.add_argument("--update-docs", action="store_true", help="write the tables and pictures into docs/")
    arguments = parser.parse_args()
    if arguments.quick and (slow := _NO_QUICK_FORM & set(arguments.names)):
        parser.error(f"{slow.pop()} has no quick form")
    try:
        device = checked_device(arguments.device)
        run = Run(
            arguments.data,
            arguments.output,
            device,
            arguments.seed,
            arguments.quick,
            arguments.resume,
            arguments.update_docs,
            arguments.repeats,
        )
        for name in arguments.names:
            _BENCHMARKS[name](run)
    except (OSError, ValueError) as error:
        parser.exit(1, f"error: {error}\n")


if __name__ == "__main__":
    main()
