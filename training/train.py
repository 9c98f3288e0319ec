"""Train and evaluate a matching model: ``python training/train.py fit --config training/configs/synthetic.yaml``."""

import sys
import warnings
from pathlib import Path
from typing import Any

from pytorch_lightning import Trainer
from pytorch_lightning.callbacks import ModelCheckpoint
from pytorch_lightning.cli import LightningArgumentParser, LightningCLI
from pytorch_lightning.loggers import CSVLogger

from torch_atgm.learning import MatchingModel
from torch_atgm.learning.lightning import KeypointData, MatchingTask
from torch_atgm.learning.lightning.callbacks import GainReport, PredictionWriter


class MatchingCLI(LightningCLI):
    """Gives each run a folder of its own, with CSV logs and the best and last checkpoints."""

    def add_arguments_to_parser(self, parser: LightningArgumentParser) -> None:
        parser.add_class_arguments(MatchingModel, "matcher")
        parser.link_arguments("matcher", "model.model", apply_on="instantiate")

    def before_instantiate_classes(self) -> None:
        config = self.config[str(self.subcommand)]
        config["weights_only"] = True
        if config.ckpt_path in ("last", "best"):
            root = Path(config.trainer.default_root_dir)
            found = list(root.glob(f"version_*/checkpoints/{config.ckpt_path}.ckpt"))
            if not found:
                raise FileNotFoundError(f"there is no {config.ckpt_path} checkpoint under {root}; run fit first")
            config.ckpt_path = str(max(found, key=lambda path: path.stat().st_mtime))
        elif config.ckpt_path is None and self.subcommand != "fit":
            print(
                "No --ckpt_path, so the model is untrained. Pass --ckpt_path best for the trained one.", file=sys.stderr
            )

    def instantiate_trainer(self, **options: Any) -> Trainer:
        config = self.config_init[str(self.subcommand)]
        trainer, resumed = config.trainer, config.ckpt_path if self.subcommand == "fit" else None
        own = trainer.callbacks or []
        callbacks = [*(own if isinstance(own, list) else [own]), GainReport(), PredictionWriter()]
        if trainer.enable_checkpointing is not False:
            # A resumed run logs to a new folder but keeps its checkpoints together, so the best one stays the best.
            shared: dict[str, Any] = {"dirpath": resumed and Path(resumed).parent, "enable_version_counter": False}
            best = ModelCheckpoint(filename="best", monitor="val_accuracy", mode="max", **shared)
            callbacks = [best, ModelCheckpoint(filename="last", **shared), *callbacks]
        logger = CSVLogger(trainer.default_root_dir, name="") if trainer.logger is None else trainer.logger
        return super().instantiate_trainer(callbacks=callbacks, logger=logger, **options)


def main() -> None:
    # The solver, not the loading, takes the time, and a frozen backbone is meant to be in evaluation mode.
    warnings.filterwarnings("ignore", ".*(does not have many workers|in eval mode at the start|LeafSpec).*")
    defaults = {
        "default_root_dir": "runs/default",
        "max_epochs": 10,
        "devices": 1,
        "gradient_clip_val": 1.0,
        "log_every_n_steps": 4,
        "num_sanity_val_steps": -1,
    }
    try:
        MatchingCLI(
            MatchingTask,
            KeypointData,
            trainer_defaults=defaults,
            seed_everything_default=0,
            auto_configure_optimizers=False,
        )
    except (OSError, ValueError) as error:
        sys.exit(f"error: {error}")


if __name__ == "__main__":
    main()
