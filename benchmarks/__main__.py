"""Runs the benchmarks and writes their tables."""

import argparse
import os
from pathlib import Path

import torch

from benchmarks.ablation import run_ablation
from benchmarks.accuracy import run_accuracy
from benchmarks.atlas import run_atlas
from benchmarks.even import run_even
from benchmarks.facades import run_facades
from benchmarks.few_labels import run_unlabelled
from benchmarks.free_weights import run_free_weights
from benchmarks.generators import run_generators
from benchmarks.gpu import run_gpu
from benchmarks.graphs import run_graphs
from benchmarks.hard_photographs import run_hard_photographs
from benchmarks.harness import ROOT, Run
from benchmarks.headlines import update_readme
from benchmarks.inference import run_inference
from benchmarks.keypoints import run_keypoints
from benchmarks.large import run_large, run_photographs
from benchmarks.learning import run_learning, run_own_data
from benchmarks.many_sets import run_many_sets
from benchmarks.paper import run_paper
from benchmarks.reconstruction import run_reconstruction, run_threshold
from benchmarks.registration import run_registration
from benchmarks.robustness import run_robustness
from benchmarks.scaling import run_scaling
from benchmarks.scans import run_scans
from benchmarks.speed import run_speed
from benchmarks.steps import run_starts, run_step_cost, run_steps
from benchmarks.tokens import run_tokens
from benchmarks.user_network import run_few_labels, run_long_training, run_network, run_network_ablation, run_own_term
from torch_atgm.cli.matcher import checked_device

_BENCHMARKS = {
    "network": run_network,
    "network-long": run_long_training,
    "network-few": run_few_labels,
    "network-ablation": run_network_ablation,
    "own-term": run_own_term,
    "unlabelled": run_unlabelled,
    "free-weights": run_free_weights,
    "steps": run_steps,
    "step-cost": run_step_cost,
    "keypoints": run_keypoints,
    "facades": run_facades,
    "hard-photographs": run_hard_photographs,
    "inference": run_inference,
    "gpu": run_gpu,
    "scans": run_scans,
    "registration": run_registration,
    "starts": run_starts,
    "reconstruction": run_reconstruction,
    "threshold": run_threshold,
    "tokens": run_tokens,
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
    "own-data": run_own_data,
}
_NO_QUICK_FORM = {
    "learning",
    "own-data",
    "atlas",
    "even",
    "generators",
    "network-long",
    "network-few",
    "network-ablation",
    "own-term",
}


def main() -> None:
    parser = argparse.ArgumentParser("python -m benchmarks", description=__doc__)
    parser.add_argument("names", nargs="+", choices=list(_BENCHMARKS))
    parser.add_argument("--data", type=Path, default=os.environ.get("ATGM_DATA", ROOT.parent / "shared" / "data"))
    parser.add_argument("--output", type=Path, default=Path("results"))
    parser.add_argument("--device", help="for torch-atgm; by default the CPU, and for `gpu` a card if there is one")
    parser.add_argument("--seed", type=int, default=0)
    parser.add_argument("--repeats", type=int, default=3, help="seeds of each training")
    parser.add_argument("--resume", action="store_true", help="keep the accuracy figures already in --output")
    group = parser.add_mutually_exclusive_group()
    group.add_argument("--quick", action="store_true", help="one small pair a row, only to see that it runs")
    group.add_argument(
        "--update-docs", action="store_true", help="write the tables and pictures into docs/ and the README"
    )
    arguments = parser.parse_args()
    if arguments.quick and (slow := _NO_QUICK_FORM & set(arguments.names)):
        parser.error(f"{slow.pop()} has no quick form")
    try:
        device = checked_device(
            arguments.device or ("cuda" if "gpu" in arguments.names and torch.cuda.is_available() else "cpu")
        )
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
        if run.update_docs:
            update_readme()
    except (OSError, ValueError) as error:
        parser.exit(1, f"error: {error}\n")


if __name__ == "__main__":
    main()
