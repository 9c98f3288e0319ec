"""DINOv2 ViT-S/14, by Oquab et al., as an image backbone. Its features name the parts of objects without training.

It is made of torch's own layers, so the names in a saved model do not depend on another library's version.
"""

from pathlib import Path

import torch
from torch import Tensor, nn

from torch_atgm.datasets.download import check_sha256

NAME = "dinov2_small"
_REPOSITORY, _FILE = "facebook/dinov2-small", "model.safetensors"
_REVISION = "ed25f3a31f01632728cabb09d1542f84ab7b0056"
_SHA256 = "ae1e99fcefd534ed978cdeb8326f08030c96e28b7a81ffcbc98a857c84d14be1"
_WIDTH, _HEADS, _DEPTH, _PATCH, _GRID = 384, 6, 12, 14, 37
_TAPS = (7, 9, 11)


class Dinov2(nn.Module):
    """Normalised RGB -> the maps of three blocks at stride 14. `weights` is "DEFAULT", a copy of its file, or None."""

    def __init__(self, weights: str | Path | None) -> None:
        super().__init__()
        self.patches = nn.Conv2d(3, _WIDTH, _PATCH, _PATCH)
        self.token = nn.Parameter(torch.zeros(1, 1, _WIDTH))
        self.places = nn.Parameter(torch.zeros(1, _WIDTH, _GRID, _GRID))
        self.blocks = nn.ModuleList(
            nn.TransformerEncoderLayer(_WIDTH, _HEADS, 4 * _WIDTH, 0.0, "gelu", 1e-6, batch_first=True, norm_first=True)
            for _ in range(_DEPTH)
        )
        self.norm = nn.LayerNorm(_WIDTH, 1e-6)
        if weights is not None:
            self.load_state_dict(_read(weights))

    def forward(self, images: Tensor) -> list[Tensor]:
        grid = [max(1, round(side / _PATCH)) for side in images.shape[2:]]
        # The maps must span the whole picture, so a rest that fills no patch is not cut off.
        images = nn.functional.interpolate(images, [_PATCH * cells for cells in grid], mode="bilinear")
        places = nn.functional.interpolate(self.places.float(), grid, mode="bicubic").to(self.places.dtype)
        tokens = (self.patches(images) + places).flatten(2).mT
        tokens, maps = torch.cat([self.token.expand(len(images), -1, -1), tokens], 1), []
        for number, block in enumerate(self.blocks):
            tokens = block(tokens)
            if number in _TAPS:
                maps.append(self.norm(tokens[:, 1:]).mT.unflatten(2, grid))
        return maps


def _read(weights: str | Path) -> dict[str, Tensor]:
    try:
        from huggingface_hub import hf_hub_download
        from safetensors import SafetensorError
        from safetensors.torch import load_file
    except ImportError as error:
        raise ImportError(f"the weights of {NAME} need torch-atgm's 'train' extra") from error
    if weights == "DEFAULT":
        try:
            weights = hf_hub_download(_REPOSITORY, _FILE, revision=_REVISION)
        except Exception as error:  # a dropped connection comes as the error of whichever client the hub uses
            raise OSError(f"could not download the weights of {NAME} ({error}); pass a local file instead") from error
        check_sha256(weights, _SHA256)
    try:
        return _renamed(load_file(weights))
    except (KeyError, SafetensorError) as error:
        raise ValueError(f"{weights} is not the {_FILE} of {_REPOSITORY}: {error}") from error


def _renamed(published: dict[str, Tensor]) -> dict[str, Tensor]:
    """In this module's names. Each branch's scale is folded into the linear layer before it."""
    places = published["embeddings.position_embeddings"]
    state = {
        "token": published["embeddings.cls_token"] + places[:, :1],
        "places": places[:, 1:].mT.unflatten(2, (_GRID, _GRID)),
    }
    for kind in "weight", "bias":
        state[f"patches.{kind}"] = published[f"embeddings.patch_embeddings.projection.{kind}"]
        state[f"norm.{kind}"] = published[f"layernorm.{kind}"]
        for number in range(_DEPTH):
            ours, theirs = f"blocks.{number}", f"encoder.layer.{number}"
            state[f"{ours}.self_attn.in_proj_{kind}"] = torch.cat(
                [published[f"{theirs}.attention.attention.{part}.{kind}"] for part in ("query", "key", "value")]
            )
            for name, source in ("norm1", "norm1"), ("norm2", "norm2"), ("linear1", "mlp.fc1"):
                state[f"{ours}.{name}.{kind}"] = published[f"{theirs}.{source}.{kind}"]
            for name, source, branch in ("self_attn.out_proj", "attention.output.dense", 1), ("linear2", "mlp.fc2", 2):
                scale = published[f"{theirs}.layer_scale{branch}.lambda1"]
                scale = scale[:, None] if kind == "weight" else scale
                state[f"{ours}.{name}.{kind}"] = scale * published[f"{theirs}.{source}.{kind}"]
    return state
