"""What a run reports."""

from pathlib import Path
from typing import Any

from pytorch_lightning import Callback, LightningModule, Trainer

from torch_atgm.files.atomic import replacing
from torch_atgm.files.csv_output import csv_text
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


class GainReport(Callback):
    """Prints what will learn, and the validation accuracy before training, from the sanity check, beside the best."""

    def __init__(self) -> None:
        self._before: float | None = None

    def on_fit_start(self, trainer: Trainer, task: LightningModule) -> None:
        if trainer.is_global_zero:
            print(f"Learning: {', '.join(task.model.learning())}")  # type: ignore[union-attr, operator]

    def on_validation_end(self, trainer: Trainer, _: LightningModule) -> None:
        if trainer.sanity_checking and "val_accuracy" in trainer.callback_metrics:
            self._before = float(trainer.callback_metrics["val_accuracy"])

    def on_fit_end(self, trainer: Trainer, _: LightningModule) -> None:
        best = getattr(trainer.checkpoint_callback, "best_model_score", None)
        if trainer.is_global_zero and best is not None:
            before = "" if self._before is None else f"{self._before:.1%} untrained, "
            path = getattr(trainer.checkpoint_callback, "best_model_path", "")
            print(f"Validation accuracy: {before}{float(best):.1%} trained. Model: {path}")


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
