"""A resumed run meets the batches of an unbroken one."""

import pytest
import pytorch_lightning as pl
from pytorch_lightning.callbacks import ModelCheckpoint

from torch_atgm.learning import MatchingModel
from torch_atgm.learning.lightning import KeypointData, MatchingTask

pytestmark = pytest.mark.filterwarnings("ignore")


class Recorder(pl.Callback):
    def __init__(self):
        self.batches = []

    def on_train_batch_start(self, trainer, task, batch, index):
        self.batches.append(batch.source.points.sum().item())


def batches(seed, *callbacks, workers=0, checkpoint=None):
    pl.seed_everything(seed, verbose=False)
    task = MatchingTask(MatchingModel(geometry=True), loss="unary")
    data = KeypointData(pairs_per_epoch=6, batch_size=2, val_pairs=1, jitter=0.1, num_workers=workers)
    quiet = {"logger": False, "enable_progress_bar": False, "enable_model_summary": False, "limit_val_batches": 0}
    recorder = Recorder()
    trainer = pl.Trainer(
        max_epochs=3, accelerator="cpu", callbacks=[recorder, *callbacks], enable_checkpointing=bool(callbacks), **quiet
    )
    trainer.fit(task, datamodule=data, ckpt_path=checkpoint)
    return recorder.batches


@pytest.mark.parametrize("workers", [0, 1])
@pytest.mark.parametrize("saved", [{"every_n_train_steps": 1}, {"save_on_train_epoch_end": True}])
def test_a_run_goes_on_where_it_stopped(tmp_path, monkeypatch, workers, saved):
    monkeypatch.setenv("PL_GLOBAL_SEED", "0")
    unbroken = batches(5, ModelCheckpoint(tmp_path, "{step}", save_top_k=-1, **saved), workers=workers)
    assert len(set(unbroken)) == 9 and not set(batches(6)) & set(unbroken)
    for step in (2, 3, 4, 6) if "every_n_train_steps" in saved else (3, 6):
        assert batches(0, workers=workers, checkpoint=tmp_path / f"step={step}.ckpt") == unbroken[step:], step
