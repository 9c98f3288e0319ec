"""`atgm train fit|validate|test|predict --config NAME`."""

import importlib.util
import sys
import warnings
from argparse import Namespace
from itertools import pairwise
from pathlib import Path
from typing import Any

if importlib.util.find_spec("pytorch_lightning") is None:
    raise ImportError("training needs Lightning; install torch-atgm's 'train' extra")

from jsonargparse import Namespace as ParsedClass
from pytorch_lightning import Trainer
from pytorch_lightning.callbacks import ModelCheckpoint
from pytorch_lightning.cli import LightningArgumentParser, LightningCLI
from pytorch_lightning.loggers import CSVLogger

from torch_atgm.cli.messages import say
from torch_atgm.learning import MatchingModel
from torch_atgm.learning.encoders import backbones
from torch_atgm.learning.lightning import KeypointData, MatchingTask
from torch_atgm.learning.lightning.callbacks import (
    FinalValidation,
    GainReport,
    LatestBest,
    PredictionWriter,
    WeightsPicture,
)
from torch_atgm.learning.lightning.task import DATA_SETTINGS, SETTINGS
from torch_atgm.learning.storage import KEY, has_efficientnet, read_file


class MatchingCLI(LightningCLI):
    """Gives each run a folder of its own, with CSV logs and the best and last checkpoints."""

    def __init__(self, *arguments: Any, run_as: list[str], **options: Any) -> None:
        self._run_as = run_as
        super().__init__(*arguments, **options)

    def add_arguments_to_parser(self, parser: LightningArgumentParser) -> None:
        parser.add_class_arguments(MatchingModel, "matcher", skip={"feature_dim"})
        parser.add_argument(
            "--matcher.feature_dim",
            type=int | None,
            default=None,
            help="channels of the data's own node features; by default as many as it has",
        )
        parser.link_arguments("matcher", "model.model", apply_on="instantiate")

    def before_instantiate_classes(self) -> None:
        config = self.config[str(self.subcommand)]
        config["weights_only"] = True
        if config.ckpt_path in ("last", "best"):
            root = Path(config.trainer.default_root_dir)
            # A logger of the user's own keeps the checkpoints under its own folder and name.
            loggers = config.trainer.logger if isinstance(config.trainer.logger, list) else [config.trainer.logger]
            own = [logger.get("init_args.save_dir") for logger in loggers if isinstance(logger, ParsedClass)]
            folders = [root, *map(Path, filter(None, own))]
            found = [path for folder in folders for path in folder.glob(f"**/checkpoints/{config.ckpt_path}.ckpt")]
            if not found:
                raise FileNotFoundError(f"there is no {config.ckpt_path} checkpoint under {root}; run fit first")
            config.ckpt_path = str(max(found, key=lambda path: path.stat().st_mtime))
        elif config.ckpt_path is None and self.subcommand != "fit":
            print(
                "No --ckpt_path, so the model is untrained. Pass --ckpt_path best for the trained one.", file=sys.stderr
            )
        if config.ckpt_path is not None:
            saved = read_file(config.ckpt_path)
            self._adopt_matcher(config, saved)
            _adopt_data(config, saved)
        if config.data.name == "folder" and Path(config.data.root or "").suffix.lower() == ".json":
            config.data.name = "coco"
        if config.data.name in ("folder", "coco"):
            _fit_to_own_data(config, self.subcommand == "fit")
        if config.matcher.feature_dim is None:
            config.matcher.feature_dim = KeypointData(**config.data).feature_dim()

    def _adopt_matcher(self, config: Any, saved: dict[str, Any]) -> None:
        """A checkpoint brings its own matcher. Only a flag on this command line overrides a setting of it."""
        config.model.muon = saved.get(SETTINGS, {}).get("muon", False)  # the optimiser's state fits no other
        if isinstance(config.matcher.backbone, str) and has_efficientnet(saved):
            config.matcher.backbone = ParsedClass(class_path=f"{backbones.__name__}.EfficientNetLite0")
        # An older checkpoint lacks the newer settings, and was trained as their defaults are.
        for name, value in (MatchingModel().config | saved[KEY]["config"]).items():
            flagged = _is_flagged(f"--matcher.{name}")
            if name == "layer" and flagged:
                config.matcher.layer = value | dict(config.matcher.layer or {})
            elif not flagged and not (name == "backbone" and value is True):
                config.matcher[name] = None if name == "backbone_weights" else value

    def instantiate_trainer(self, **options: Any) -> Trainer:
        sys.argv = self._run_as  # Lightning starts its further processes with it
        config = self.config_init[str(self.subcommand)]
        trainer, resumed = config.trainer, config.ckpt_path if self.subcommand == "fit" else None
        own, measure = (
            trainer.callbacks or [],
            "cycle_agreement" if self.datamodule.settings["unlabelled"] else "accuracy",
        )
        callbacks = [
            *(own if isinstance(own, list) else [own]),
            GainReport(measure),
            FinalValidation(),
            PredictionWriter(),
        ]
        callbacks.append(WeightsPicture())
        if trainer.enable_checkpointing is not False:
            # A resumed run logs to a new folder but keeps its checkpoints together, so the best one stays the best.
            shared: dict[str, Any] = {"dirpath": resumed and Path(resumed).parent, "enable_version_counter": False}
            best = LatestBest(filename="best", monitor=f"val_{measure}", mode="max", **shared)
            callbacks = [best, ModelCheckpoint(filename="last", save_on_train_epoch_end=True, **shared), *callbacks]
        logger = CSVLogger(trainer.default_root_dir, name="") if trainer.logger is None else trainer.logger
        return super().instantiate_trainer(callbacks=callbacks, logger=logger, **options)


