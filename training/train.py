"""The same as `atgm train`: ``python training/train.py fit --config training/configs/synthetic.yaml``."""

import sys
from argparse import Namespace

from torch_atgm.cli.train import MatchingCLI, run_train

__all__ = ["MatchingCLI", "main"]


def main() -> None:
    try:
        run_train(Namespace(rest=sys.argv[1:]))
    except (OSError, ValueError) as error:
        sys.exit(f"error: {error}")


if __name__ == "__main__":
    main()
