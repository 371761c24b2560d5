"""The properties of a matrix that matter to message passing, from a few products with it."""

import math
from functools import cached_property
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from torchamp._numerics.complex import abs2
from torchamp._numerics.host import on_host
from torchamp._numerics.tensors import TINY, linalg
from torchamp.operators import Blocks, Kronecker, Operator
from torchamp.operators._balance import gains
from torchamp.operators._band import Band, band_of
from torchamp.operators._base import empty, probe_vectors
from torchamp.operators._energies import Energies, chance_spread
from torchamp.operators._inspection import can_form, columns, dense, is_held, tall
from torchamp.operators._matrix import MatrixWithSums
from torchamp.operators._simple import Scaled

_PROBED_ENTRIES = 1000  # in all probes of the spectrum, which gives its spread to about a tenth
_MOST_PROBES = 8  # random vectors, for a small matrix
_DEGENERATE = 2e-3  # the eigenvalue of the normalised Gram matrix below which it is singular
_SPAN = 10.0  # the ratio of the columns' norms below which their units hardly matter
_WEAK = 1e-3  # the squared norm, over the mean, at which even one row or column is uneven
_UNEVEN_DECILES = 1.5  # the ratio of the top to the bottom decile of a camera's column energies
_LOCAL = 0.1  # the share of the rows that a blur's column reaches; a Gaussian one reaches a third
_COMPARED_COLUMNS = 6  # of a large matrix, which are compared with all others
FEW_ROWS = 64  # up to which even random columns are too similar to be judged one at a time


class _Seen(NamedTuple):
    """What the host has read of A.

    Attributes:
        rows: The squared norms (..., M) of its rows, and `columns` has those of its columns.
        sums: The norms (..., 2) of its row sums and of its column sums.
        moments: The central moments (3, ...) of order 0, 2 and 4 of its Gram matrix's spectrum, up
            to a common factor. They cost four products, so they may be left out.
    """

    rows: np.ndarray
    columns: np.ndarray
    sums: np.ndarray
    moments: np.ndarray | None = None


