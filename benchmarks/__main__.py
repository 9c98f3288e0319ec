"""Runs the benchmarks and writes their tables."""

import argparse
import os
import pkgutil
from pathlib import Path

import torch

from benchmarks.harness import ROOT, Run
from benchmarks.headlines import update_readme
from torch_atgm.cli.devices import checked_device

# Each is imported when it runs, so that it needs only its own rivals' packages.
_BENCHMARKS = {
    "network": "user_network:run_network",
    "network-long": "user_network:run_long_training",
    "network-few": "user_network:run_few_labels",
    "network-ablation": "user_network:run_network_ablation",
    "own-term": "user_network:run_own_term",
    "unlabelled": "few_labels:run_unlabelled",
    "free-weights": "free_weights:run_free_weights",
    "steps": "steps:run_steps",
    "step-cost": "steps:run_step_cost",
    "keypoints": "keypoints:run_keypoints",
    "facades": "facades:run_facades",
    "hard-photographs": "hard_photographs:run_hard_photographs",
    "inference": "inference:run_inference",
    "gpu": "gpu:run_gpu",
    "device-route": "device_route:run_device_route",
    "scans": "scans:run_scans",
    "registration": "registration:run_registration",
    "starts": "steps:run_starts",
    "reconstruction": "reconstruction:run_reconstruction",
    "colmap-cores": "reconstruction:run_colmap_cores",
    "threshold": "reconstruction:run_threshold",
    "tokens": "tokens:run_tokens",
    "even": "even:run_even",
    "graphs": "graphs:run_graphs",
    "many-sets": "many_sets:run_many_sets",
    "paper": "paper:run_paper",
    "accuracy": "accuracy:run_accuracy",
    "robustness": "robustness:run_robustness",
    "large": "large:run_large",
    "photographs": "large:run_photographs",
    "ablation": "ablation:run_ablation",
    "generators": "generators:run_generators",
    "speed": "speed:run_speed",
    "scaling": "scaling:run_scaling",
    "atlas": "atlas:run_atlas",
    "learning": "learning:run_learning",
    "own-data": "learning:run_own_data",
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
            pkgutil.resolve_name(f"benchmarks.{_BENCHMARKS[name]}")(run)
        if run.update_docs:
            update_readme()
    except (OSError, ValueError) as error:
        parser.exit(1, f"error: {error}\n")


if __name__ == "__main__":
    main()