def _values_of(*flags: str) -> list[str]:
    words = [part for word in sys.argv[1:] for part in (word.split("=", 1) if word.startswith("-") else [word])]
    return [value for flag, value in pairwise(words) if flag in flags]


def _is_flagged(flag: str) -> bool:
    return any(f"{word.partition('=')[0]}.".startswith(f"{flag}.") for word in sys.argv)


def _adopt_data(config: Any, saved: dict[str, Any]) -> None:
    """A checkpoint brings its data and its loss too, unless a config or a flag says otherwise."""
    if _values_of("--config", "-c", "--data"):
        return
    for section, key in ("data", DATA_SETTINGS), ("model", SETTINGS):
        for name, value in saved.get(key, {}).items():
            if not _is_flagged(f"--{section}.{name}"):
                config[section][name] = value
    if DATA_SETTINGS not in saved and not _is_flagged("--data.name"):
        say(
            f"warning: {config.ckpt_path} does not name its data, so this runs on {config.data.name}; pass its --config"
        )


def _fit_to_own_data(config: Any, trains: bool) -> None:
    """What a config says of the landmarks gives way to what the data holds, and both to a flag or a checkpoint."""
    survey = KeypointData(**config.data).survey()
    if config.data.unlabelled:  # the numbers of rows are no landmarks
        survey = survey._replace(landmarks=0, names=None, labelled=False)
    elif trains and not survey.labelled:
        say(
            "warning: no file has labels, so row k of each file is taken to be one landmark; "
            "if the rows are in no order, use --config unlabelled"
        )
    _find_left_right(config, survey.names or [])
    if config.ckpt_path is not None:
        if survey.labelled and config.matcher.names and survey.names != config.matcher.names:
            say("warning: the data's landmarks are not those that the model learned, so their numbers differ")
        return
    for name in "dim", "landmarks", "names":
        if not _is_flagged(f"--matcher.{name}") and (
            name != "landmarks" or _is_shipped() or not config.matcher.landmarks
        ):
            config.matcher[name] = getattr(survey, name)
    if config.matcher.backbone == "auto":
        config.matcher.backbone = "dinov2_small" if survey.pictured else None


def _find_left_right(config: Any, names: list[str]) -> None:
    """A shipped config numbers the sides of its own data. The user's are paired by name, or never mirrored."""
    if (config.data.left_right or config.matcher.naming) and _is_shipped() and not _is_flagged("--data.left_right"):
        rights = [name.replace("left", "right").replace("Left", "Right") for name in names]
        pairs = [(k, names.index(right)) for k, right in enumerate(rights) if right != names[k] and right in names]
        config.data.left_right = pairs or None
        config.data.mirror = config.data.mirror if _is_flagged("--data.mirror") else bool(pairs)
        say(f"{len(pairs)} pairs of left and right landmarks were found by their names")


def _is_shipped() -> bool:
    return any(
        Path(path).resolve() in map(Path.resolve, map(Path, _shipped_configs().values()))
        for path in _values_of("--config", "-c")
        if "{" not in path
    )


def _shipped_configs() -> dict[str, str]:
    package = Path(__file__).parent.parent
    # A wheel carries the configs inside the package, and a clone beside it.
    return {
        path.stem: str(path)
        for folder in (package.parent / "training", package)
        for path in folder.glob("configs/*.yaml")
    }


def _with_shipped_configs(words: list[str]) -> list[str]:
    """--config may name a config that comes with the package, in place of a file."""
    shipped = _shipped_configs()
    words = [part for word in words for part in (word.split("=", 1) if word.startswith("--config=") else [word])]
    for k, word in enumerate(words):
        if k and words[k - 1] in ("--config", "-c") and not Path(word).is_file() and "{" not in word:
            if Path(word).stem not in shipped:
                raise FileNotFoundError(
                    f"there is no config {word}; name a file, or one of {', '.join(sorted(shipped))}. "
                    "Those of the published tables are files in the repository's benchmarks/configs"
                )
            words[k] = shipped[Path(word).stem]
    return words


def run_train(arguments: Namespace) -> int:
    if "backbones" not in sys.modules and importlib.util.find_spec("backbones") is None:
        sys.modules["backbones"] = backbones  # the name that configs of version 0.1 use
    # The solver, not the loading, takes the time, and a frozen backbone is meant to be in evaluation mode.
    warnings.filterwarnings("ignore", ".*(does not have many workers|in eval mode at the start|LeafSpec).*")
    defaults = {
        "default_root_dir": "runs/default",
        "max_epochs": 10,
        "devices": 1,
        "gradient_clip_val": 1.0,
        "log_every_n_steps": 4,
        "num_sanity_val_steps": 1,
    }
    original, sys.argv = sys.argv, [sys.argv[0], *_with_shipped_configs(arguments.rest)]
    try:
        for path in filter(Path.is_file, map(Path, _values_of("--ckpt_path"))):
            read_file(path)  # Lightning would open it first, and not name a damaged one
        options: dict[str, Any] = {"seed_everything_default": 0, "auto_configure_optimizers": False, "run_as": original}
        MatchingCLI(MatchingTask, KeypointData, trainer_defaults=defaults, **options)
    finally:
        sys.argv = original
    return 0
