"""What the layer may have learned, as it is for one call."""

from typing import NamedTuple

from torch import Tensor

from torch_atgm.options import Scales
from torch_atgm.steps.matcher import Dropout
from torch_atgm.steps.network import VERSION, Network


class Settings(NamedTuple):
    scales: Scales = Scales()
    temperature: Tensor | float = 1.0
    # Whether the unary's unit and offset mean nothing.
    fit_unary: bool = False
    # None for the shipped weights.
    network: Network | None = None
    dropout: Dropout = Dropout()
    # Whether no graph is recorded though the caller will expect one, as in a reentrant checkpoint.
    cut_off: bool = False
    weights_version: int = VERSION
