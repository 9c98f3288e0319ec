"""F and G on each point's own edges, as plain functions of the moved points Z = PY.

Coordinates come first. `z` is (d, B, m), and the far `ends` of its K edges are (d, K, B, m). They are held where they
are, so the gradient at a point is what its neighbours ask of it. `weights` are (K, B, m).
"""

from torch import Tensor

from torch_atgm.geometry.planes import squared_norm

# Keeps a length's gradient finite where two points coincide.
SOFTENING = 1e-8


def edge_discrepancy(z: Tensor, ends: Tensor, lengths: Tensor, weights: Tensor) -> Tensor:
    """F = sum_ik S_ik (|z_k - z_i| - length_ik)^2."""
    errors = (squared_norm(ends - z[:, None]) + SOFTENING).sqrt() - lengths
    return (weights * errors * errors).sum()


def shift_roughness(z: Tensor, ends: Tensor, spans: Tensor, weights: Tensor) -> Tensor:
    """G = sum_ik S-bar_ik |u_k - u_i|^2, for shifts u = z - xA. `spans` are the edges (x_k - x_i) A."""
    return (weights * squared_norm(ends - spans - z[:, None])).sum()
