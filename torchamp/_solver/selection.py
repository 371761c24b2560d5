"""Which method to try first on a matrix, judged from a few products with it."""

import math
import warnings
from functools import cached_property
from typing import NamedTuple

import torch
from torch import Tensor

from torchamp._numerics.complex import abs2
from torchamp._solution import ConvergenceWarning
from torchamp.layers._base import Layer
from torchamp.layers._ep import EPLayer
from torchamp.layers._gamp import GAMPLayer
from torchamp.layers._gvamp import GVAMPLayer
from torchamp.layers._mean_removal import MeanRemovalLayer
from torchamp.operators._balance import energies, gains, probed_row_energy, row_energy
from torchamp.operators._base import empty, probe_vectors
from torchamp.operators._inspection import can_form, columns
from torchamp.operators._simple import Scaled
from torchamp.operators._svd import can_decompose

_PROBES = 4
_POWER_STEPS = 4
_COLUMNS = 5


class Method(NamedTuple):
    layer: type[Layer]
    per_entry: bool


class Survey:
    """What is known of A, whose rows have unit norm on average. Nothing is found out twice.

    Each answer has A's batch axes. `per_entry` says whether the prior takes per-entry variances.
    """

    def __init__(self, A: Scaled, per_entry: bool) -> None:
        self.A, self.per_entry = A, per_entry
        self.energies = energies(A.inner)
        self.no = torch.zeros(A.shape[:-2], dtype=torch.bool, device=A.device)

    @cached_property
    def uneven(self) -> Tensor:
        """Whether rows or columns are known to differ in norm, and the prior can allow for it."""
        if self.energies is None or not self.per_entry:
            return self.no
        rows, columns = self.energies
        return _uneven(rows, self.A.shape[-1]) | _uneven(columns, self.A.shape[-2])

    @cached_property
    def column_energy(self) -> Tensor:
        """The columns' squared norms over their mean: known, or from probes if they may differ."""
        if self.energies is not None:
            return self.energies[1]
        energy = probed_row_energy(self.A.H, 2 * _PROBES)
        if not self._differ(energy).any():
            return torch.ones_like(energy[0])
        return row_energy(self.A.H)

    @cached_property
    def uneven_columns(self) -> Tensor:
        return _uneven(self.column_energy, self.A.shape[-2])

    @cached_property
    def white(self) -> Tensor:
        """Whether the spectrum has the spread and the upper edge of the Marchenko–Pastur law."""
        A, (row, column) = self.A, self._gains
        unit = max(A.shape[-2] / A.shape[-1], 1)  # the mean eigenvalue of the smaller Gram matrix
        tall, row, column = (A.H, column, row) if A.shape[-2] < A.shape[-1] else (A, row, column)
        m, n = tall.shape[-2:]

        def gram(x: Tensor) -> Tensor:
            return tall.H(tall(x / column) / row.square()) / (column * unit)

        x = probe_vectors(tall, _PROBES)
        x = torch.cat([x, torch.ones_like(x[:1])])  # a mean in the entries shows up at once
        image = gram(x)
        spread = abs2(image - x)[:-1].sum((0, -1)) / abs2(x)[:-1].sum((0, -1)) / (n / m)
        for _ in range(_POWER_STEPS - 1):
            x, image = image, gram(image)
        peak = (abs2(image).sum(-1) / abs2(x).sum(-1)).nan_to_num().sqrt().amax(0)
        chance = 4 / n**0.5
        return ((spread - 1).abs() < 0.25 + chance) & (peak < _edge(n / m) * (1.05 + chance / 4))

    @cached_property
    def offset(self) -> Tensor:
        """Whether the row or column means stand far out of the spectrum."""
        A, (row, column) = self.A, self._gains
        m, n = A.shape[-2:]
        ones = empty(A).new_ones(max(m, n))
        peak = (abs2(A(ones[:n] / column) / row).sum(-1) / n).maximum(
            abs2(A.H(ones[:m] / row) / column).sum(-1) / m
        )
        return peak > 2 * _edge(m / n)

    @cached_property
    def alike(self) -> Tensor:
        """Whether a column is far more like a few others than like the rest, as in a blur."""
        A, (_, column) = self.A, self._gains
        n = A.shape[-1]
        places = (torch.arange(1, _COLUMNS + 1, device=A.device) * 0.618 % 1 * n).long()
        places = places.reshape(-1, *(1 for _ in A.shape[:-2]), 1)
        overlaps = abs2(A.H(columns(A, places)) / column)
        places = places.expand(*overlaps.shape[:-1], 1)
        own, overlaps = overlaps.gather(-1, places), overlaps.scatter(-1, places, 0)
        by_chance = 2 * (math.log(n) + 5) * overlaps.mean(-1, keepdim=True)
        return (overlaps > by_chance.clamp(0.01 * own, 0.5 * own) + 1e-6).any(-1).any(0)

    def _differ(self, samples: Tensor) -> Tensor:
        """Whether two independent estimates of each squared norm stray from 1 together."""
        first, second = (half.mean(0) - 1 for half in samples.chunk(2))
        chance = 4 / self.A.shape[-2] + 1.5 / self.A.shape[-1] ** 0.5
        return (first * second).mean(-1) > 0.02 + chance

    @cached_property
    def _gains(self) -> tuple[Tensor, Tensor]:
        """The gains of the rows and the columns, without which they are even."""
        if not self.uneven.any() or (squared := self.A.squared()) is None:
            return (torch.ones((), device=self.A.device),) * 2
        row, column = (gain.where(self.uneven[..., None], 1) for gain in gains(squared))
        return row, column


