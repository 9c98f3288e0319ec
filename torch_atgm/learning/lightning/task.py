"""The LightningModule."""

import math
from collections import defaultdict
from typing import Any, Literal, Self, TypeVar

import torch
from pytorch_lightning import LightningModule
from torch import Tensor, distributed

from torch_atgm.functional import linear_assignment
from torch_atgm.learning import storage
from torch_atgm.learning.encoders.weights import TemplateWeights
from torch_atgm.learning.lightning.optimizer import JointOptimizer, Muon
from torch_atgm.learning.lightning.samples import Batch
from torch_atgm.learning.lightning.scoring import Scored, means, scored
from torch_atgm.learning.lightning.unlabelled import CycleBatch
from torch_atgm.learning.losses import cross_entropy_loss, hamming_loss, matching_loss
from torch_atgm.learning.model import MatchingModel
from torch_atgm.options import check_choice
from torch_atgm.steps.rounding import LEAST_PROBABILITY
from torch_atgm.stored.weights import RENAMED, renumbered

Loss = Literal["cross_entropy", "nll", "hamming", "unary"]
Item = TypeVar("Item")

# Matrices with fewer rows or columns are inputs or outputs, which Muon does not suit.
_HIDDEN = 32
_RETIRED = ("refinements", "shapes", "judge")
SETTINGS, DATA_SETTINGS = "torch_atgm_task", "torch_atgm_data"


def from_all_processes(items: list[Item]) -> list[Item]:
    if not (distributed.is_available() and distributed.is_initialized()):
        return items
    gathered: list[Any] = [None] * distributed.get_world_size()
    distributed.all_gather_object(gathered, items)
    return [item for part in gathered for item in part]


