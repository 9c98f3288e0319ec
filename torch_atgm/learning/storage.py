"""Model files. A training checkpoint is one too.

Format 3 is a dictionary. "torch_atgm" holds {"format_version": 3, "kind": "matcher", "atlas" or "layer", "config":
the arguments of `MatchingModel`, `Atlas` or `ATGMLayer`}. "state_dict" holds the model's tensors, each name prefixed
with "model.". A config's "backbone" is True where the model was built around the caller's own module. Beside the
config, "weights_version" names the shipped weights that the layer has; without it they are those of release 0.4.

Format 2 names a matcher's tensors otherwise; see `stored/models.py`. Format 1 is also without "kind", and its named
backbones all took ImageNet's usual mean and deviation.
"""

import json
from contextlib import nullcontext
from os import PathLike
from pathlib import Path
from typing import IO, Any

import torch
from torch import nn

from torch_atgm.atomic import replacing
from torch_atgm.layer import ATGMLayer, use_weights
from torch_atgm.learning.atlas.module import Atlas
from torch_atgm.learning.encoders.backbones import EfficientNetLite0
from torch_atgm.learning.model import MatchingModel
from torch_atgm.options import LEARNABLE, Options
from torch_atgm.pipeline.faults import LEAST_TEMPERATURE

KEY = "torch_atgm"
_FORMAT_VERSION = 3
_PREFIX = "model."
_KINDS: dict[str, type[nn.Module]] = {"atlas": Atlas, "layer": ATGMLayer}


def plain(settings: dict[str, Any]) -> Any:
    """Paths and NumPy numbers would not pass `weights_only=True`."""
    return json.loads(
        json.dumps(settings, default=lambda value: value.item() if hasattr(value, "item") else str(value))
    )


def has_efficientnet(content: dict[str, Any]) -> bool:
    """A file does not name a backbone that is a module. This one comes with the package, so it is recognised."""
    parts = "image.backbone.stem.0.weight", "._depthwise_conv."
    return all(any(part in name for name in content["state_dict"]) for part in parts)


def settings_of(layer: ATGMLayer) -> dict[str, Any]:
    """Its arguments, with each learned scale as a number."""
    scales = {name: getattr(layer, name) for name in LEARNABLE}
    least = {name: LEAST_TEMPERATURE if name == "temperature" else 0.0 for name in scales}
    learned = {
        name: max(value.item(), least[name]) for name, value in scales.items() if isinstance(value, torch.Tensor)
    }
    return {name: getattr(layer._options, name) for name in Options.__dataclass_fields__} | scales | learned


def describe(model: MatchingModel | Atlas | ATGMLayer) -> dict[str, Any]:
    kind = next((name for name, own in _KINDS.items() if isinstance(model, own)), "matcher")
    config = settings_of(model) if isinstance(model, ATGMLayer) else model.config
    version = next((layer._version for layer in _layers(model)), None)
    return {"format_version": _FORMAT_VERSION, "kind": kind, "config": plain(config), "weights_version": version}


def _layers(model: nn.Module) -> list[ATGMLayer]:
    return [module for module in model.modules() if isinstance(module, ATGMLayer)]


def restore_weights_version(model: nn.Module, content: dict[str, Any]) -> None:
    """Gives the `model` the shipped weights that the `content` of its file was saved with."""
    for layer in _layers(model):
        use_weights(layer, content[KEY].get("weights_version", 1))


def check_format(content: Any, name: object) -> None:
    if not isinstance(content, dict) or not isinstance(content.get(KEY), dict):
        raise ValueError(f"{name} is not a torch-atgm model; use a training checkpoint or a file from save_model")
    if (version := content[KEY].get("format_version")) not in range(1, _FORMAT_VERSION + 1):
        raise ValueError(
            f"{name} has format version {version}, and this release reads 1 to {_FORMAT_VERSION}; upgrade torch-atgm"
        )


def save_model(model: MatchingModel | Atlas | ATGMLayer, path: str | PathLike[str]) -> None:
    """Write `model`, backbone included, for `load_model`."""
    with replacing(Path(path)) as file:
        torch.save({KEY: describe(model), "state_dict": model.state_dict(prefix=_PREFIX)}, file)


def read_file(path: str | PathLike[str] | IO[bytes], map_location: Any = "cpu") -> dict[str, Any]:
    with Path(path).open("rb") if isinstance(path, str | PathLike) else nullcontext(path) as file:
        try:
            content: dict[str, Any] = torch.load(file, map_location=map_location, weights_only=True)
        except Exception as error:  # a damaged archive or pickle can raise nearly anything
            raise ValueError(f"{path} is damaged, or holds more than tensors and plain values") from error
    check_format(content, path)
    return content


def load_model(path: str | PathLike[str], *, backbone: nn.Module | None = None) -> Any:
    """Load what `save_model` wrote, or a training checkpoint, onto the CPU and in evaluation mode. No code is run.

    A model built around your own `backbone` module needs such a module again; the file brings its weights.
    """
    return model_of(read_file(path), path, backbone)


def model_of(content: dict[str, Any], path: object, backbone: nn.Module | None) -> Any:
    """From the `content` of the file at this `path`."""
    kind, config = content[KEY].get("kind"), dict(content[KEY]["config"])
    if config.get("backbone") is True:
        if backbone is None and has_efficientnet(content):
            backbone = EfficientNetLite0()
        if backbone is None:
            raise ValueError(
                f"{path} was trained with a backbone module of its own; pass it as load_model(backbone=...)"
            )
        config["backbone"] = backbone
    with torch.random.fork_rng(devices=[]):
        unloaded: dict[str, Any] = {"backbone_weights": None}
        if kind == "layer":  # the scales that it had as tensors come back as parameters
            learned = (name for name in LEARNABLE if _PREFIX + name in content["state_dict"])
            config |= {name: nn.Parameter(content["state_dict"][_PREFIX + name].clone()) for name in learned}
        model = _KINDS[kind](**config) if kind in _KINDS else MatchingModel(**config | unloaded)
    try:
        model.load_state_dict({name.removeprefix(_PREFIX): value for name, value in content["state_dict"].items()})
    except RuntimeError as error:
        raise ValueError(f"the tensors of {path} do not fit its config or the backbone: {error}") from error
    restore_weights_version(model, content)
    return model.eval()
