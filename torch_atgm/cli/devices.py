"""The flag `--device`."""

import torch


def checked_device(name: str) -> torch.device:
    kind, _, number = name.partition(":")
    if name == "mps" and not torch.backends.mps.is_available():
        raise ValueError("--device mps is not there: torch sees no Apple GPU")
    if name not in ("cpu", "mps") and not (kind == "cuda" and (name == "cuda" or number.isdecimal())):
        raise ValueError(f"--device must be cpu, cuda, cuda:N or mps; got {name!r}")
    if kind == "cuda" and int(number or 0) >= torch.cuda.device_count():
        raise ValueError(f"--device {name} is not there: torch sees {torch.cuda.device_count()} CUDA cards")
    return torch.device(name)
