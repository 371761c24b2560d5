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
_WIDTHS = 12, 16, 24, 32, 48, 64, 96, 128
_FEWEST_WIDTHS = 8  # that must fit into N, since a shorter signal is as quickly solved whole
_SMALLEST = 384  # rows and columns, for the same reason
_HARD = 50.0  # the condition number below which conjugate gradients are as good, and quicker
_NEGLIGIBLE = 30  # times the resolution: the share of a product that may lie outside the band


class Band(NamedTuple):
    """Row m is zero but for the `width` columns from `first[m]`, which never falls with m. The `n`
    columns form a circle, so that a circular convolution has a band too."""

    first: Tensor
    width: int
    n: int

    def entries(self, A: Operator) -> Tensor:
        """Those entries (M, width) of A."""
        return self.among(_combed(A, self.width))

    def among(self, combed: Tensor) -> Tensor:
        return combed.gather(-1, _comb_of(self.columns(), self.width, self.n))

    def columns(self) -> Tensor:
        return (self.first[:, None] + torch.arange(self.width, device=self.first.device)) % self.n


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
        centres = (turns.real.round().nan_to_num(0, 0, 0).long() * width + tooth % width)[:, 0]
        lap = (centres - torch.arange(m, device=A.device) * n // m).div(n).round().long()
        centres = (centres - n * lap * (m == n)).where(peak[:, 0] > tolerance, -n)
        centres = centres.cummax(0).values.maximum(centres.max() - n)
        for lead in width // 2, width // 8:  # a symmetric pulse, or one that starts at its peak
            band = Band(centres - width + lead, width, n)
            entries = band.among(values)
            if abs2((entries * probe[band.columns()]).sum(-1) - A(probe)).mean() < tolerance:
                return band if can_factorise(A) or _is_ill_conditioned(band, entries) else None
    return None


def _is_ill_conditioned(band: Band, entries: Tensor) -> bool:
    """Whether the rows in the middle are, so that conjugate gradients would stop short."""
    rows = slice(len(entries) // 2, len(entries) // 2 + 4 * band.width)
    places = (band.columns()[rows] - band.first[rows][0]) % band.n
    block = entries.new_zeros(len(places), int(places.max()) + 1).scatter(-1, places, entries[rows])
    values = linalg(torch.linalg.svdvals, block)
    return bool(values[0] > _HARD * values[-1])


def _combed(A: Operator, width: int, heights: Tensor | int = 1) -> Tensor:
    """The products (M, combs) with the combs whose teeth are at least `width` columns apart."""
    places = torch.arange(n := A.shape[-1], device=A.device)
    teeth = _comb_of(places, width, n) == places[: width + n % width, None]
    return A((teeth * heights).to(A.dtype)).mT


def _comb_of(columns: Tensor, width: int, n: int) -> Tensor:
    """The columns after the last whole round get combs of their own, since the first come next."""
    return columns % width + width * (columns >= n - n % width)