class Survey:
    """Whether the rows or columns of A differ in norm, whether its spectrum is that of independent
    entries, whether it has a mean, and whether its mutual coherence is high.

    Each property is computed when it is first needed, and is one bool for a batch of matrices.

    Attributes:
        disagreement: The first property (...) in which the matrices were seen to differ. The solver
            splits the batch by it, so that no signal's matrix affects another signal.
        needs_spectrum: Whether `is_white` is sure to be asked, so that it can share a transfer.
    """

    needs_spectrum = True

    def __init__(
        self, A: Scaled, allows_gains: bool, pool: bool, allows_windows: bool = False
    ) -> None:
        self.A, self.energies, (self.m, self.n) = A, Energies(A), A.shape[-2:]
        self.is_wide, self._allows_gains = 2 * self.m < self.n, allows_gains
        self._allows_windows = allows_windows
        self.disagreement: np.ndarray | None = None
        self._quorum = 0.5 if pool else 0.0

    def agreed(self, flags: np.ndarray) -> bool:
        """Whether a difficulty holds for any matrix, or for most of a pool's."""
        if flags.ndim == 0:
            return bool(flags)
        if self.disagreement is None and flags.any() and not flags.all():
            self.disagreement = flags
        return bool(flags.sum() > self._quorum * flags.size)

    @cached_property
    def block(self) -> "Survey | None":
        """The survey of one block's matrix, if A applies that to every block of x."""
        if not isinstance(self.A.inner, Blocks):
            return None
        one = self.A.inner.parts[0]
        return Survey(
            Scaled(one, one.shape[0] ** 0.5 / one.norm()[None]), self._allows_gains, False
        )

    @cached_property
    def band(self) -> Band | None:
        """Its band, if the measurements allow it to be solved in windows."""
        return band_of(self.A) if self._allows_windows else None

    @property
    def is_random(self) -> bool:
        """Whether A has both the spectrum and the coherence of a matrix of independent entries."""
        return self.is_white and not self.has_similar_columns

    @property
    def separates_noise(self) -> bool:
        """Whether a pattern in the residual cannot be the part of x that an answer lacks.

        A random matrix spreads that part over all rows alike, and a tall one leaves few patterns
        that x could give.
        """
        return self.is_random or self.m >= 2 * self.n

    @cached_property
    def samples_unevenly(self) -> bool:
        """Whether A is wide and measures some entries far better than others, as a camera does
        with wavelet coefficients."""
        if not (self.m < self.n and self.has_uneven_columns and self.is_coherent):
            return False
        weak, strong = np.quantile(self._seen.columns, [0.1, 0.9], axis=-1)
        return self.agreed(strong > _UNEVEN_DECILES * weak)

    @cached_property
    def is_blur(self) -> bool:
        """Whether each column reaches only a few of the rows, and overlaps its neighbours there."""
        if not self.is_coherent or self.samples_unevenly:
            return False
        squares = abs2(columns(self.A, self._places(min(_COMPARED_COLUMNS, self.n))))
        reach = squares.mean(-1).square() / (squares.square().mean(-1) + TINY)
        return self.agreed(on_host(reach.mean(0))[0] < _LOCAL)

    @cached_property
    def may_have_units(self) -> bool:
        """Whether the norms of the columns differ enough that each may be in units of its own.

        If only a few columns are weak, this holds only where a second try is cheap.
        """
        if not self.has_uneven_columns:
            return False
        energies = self._seen.columns
        is_common = is_cheap_to_form(self.A) | (_spread(energies) > chance_spread(self.m))
        return self.agreed(is_common & (energies.max(-1) > _SPAN**2 * energies.min(-1)))

    @cached_property
    def has_uneven_columns(self) -> bool:
        """Whether the columns differ in norm by more than chance."""
        return self.agreed(_differ(self._seen.columns, self.m))

    @cached_property
    def is_coherent(self) -> bool:
        """Whether some columns can stand in for others, which message passing does not allow for.

        High mutual coherence does no harm if A is tall and its Gram matrix is well conditioned.
        """
        if self.block is not None:  # the columns of two blocks never overlap
            return self.block.is_coherent
        if not (similar := self.has_similar_columns) or self.m < 2 * self.n:
            return similar
        if not is_cheap_to_form(self.A) or not can_form(self.A):
            return True
        gram = (entries := dense(self.A)).mH @ entries
        margin = _DEGENERATE * gram.diagonal(dim1=-2, dim2=-1) - 1e-12
        (failure,) = on_host(linalg(torch.linalg.cholesky_ex, gram - margin.diag_embed()).info)
        return self.agreed(failure > 0)

    @cached_property
    def has_similar_columns(self) -> bool:
        """Whether the mutual coherence is above that of random columns, for one or for each."""
        A, m, n, is_small = self.A, self.m, self.n, self.energies.is_small
        if (self.energies.is_orthonormal and m >= n) or (not is_small and self.is_white):
            return False
        count = n if is_small else min(_COMPARED_COLUMNS, n)
        places = self._places(count)
        chosen = torch.nn.functional.normalize(columns(A, places), dim=-1, eps=1e-20)
        overlaps = abs2(A.H(chosen)) / (self.energies.columns * (m / n)).clamp(min=1e-30)
        overlaps = overlaps.scatter(-1, places.expand(*overlaps.shape[:-1], 1), 0)
        # Among random columns the inner products are Gaussian, so their median predicts their
        # maximum. The median of their squares is 0.69 of the mean if complex, and 0.46 if real.
        some = overlaps[..., :: n // 32 + 1].movedim(0, -2).flatten(-2)
        sample, largest = on_host(some, overlaps.amax(-1))
        middle = np.partition(sample, half := (sample.shape[-1] - 1) // 2)[..., half]
        usual = (
            np.maximum(middle / 0.69, 1 / m)
            if A.dtype.is_complex
            else np.maximum(middle / 0.23, 2 / m)
        )
        one, each = math.log(count * n) + 5, math.log(n) + 1 + 5 / count**0.5
        has_pair = largest.max(0) > np.clip(one * usual, 0.02, 0.9)
        return self.agreed(has_pair | (largest.mean(0) > np.clip(each * usual, 0.02, 0.9)))

    def _places(self, count: int) -> Tensor:
        """The indices (count, ..., 1) of some columns, spread evenly."""
        places = torch.arange(count, device=self.A.device)
        places = places if count == self.n else ((places + 0.618) * (self.n / count)).long()
        return places.reshape(-1, *(1 for _ in self.A.shape[:-2]), 1)

    @cached_property
    def has_gains(self) -> bool:
        """Whether rows or columns are known to differ in norm, and the prior can allow for it."""
        if not (self.energies.are_known and self._allows_gains):
            return False
        return self.has_uneven_columns or self.agreed(_differ(self._seen.rows, self.n))

    @cached_property
    def is_white(self) -> bool:
        """Whether the spectrum has the spread and the upper edge of the Marchenko–Pastur law."""
        if self.energies.is_orthonormal or self.has_mean:
            return False
        n, m = sorted((self.m, self.n))
        moments = self._even.moments
        zeroth, second, fourth = on_host(_moments(self.A))[0] if moments is None else moments
        # The law's second and fourth central moments are c and c²·(2 + c), with c = N/M.
        c, chance = n / m, 0.25 + 4 / n**0.5
        has_spread = abs(second / zeroth / c - 1) < chance
        return not self.agreed(~(has_spread & (fourth <= second * c * (2 + c) * (1 + chance))))

    @cached_property
    def has_mean(self) -> bool:
        """Whether the row or column means give A a singular value far above all the others."""
        m, n = self.m, self.n
        peak = (self._even.sums / [n**0.5, m**0.5]).max(-1)
        return self.agreed(peak > 2**0.5 * (1 + (m / n) ** 0.5))

    @cached_property
    def _seen(self) -> _Seen:
        """All that the usual matrix is judged by, in one transfer."""
        moments = [_moments(self.A)] if self.needs_spectrum else []
        return _Seen(*on_host(self.energies.rows, self.energies.columns, _sums(self.A), *moments))

    @cached_property
    def _even(self) -> _Seen:
        """The same, with the sums and the moments of A without its gains."""
        if not self.has_gains or (squared := self.energies.squared) is None:
            return self._seen
        even = _Divided(self.A, *gains(squared))
        sums, moments = on_host(_sums(even), _moments(even))
        return self._seen._replace(sums=sums, moments=moments)


def _sums(A: Operator) -> Tensor:
    """The `sums` of `_Seen`."""
    m, n = A.shape[-2:]
    if isinstance(A, Scaled) and isinstance(A.inner, MatrixWithSums):
        rows, columns = A.inner.sums.rows * A.factor, A.inner.sums.columns * A.factor
    else:
        rows, columns = A(empty(A).new_ones(n)), A.H(empty(A).new_ones(m))
    return torch.stack([torch.linalg.vector_norm(each, dim=-1) for each in (rows, columns)], -1)


def _moments(A: Operator) -> Tensor:
    """The `moments` of `_Seen`."""
    m, n = A.shape[-2:]
    A, unit = tall(A), max(m / n, 1)  # the Gram matrix's mean eigenvalue
    probes = probe_vectors(A, min(math.ceil(_PROBED_ENTRIES / min(m, n)), _MOST_PROBES))
    once = torch.add(probes, A.H(A(probes)), alpha=-1 / unit)
    twice = torch.add(once, A.H(A(once)), alpha=-1 / unit)
    return abs2(torch.stack([probes.expand_as(once), once, twice])).sum((1, -1))


class _Divided(Operator):
    def __init__(self, A: Operator, rows: Tensor, columns: Tensor) -> None:
        super().__init__(A.shape, A.dtype, A.device)
        self.A, self.rows, self.columns = A, rows, columns

    def forward(self, x: Tensor) -> Tensor:
        return self.A(x / self.columns) / self.rows

    def adjoint(self, z: Tensor) -> Tensor:
        return self.A.H(z / self.rows) / self.columns


def is_cheap_to_form(A: Operator) -> bool:
    """Whether to form A and decompose it costs less than to iterate with its products."""
    if isinstance(A, Scaled):
        return is_cheap_to_form(A.inner)
    if isinstance(A, Kronecker):
        return is_cheap_to_form(A.left) and is_cheap_to_form(A.right)
    return is_held(A)


def _differ(energies: np.ndarray, length: int) -> np.ndarray:
    return (_spread(energies) > chance_spread(length)) | (energies.min(-1) < _WEAK)


def _spread(energies: np.ndarray) -> np.ndarray:
    return np.einsum("...k,...k", energies - 1, energies - 1) / energies.shape[-1]
