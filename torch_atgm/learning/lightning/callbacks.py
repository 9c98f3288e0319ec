"""What a run reports."""

from pathlib import Path
from typing import Any

import torch
from pytorch_lightning import Callback, LightningModule, Trainer
from pytorch_lightning.callbacks import ModelCheckpoint

from torch_atgm.atomic import replacing
from torch_atgm.files.csv_output import csv_text
from torch_atgm.learning import storage
from torch_atgm.learning.cycles import MARGIN
from torch_atgm.learning.lightning.picture import save_weights_picture
from torch_atgm.learning.lightning.scoring import means, scored
from torch_atgm.learning.lightning.task import from_all_processes

_COLUMNS = (
    "pair",
    "name",
    "source",
    "target",
    "confidence",
    "source_label",
    "target_label",
    "source_name",
    "target_name",
)
_ROUNDING = 1e-6
_METHODS = {
    "frank_wolfe": "method='frank_wolfe', the regularised Frank-Wolfe steps",
    "multistart": "method='multistart', the search on the CPU",
    "paper": "method='paper', exact Frank-Wolfe",
}


class GainReport(Callback):
    """Prints what will learn, and how the best model validates beside the untrained layer on the raw features.

    If it is worse, its checkpoint is set to match as that layer does.
    """

    def __init__(self, measure: str) -> None:
        self._measure = measure
        self._start: float | None = None

    def on_fit_start(self, trainer: Trainer, task: Any) -> None:
        if trainer.is_global_zero:
            print(f"Learning: {', '.join(task.model.learning())}")
            print(f"Training through: {_METHODS[task.model.method] if task._loss != 'unary' else 'no layer'}")

    @torch.no_grad()
    def on_train_start(self, trainer: Any, task: Any) -> None:
        if not trainer.is_global_zero or not trainer.enable_validation:
            return
        was_training, scores = task.model.training, []
        task.model.eval()
        with torch.random.fork_rng(devices=[]):  # a loader draws a seed
            for batch in trainer.datamodule.val_dataloader():
                scores += scored(batch.to(task.device), lambda own: {"": task.model._untrained(*own[:2]).indices})
        task.model.train(was_training)
        self._start = means(scores).get(self._measure)

    def on_fit_end(self, trainer: Any, _: LightningModule) -> None:
        best = getattr(trainer.checkpoint_callback, "best_model_score", None)
        if not trainer.is_global_zero or best is None:
            return
        path, start = trainer.checkpoint_callback.best_model_path, self._start
        before = "" if start is None else f"{start:.1%} untrained, "
        print(f"Validation {self._measure.replace('_', ' ')}: {before}{float(best):.1%} trained. Model: {path}")
        if start is not None and float(best) < start + (-_ROUNDING if self._measure == "accuracy" else MARGIN):
            content = storage.read_file(path)
            content[storage.KEY]["config"]["untrained"] = True
            with replacing(Path(path)) as file:
                torch.save(content, file)
            print(
                f"Training ended {'below' if float(best) < start else 'hardly above'} its start, "
                "so that model matches as the untrained layer does. "
                "last.ckpt has the trained one; more epochs or more labels may lift it."
            )


class LatestBest(ModelCheckpoint):
    """Keeps the last of the epochs that validate best. A small validation set saturates before training ends."""

    @property
    def state_key(self) -> str:
        """Under its parent's name, which is the one in every stored checkpoint."""
        return super().state_key.replace(type(self).__qualname__, ModelCheckpoint.__qualname__, 1)

    def check_monitor_top_k(self, trainer: Trainer, current: Any = None) -> bool:
        is_better = super().check_monitor_top_k(trainer, current)
        return is_better or (current is not None and float(current) == float(self.kth_value))


class WeightsPicture(Callback):
    """Saves weights.png in the run's folder: S and S-bar on the first validation batch, after the last epoch."""

    def on_train_end(self, trainer: Trainer, task: Any) -> None:
        folder = Path(trainer.log_dir or trainer.default_root_dir)  # every process must ask for it
        if not trainer.is_global_zero or trainer.datamodule is None:  # type: ignore[attr-defined]
            return
        batch = next(iter(trainer.datamodule.val_dataloader())).to(task.device)  # type: ignore[attr-defined]
        batch, training = getattr(batch, "legs", [batch])[0], task.model.training
        if save_weights_picture(task.model.eval(), batch, folder / "weights.png"):
            print(f"Learned S: {folder / 'weights.png'}")
        task.model.train(training)


class FinalValidation(Callback):
    """Validates at the last epoch whatever the interval, so that every run has a best checkpoint."""

    def on_train_epoch_start(self, trainer: Trainer, _: LightningModule) -> None:
        if trainer.check_val_every_n_epoch and trainer.current_epoch + 1 == trainer.max_epochs:
            trainer.check_val_every_n_epoch = 1


class PredictionWriter(Callback):
    """Writes the predictions of all processes to one predictions.csv in the run's folder."""

    def __init__(self) -> None:
        self._records: list[dict[str, Any]] = []

    def on_predict_batch_end(
        self, trainer: Trainer, pl_module: LightningModule, outputs: Any, *_: Any, **__: Any
    ) -> None:
        self._records += outputs

    def on_predict_end(self, trainer: Trainer, _: LightningModule) -> None:
        records, self._records = from_all_processes(self._records), []
        path = Path(trainer.log_dir or trainer.default_root_dir) / "predictions.csv"
        if trainer.is_global_zero:
            records.sort(key=lambda record: (record["pair"], record["source"]))
            with replacing(path) as file:
                file.write(csv_text(_COLUMNS, ([record[name] for name in _COLUMNS] for record in records)).encode())
            print(f"Predictions: {path}")