def choose(survey: Survey, algorithm: str) -> dict[Method, Tensor]:
    """The methods to run, each with a mask (...) of the matrices in the batch that it suits.

    GAMP gets what looks like independent entries, with or without gains on the rows and columns.
    GVAMP gets other spectra, if an SVD is within reach. EP gets the rest, and matrices that
    sample some entries far more densely than others.
    """
    A, no = survey.A, survey.no
    exact, each = no | (algorithm == "gvamp"), no | (algorithm == "ep")
    if algorithm == "auto" and (coloured := ~survey.white).any():
        if survey.per_entry and A.shape[-2] < 1.5 * A.shape[-1]:
            each = coloured & survey.uneven_columns
            each = each & survey.alike if each.any() else each
        if can_decompose(A):
            exact = coloured & ~each
        elif survey.per_entry:
            each = each | (coloured & (~survey.offset | survey.alike))
        elif (coloured & ~survey.offset).any():
            warnings.warn(
                "A does not look like independent entries, is too large for an SVD, and the prior "
                "rules out EP, so damped GAMP is used. It may settle far from the best answer. "
                "Give the operator an `svd` method, or use the default prior.",
                ConvergenceWarning,
                stacklevel=2,
            )
    plain = ~exact & ~each
    offset = plain & survey.offset if plain.any() else no
    balanced = survey.uneven & can_form(A)
    masks = {
        Method(GAMPLayer, False): plain & ~offset & ~survey.uneven,
        Method(GAMPLayer, True): plain & ~offset & survey.uneven,
        Method(MeanRemovalLayer, True): offset,
        Method(GVAMPLayer, False): exact & ~balanced,
        Method(GVAMPLayer, True): exact & balanced,
        Method(EPLayer, True): each,
    }
    chosen = {method: mask for method, mask in masks.items() if mask.any()}
    return chosen or {Method(GAMPLayer, False): plain}


def _uneven(energy: Tensor, samples: int) -> Tensor:
    """Whether squared norms differ by more than means of so many Gaussian squares would."""
    return ((energy - 1).square().mean(-1) > 0.02 + 4 / samples) | (energy.amin(-1) < 1e-3)


def _edge(ratio: float) -> float:
    return (1 + ratio**0.5) ** 2
