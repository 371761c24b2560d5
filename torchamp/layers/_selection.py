"""Which algorithm a matrix needs, judged from a few products with it."""

import warnings
from typing import NamedTuple

import torch
from torch import Tensor

from torchamp._numerics.complex import abs2
from torchamp._solution import ConvergenceWarning
from torchamp.layers import GAMPLayer, GVAMPLayer, Layer
from torchamp.layers._mean_removal import MeanRemovalLayer
from torchamp.operators import Operator
from torchamp.operators._balance import energies, gains
from torchamp.operators._base import probe_vectors
from torchamp.operators._inspection import can_form
from torchamp.operators._simple import Scaled
from torchamp.operators._svd import can_decompose

_PROBES = 4
_POWER_STEPS = 4


class Method(NamedTuple):
    layer: type[Layer]
    per_entry: bool


def choose(A: Scaled, algorithm: str, per_entry: bool) -> dict[Method, Tensor]:
    """The methods to run, each with a mask (...) of the matrices in the batch that it suits.

    `A` has rows of unit norm on average. GAMP gets what looks like independent entries, with or
    without gains on the rows and columns. Anything else gets GVAMP if an SVD is within reach.
    `per_entry` says whether the prior can take per-entry variances.
    """
    uneven = _uneven(A.inner) & per_entry
    row = column = torch.ones((), device=A.device)
    if uneven.any() and (squared := A.squared()) is not None:
        row, column = (gain.where(uneven[..., None], 1) for gain in gains(squared))

    exact = torch.full_like(uneven, algorithm == "gvamp")
    coloured = ~_white(A, row, column) if algorithm == "auto" else torch.zeros_like(uneven)
    if coloured.any() and can_decompose(A):
        exact = coloured
    offset = ~exact & _offset(A, row, column)
    if (coloured & ~exact & ~offset).any():
        warnings.warn(
            "A does not look like independent entries, and is too large for an SVD, so damped GAMP "
            "is used. It may settle far from the best answer, with an x_var that is too small. "
            'Give the operator an `svd` method, or pass algorithm="gamp" to accept this.',
            ConvergenceWarning,
            stacklevel=3,
        )
    plain = ~exact & ~offset
    balanced = uneven & can_form(A)
    masks = {
        Method(GAMPLayer, False): plain & ~uneven,
        Method(GAMPLayer, True): plain & uneven,
        Method(MeanRemovalLayer, True): offset,
        Method(GVAMPLayer, False): exact & ~balanced,
        Method(GVAMPLayer, True): exact & balanced,
    }
    return {method: mask for method, mask in masks.items() if mask.any()} or {
        next(iter(masks)): plain
    }


def _uneven(A: Operator) -> Tensor:
    """Whether rows or columns differ in norm by more than Gaussian entries would make them."""
    uneven = torch.zeros(A.shape[:-2], dtype=torch.bool, device=A.device)
    for energy, length in zip(energies(A) or (), (A.shape[-1], A.shape[-2]), strict=False):
        spread = (energy - 1).square().mean(-1) > 0.02 + 4 / length
        uneven = uneven | spread | (energy.amin(-1) < 1e-3)
    return uneven


def _white(A: Operator, row: Tensor, column: Tensor) -> Tensor:
    """Whether the spectrum has the spread and the upper edge of the Marchenko–Pastur law."""
    unit = max(A.shape[-2] / A.shape[-1], 1)  # the mean eigenvalue of the smaller Gram matrix
    if A.shape[-2] < A.shape[-1]:
        A, row, column = A.H, column, row
    m, n = A.shape[-2:]

    def gram(x: Tensor) -> Tensor:
        return A.H(A(x / column) / row.square()) / (column * unit)

    x = probe_vectors(A, _PROBES)
    x = torch.cat([x, torch.ones_like(x[:1])])  # a mean in the entries shows up at once
    image = gram(x)
    spread = abs2(image - x)[:-1].sum((0, -1)) / abs2(x)[:-1].sum((0, -1)) / (n / m)
    for _ in range(_POWER_STEPS - 1):
        x, image = image, gram(image)
    peak = (abs2(image).sum(-1) / abs2(x).sum(-1)).nan_to_num().sqrt().amax(0)
    chance = 4 / n**0.5
    return ((spread - 1).abs() < 0.25 + chance) & (peak < _edge(n / m) * (1.05 + chance / 4))


def _offset(A: Operator, row: Tensor, column: Tensor) -> Tensor:
    """Whether the row or column means stand far out of the spectrum."""
    m, n = A.shape[-2:]
    ones = torch.ones(max(m, n), dtype=A.dtype, device=A.device)
    peak = (abs2(A(ones[:n] / column) / row).sum(-1) / n).maximum(
        abs2(A.H(ones[:m] / row) / column).sum(-1) / m
    )
    return peak > 2 * _edge(m / n)


def _edge(ratio: float) -> float:
    return (1 + ratio**0.5) ** 2
