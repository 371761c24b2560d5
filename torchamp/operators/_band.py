"""Find out whether each row of an operator reaches only a few neighbouring columns."""

from typing import NamedTuple

import torch
from torch import Tensor

from torchamp._numerics.complex import abs2
from torchamp._numerics.tensors import has_values, linalg
from torchamp.operators._base import Operator, empty, probe_vectors
from torchamp.operators._inspection import can_factorise, resolution, sharded_part
from torchamp.operators._memory import cached
from torchamp.operators._simple import Scaled

# The widths that are tried. A window costs the square of its width for each sample, so a wider band
# is left to conjugate gradients.
_WIDTHS = 12, 16, 24, 32, 48
_FEWEST_WIDTHS = 12  # that must fit into N, since a shorter signal is as quickly solved whole
_SMALLEST = 384  # rows and columns, for the same reason
_HARD = 50.0  # the condition number below which conjugate gradients are as good, and quicker
_NEGLIGIBLE = 30  # times the resolution: the share of a product that may lie outside the band


class Band(NamedTuple):
    """Row m is zero but for the `width` columns from `first[m]`, which never falls with m."""

    first: Tensor
    width: int

    def entries(self, A: Operator) -> Tensor:
        """Those entries (M, width) of A."""
        return _combed(A, self.width).gather(-1, self.columns() % self.width)

    def columns(self) -> Tensor:
        return self.first[:, None] + torch.arange(self.width, device=self.first.device)


def band_of(A: Operator) -> Band | None:
    """The band of one large operator, if it is narrow and worth its use, as that of a blur is."""
    if isinstance(A, Scaled):
        return band_of(A.inner)
    if len(A.shape) > 2 or min(A.shape) < _SMALLEST or sharded_part(A) or not has_values(empty(A)):
        return None
    with torch.no_grad():
        return cached(A, "band", lambda: _search(A))


def _search(A: Operator) -> Band | None:
    (m, n), unit = A.shape, A.norm() / A.shape[0] ** 0.5
    A, tolerance = Scaled(A, 1 / unit[None]), (_NEGLIGIBLE * max(resolution(A), 1e-7)) ** 2
    places = torch.arange(n, device=A.device)
    column = abs2(A((places == n // 2).to(A.dtype)))
    reach = int((column > tolerance).sum()) * n / m
    probe = probe_vectors(A, 1)[0]
    for width in (k for k in _WIDTHS if reach <= k <= n / _FEWEST_WIDTHS):
        # If a comb meets each row at one column, a comb with rising teeth shows at which.
        values = _combed(A, width)
        peak, tooth = abs2(values).max(-1, keepdim=True)
        turns = _combed(A, width, places // width).gather(-1, tooth) / values.gather(-1, tooth)
        centres = (turns.real.round().nan_to_num(0, 0, 0).long() * width + tooth) * (
            peak > tolerance
        )
        for lead in width // 2, width // 8:  # a symmetric pulse, or one that starts at its peak
            band = Band((centres[:, 0] - width + lead).cummax(0).values.clamp(0, n - width), width)
            rebuilt = (values.gather(-1, band.columns() % width) * probe[band.columns()]).sum(-1)
            if abs2(rebuilt - A(probe)).mean() < tolerance:
                return band if can_factorise(A) or _is_ill_conditioned(band, values) else None
    return None


def _is_ill_conditioned(band: Band, combed: Tensor) -> bool:
    """Whether the rows in the middle are, so that conjugate gradients would stop short."""
    rows = slice(len(combed) // 2, len(combed) // 2 + 4 * band.width)
    columns = band.columns()[rows]
    places = columns - columns[0, 0]
    block = combed.new_zeros(len(places), int(places[-1, -1]) + 1)
    values = linalg(
        torch.linalg.svdvals,
        block.scatter(-1, places, combed[rows].gather(-1, columns % band.width)),
    )
    return bool(values[0] > _HARD * values[-1])


def _combed(A: Operator, width: int, heights: Tensor | int = 1) -> Tensor:
    """The products (M, width) with the combs whose teeth are `width` columns apart."""
    places = torch.arange(A.shape[-1], device=A.device)
    return A(((places % width == places[:width, None]) * heights).to(A.dtype)).mT
