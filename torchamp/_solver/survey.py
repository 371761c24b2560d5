"""What kind of matrix A is, judged from a few products with it."""

import math
from functools import cached_property

import torch
from torch import Tensor

from torchamp._numerics.complex import abs2
from torchamp._numerics.tensors import TINY
from torchamp.operators import Matrix, Operator
from torchamp.operators._algebra import gain
from torchamp.operators._balance import energies, gains, probed_row_energy, row_energy
from torchamp.operators._base import empty, probe_vectors
from torchamp.operators._inspection import can_form, columns, dense
from torchamp.operators._simple import Scaled

_PROBES = 4
_POWER_STEPS = 4
_COLUMNS = 6  # of a large matrix, which are compared with all others
_SMALL = 2**24  # M·N², up to which comparing all columns costs less than an iteration's overhead


class Survey:
    """Questions about A, whose rows have unit norm on average. Each is answered once, if asked.

    Every answer has A's batch axes. `per_entry` says whether the prior takes per-entry variances.
    """

    def __init__(self, A: Scaled, per_entry: bool) -> None:
        self.A, self.per_entry = A, per_entry
        self.m, self.n = A.shape[-2:]
        self.no = torch.zeros(A.shape[:-2], dtype=torch.bool, device=A.device)
        self.is_batched = len(A.shape) > 2
        self.is_small = self.m * self.n**2 <= _SMALL
        self._energies = energies(A.inner)
        self._is_orthonormal = (
            self._energies is None and not self.is_small and gain(A.inner) is not None
        )

    @cached_property
    def row_energy(self) -> Tensor:
        """The squared norms of the rows over their mean, or 1 if they are unknown."""
        return self.column_energy.new_ones(1) if self._energies is None else self._energies[0]

    @cached_property
    def column_energy(self) -> Tensor:
        """The same for the columns. If they are unknown and seem to differ, they are estimated."""
        if self._energies is not None:
            return self._energies[1]
        if self.is_small and self._squared is not None:
            return self._squared.H(self.A.factor.new_ones(self.m)) * self.n
        ones = self.A.factor.new_ones(*self.A.shape[:-2], self.n)
        if self._is_orthonormal and self.m >= self.n:
            return ones
        # Two independent estimates stray from 1 together only if the norms do.
        samples = probed_row_energy(self.A.H, 2 * _PROBES).chunk(2)
        spread = ((samples[0].mean(0) - 1) * (samples[1].mean(0) - 1)).mean(-1)
        differ = spread > _usual_spread(self.m) + 1.5 / self.n**0.5
        return row_energy(self.A.H) if differ.any() else ones

    @cached_property
    def uneven(self) -> Tensor:
        """Whether rows or columns are known to differ in norm, and the prior can allow for it."""
        if self._energies is None or not self.per_entry:
            return self.no
        return _differ(self.row_energy, self.n) | self.uneven_columns

    @cached_property
    def uneven_columns(self) -> Tensor:
        """Whether the columns differ in norm."""
        return _differ(self.column_energy, self.m)

    @cached_property
    def white(self) -> Tensor:
        """Whether the spectrum has the spread and the upper edge of the Marchenko–Pastur law."""
        if self._is_orthonormal:
            return self.no
        A: Operator = self.A
        row, column = self._gains
        if self.m < self.n:
            A, row, column = A.H, column, row
        (m, n), unit = A.shape[-2:], max(self.m / self.n, 1)  # the Gram matrix's mean eigenvalue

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

    @cached_property
    def has_mean(self) -> Tensor:
        """Whether the row or column means stand far out of the spectrum."""
        A, m, n, (row, column) = self.A, self.m, self.n, self._gains
        ones = empty(A).new_ones(max(m, n))
        peak = (abs2(A(ones[:n] / column) / row).sum(-1) / n).maximum(
            abs2(A.H(ones[:m] / row) / column).sum(-1) / m
        )
        return peak > 2 * _edge(m / n)

    @cached_property
    def alike(self) -> Tensor:
        """Whether one column, or each, is more like a few others than chance allows."""
        A, m, n = self.A, self.m, self.n
        if self._is_orthonormal and m >= n:
            return self.no
        count = n if self.is_small else min(_COLUMNS, n)
        places = ((torch.arange(count, device=A.device) + 0.618) * (n / count)).long()
        places = places.reshape(-1, *(1 for _ in A.shape[:-2]), 1)
        chosen = torch.nn.functional.normalize(columns(A, places), dim=-1, eps=1e-20)
        overlaps = abs2(A.H(chosen)) / (self.column_energy * (m / n)).clamp(min=1e-30)
        overlaps = overlaps.scatter(-1, places.expand(*overlaps.shape[:-1], 1), 0)
        # Among generic columns the overlaps are Gaussian, so their median predicts their largest.
        median = overlaps[..., :: n // 32 + 1].movedim(0, -2).flatten(-2).median(-1).values
        usual = (
            (median / 0.69).clamp(min=1 / m)
            if A.dtype.is_complex
            else (median / 0.23).clamp(min=2 / m)
        )
        largest = overlaps.amax(-1)
        one, each = math.log(count * n) + 5, math.log(n) + 1 + 5 / count**0.5
        return (largest.amax(0) > (one * usual).clamp(0.02, 0.9)) | (
            largest.mean(0) > (each * usual).clamp(0.02, 0.9)
        )

    @cached_property
    def degenerate(self) -> Tensor:
        """Whether some combination of the columns may be measured hardly at all."""
        if self.m < 2 * self.n or not can_form(self.A):
            return ~self.no
        B = dense(self.A)
        gram = B.mH @ B
        margin = 2e-3 * gram.diagonal(dim1=-2, dim2=-1) - 1e-12
        return torch.linalg.cholesky_ex(gram - margin.diag_embed()).info > 0

    @cached_property
    def sampled_unevenly(self) -> Tensor:
        """Whether A leaves some entries all but unmeasured, as cameras and scanners do."""
        if not self.per_entry or self.m >= 1.5 * self.n or (self.white.all() and not self.is_small):
            return self.no
        if (uneven := self.uneven_columns).any():
            uneven = uneven & (~self.white | self.alike if self.is_small else ~self.white)
        if not uneven.any():
            return uneven
        return uneven & (((self.column_energy - 1).square().mean(-1) > 0.2) | self.alike)

    def weigh(self, weights: Tensor) -> tuple[Tensor, Tensor]:
        """`weights` (..., M), or their mean if A's squares are unknown, and Σₘ |Aₘₙ|²·weightsₘ."""
        if self._squared is None:
            weights = weights.mean(-1, keepdim=True).expand_as(weights)
            return weights, self.weigh_roughly(weights)
        return weights, (self._squared.H(weights) * self.m).maximum(
            1e-8 * self.weigh_roughly(weights)
        )

    def weigh_roughly(self, weights: Tensor) -> Tensor:
        """That sum (..., N) with no product, from the norms of the rows and the columns."""
        total = (self.row_energy * weights).sum(-1, keepdim=True) / self.n
        return self.column_energy.clamp(min=1e-14) * total + TINY

    @cached_property
    def _squared(self) -> Operator | None:
        if (squared := self.A.squared()) is None and self.is_small and can_form(self.A):
            return Matrix(dense(self.A.inner)).squared()
        return squared

    @cached_property
    def _gains(self) -> tuple[Tensor, Tensor]:
        """The gains of the rows and the columns, without which they are even."""
        if not self.uneven.any() or self._squared is None:
            return self.A.factor.new_ones(()), self.A.factor.new_ones(())
        row, column = (side.where(self.uneven[..., None], 1) for side in gains(self._squared))
        return row, column


def _differ(energy: Tensor, length: int) -> Tensor:
    return ((energy - 1).square().mean(-1) > _usual_spread(length)) | (energy.amin(-1) < 1e-3)


def _usual_spread(length: int) -> float:
    """A bound on the variance of squared norms, over their mean, of Gaussian vectors this long."""
    return 0.02 + 4 / length


def _edge(ratio: float) -> float:
    return (1 + ratio**0.5) ** 2