class MatchingTask(LightningModule):
    """Trains a `MatchingModel`. Its checkpoints open with `load_model`.

    Validation and testing log accuracy, precision and F1, each a mean over pairs and then over categories, and
    `unary_accuracy` and `unary_f1`, those of the learned unary without the layer. On unlabelled data they log
    `cycle_agreement`.

    Args:
        model: the model.
        loss: "cross_entropy" on `log_probs`, "nll" on both sets' partners, "hamming" on `assignment`, or "unary",
            which trains the unary costs alone: through Sinkhorn, or with `naming` on each set's labels.
        margin: of the Hamming loss.
        unary_loss_weight: adds so much of the "unary" loss to one through the layer.
        layer_every: with that, only one step in so many goes through the layer. The others cost a third as much.
        learning_rate: for networks. It falls to zero along a cosine.
        scale_learning_rate: for template weights, scales and the temperature, which are logarithms.
        backbone_learning_rate: for a fine-tuned backbone.
        weight_decay: for networks.
        muon: whether Muon takes AdamW's place for their hidden matrices. It needs fewer steps.
    """

    def __init__(
        self,
        model: MatchingModel,
        *,
        loss: Loss = "cross_entropy",
        margin: float = 1.0,
        unary_loss_weight: float = 0.0,
        layer_every: int = 1,
        learning_rate: float = 1e-3,
        scale_learning_rate: float = 0.05,
        backbone_learning_rate: float = 1e-5,
        weight_decay: float = 0.01,
        muon: bool = False,
    ) -> None:
        super().__init__()
        check_choice("loss", loss, Loss)
        if (loss == "unary" or unary_loss_weight) and not model.has_unary:
            raise ValueError(
                "a loss on the unary needs node features: set the model's feature_dim, geometry or backbone, "
                "and no feature_dim in its layer"
            )
        if model.head.namer is not None and loss != "unary" and not unary_loss_weight:
            raise ValueError("naming learns from the labels by the 'unary' loss; set unary_loss_weight, to 1 say")
        self.model, self._loss, self._margin, self._weight_decay = model, loss, margin, weight_decay
        if layer_every < 1 or (layer_every > 1 and not unary_loss_weight):
            raise ValueError(f"layer_every must be 1, or more with a unary_loss_weight; got {layer_every}")
        self._unary_loss_weight, self._layer_every = unary_loss_weight, layer_every
        self._rates = {"network": learning_rate, "scale": scale_learning_rate, "backbone": backbone_learning_rate}
        self._settings = {
            "loss": loss,
            "margin": margin,
            "layer_every": layer_every,
            "unary_loss_weight": unary_loss_weight,
            "weight_decay": weight_decay,
            "muon": muon,
        }
        self._settings |= {
            "learning_rate": learning_rate,
            "scale_learning_rate": scale_learning_rate,
            "backbone_learning_rate": backbone_learning_rate,
        }
        self._scores: list[Scored] = []

    @classmethod
    def load_from_checkpoint(cls, checkpoint_path: Any, map_location: Any = None, **settings: Any) -> Self:  # type: ignore[override]
        """The task as it was trained. `settings` override its own, and `backbone` is as for `load_model`."""
        for name in ("strict", "weights_only", "hparams_file"):  # the file describes itself, and no code in it is run
            settings.pop(name, None)
        # A device is applied at the end, where its own error can say what is wrong with it.
        is_mapping = isinstance(map_location, dict) or callable(map_location)
        saved = storage.read_file(checkpoint_path, map_location if is_mapping else "cpu")
        model, backbone = settings.pop("model", None), settings.pop("backbone", None)
        model = storage.model_of(saved, checkpoint_path, backbone) if model is None else model
        task = cls(model, **saved.get(SETTINGS, {}) | settings)
        task.load_state_dict(saved["state_dict"])
        return task.to(next(iter(saved["state_dict"].values())).device if is_mapping else map_location or "cpu")

    def setup(self, stage: str) -> None:
        if stage == "fit" and (retired := [name for name in _RETIRED if self.model.config.get(name)]):
            raise ValueError(
                f"a model with {retired[0]} loads and matches, but is no longer trained. Train one whose layer has a "
                "feature_dim instead, as the config `folder` does"
            )
        if stage == "fit":  # a run may go on from a checkpoint that had fallen back on the untrained layer
            self.model.config["untrained"] = False
        if self.trainer.precision == "16-true":
            raise ValueError(
                "precision 16-true cannot work: AdamW's steps and the layer's weights fall below the range of float16. "
                "Use 16-mixed, bf16-mixed or bf16-true"
            )

    def _without_layer(self, unary: Tensor, batch: Batch) -> Tensor:
        """One assignment on the unary; with a dustbin, on Sinkhorn's probabilities, of which the low ones drop out."""
        if self.model.unary_leaves_out:
            unary = (LEAST_PROBABILITY - self.model._unary_alone(unary, batch.source, batch.target).exp()).clamp_max(0)
        matrix = linear_assignment(unary, x_mask=batch.source.mask, y_mask=batch.target.mask)
        chosen = (matrix * (unary < 0) if self.model.unary_leaves_out else matrix).max(-1)
        return chosen.indices.masked_fill(chosen.values == 0, -1)

    def _layer_loss(self, inputs: dict[str, Tensor], batch: Batch) -> Tensor:
        matching = self.model._solve(batch.source, batch.target, inputs)
        if self._loss == "hamming":
            return hamming_loss(matching, batch.truth, batch.source.mask, margin=self._margin)
        if self._loss == "nll":
            return matching_loss(matching, batch.truth, batch.source.mask, batch.target.mask)
        return cross_entropy_loss(matching.log_probs, batch.truth, batch.source.mask)

    def training_step(self, batch: Batch, _: int) -> Tensor:
        through_layer = self._loss != "unary" and self.global_step % self._layer_every == 0
        inputs = self.model._layer_inputs(batch.source, batch.target) if through_layer else {}
        loss = self._layer_loss(inputs, batch) if through_layer else self.model.log_scales.new_zeros(())
        if weight := self._unary_loss_weight + (self._loss == "unary"):
            loss = loss + weight * self.model._unary_loss(batch.source, batch.target, batch.truth, inputs)
        self.log("train_loss", loss, prog_bar=True, batch_size=len(batch.truth))
        # DDP insists on a gradient for every parameter, and a loss or a batch may leave some unused.
        return loss + sum(parameter.flatten()[:0].sum() for parameter in self.parameters() if parameter.requires_grad)

    def _partners(self, batch: Batch) -> dict[str, Tensor]:
        inputs = self.model._layer_inputs(batch.source, batch.target)
        found = {"": self.model._solve(batch.source, batch.target, inputs).indices}
        has_unary = "unary" in inputs and inputs["unary"].numel()
        return found | {"unary_": self._without_layer(inputs["unary"], batch)} if has_unary else found

    def validation_step(self, batch: Batch | CycleBatch, _: int) -> None:
        self._scores += scored(batch, self._partners)

    def test_step(self, batch: Batch | CycleBatch, index: int) -> None:
        self.validation_step(batch, index)

    def _log_scores(self, stage: str) -> None:
        scores, self._scores = from_all_processes(self._scores), []
        for name, value in means(scores).items():
            self.log(f"{stage}_{name}", value, prog_bar=name in ("accuracy", "cycle_agreement"), sync_dist=True)

    def on_validation_epoch_end(self) -> None:
        self._log_scores("val")

    def on_test_epoch_end(self) -> None:
        self._log_scores("test")

    def predict_step(self, batch: Batch, _: int) -> list[dict[str, Any]]:
        """One record for each point of x."""
        source, target = batch.source, batch.target
        matching = self.model._solve(source, target, self.model._layer_inputs(source, target))
        indices, confidence = matching.indices.tolist(), matching.confidence.tolist()
        source_labels, target_labels = source.labels.tolist(), target.labels.tolist()
        names = dict(enumerate(self.model.config.get("names") or ()))
        return [
            {
                "pair": batch.numbers[k],
                "name": batch.names[k],
                "source": row,
                "target": indices[k][row],
                "confidence": round(confidence[k][row], 4),
                "source_label": source_labels[k][row],
                "target_label": target_labels[k][indices[k][row]] if indices[k][row] >= 0 else -1,
                "source_name": names.get(source_labels[k][row], ""),
                "target_name": names.get(target_labels[k][indices[k][row]], "") if indices[k][row] >= 0 else "",
            }
            for k, row in source.mask.nonzero().tolist()
        ]

    def _parameter_groups(self) -> dict[str, dict[str, Tensor]]:
        """The parameters by name, for each kind of update. Muon's come last."""
        groups: dict[str, dict[str, Tensor]] = defaultdict(dict)
        for module_name, module in self.model.named_modules():
            for name, parameter in module.named_parameters(module_name, recurse=False):
                is_scale = "log_scale" in name or isinstance(module, TemplateWeights)
                kind = "backbone" if module_name.startswith("encoder.image") else "scale" if is_scale else "network"
                hidden = kind == "network" and parameter.ndim == 2 and min(parameter.shape) >= _HIDDEN
                if parameter.requires_grad:
                    groups["muon" if hidden and self._settings["muon"] else kind][name] = parameter
        return dict(sorted(groups.items(), key=lambda item: item[0] == "muon"))

    def configure_optimizers(self) -> Any:
        groups = {kind: list(members.values()) for kind, members in self._parameter_groups().items()}
        if not groups:
            raise ValueError("the model has nothing to learn; turn on learn_scales, weights or node features")
        matrices, decay = groups.pop("muon", None), self._weight_decay
        optimizer: torch.optim.Optimizer = torch.optim.AdamW(
            {"params": members, "lr": self._rates[kind], "weight_decay": decay * (kind == "network")}
            for kind, members in groups.items()
        )
        if matrices:
            optimizer = JointOptimizer(optimizer, Muon(matrices, self._rates["network"], decay))
        steps = max(1, self.trainer.estimated_stepping_batches)
        # A function of the step alone, so that a run resumed with more epochs follows the longer cosine.
        schedule = torch.optim.lr_scheduler.LambdaLR(optimizer, lambda step: (1 + math.cos(math.pi * step / steps)) / 2)
        return {"optimizer": optimizer, "lr_scheduler": {"scheduler": schedule, "interval": "step"}}

    def on_save_checkpoint(self, checkpoint: dict[str, Any]) -> None:
        checkpoint[storage.KEY] = storage.describe(self.model)
        checkpoint[SETTINGS] = self._settings
        if settings := getattr(getattr(self._trainer, "datamodule", None), "settings", None):
            checkpoint[DATA_SETTINGS] = storage.plain(settings)

    def on_load_checkpoint(self, checkpoint: dict[str, Any]) -> None:
        storage.check_format(checkpoint, "the checkpoint")
        storage.restore_weights_version(self.model, checkpoint)
        if f"model.network.{next(iter(RENAMED))}" in checkpoint["state_dict"]:
            groups = [list(members) for members in self._parameter_groups().values()]
            states = checkpoint.get("optimizer_states", [])
            states[:] = [renumbered(state, groups, ["unscaled_layer.network."]) for state in states]
