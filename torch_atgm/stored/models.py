"""Up to format 2, a model held the parts of its encoder, its head and its layer as its own."""

from typing import Any

_HOMES = {
    "network": "unscaled_layer.network",
    **{name: f"encoder.{name}" for name in ("geometry", "image")},
    "head": "head.projection",
    **{name: f"head.{name}" for name in ("metric", "namer", "dustbin", "refiners", "weights")},
}


def upgrade_model(state: dict[str, Any], prefix: str) -> None:
    """Renames the entries of `state` under `prefix` in place, if they are of such a model."""
    for key in [key for key in state if key.startswith(prefix)]:
        part, _, rest = key.removeprefix(prefix).partition(".")
        # The old `head` was a sequence, so its parts have numbers.
        if part in _HOMES and (part != "head" or rest[:1].isdigit()):
            state[f"{prefix}{_HOMES[part]}.{rest}"] = state.pop(key)


def move_parts(old: dict[str, Any], model: Any) -> None:
    """Puts the very modules and parameters of the pickled state `old` into a new `model`, so a pickled optimiser
    still holds them."""
    parts = old | old["_modules"]
    for name, home in _HOMES.items():
        if parts.get(name) is not None:
            owner, _, attribute = home.partition(".")
            setattr(model.get_submodule(owner), attribute, parts[name])
    model.log_scales = old["_parameters"]["log_scales"]
