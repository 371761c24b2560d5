"""How the squared entries of an operator are spread over its rows and its columns."""

from functools import cached_property

from torch import Tensor

from torchamp._numerics.tensors import TINY
from torchamp.operators._algebra import gain
from torchamp.operators._balance import energies, probed_row_energy, row_energy
from torchamp.operators._base import Operator
from torchamp.operators._inspection import can_form, dense
from torchamp.operators._matrix import Matrix
from torchamp.operators._simple import Scaled

_SMALL = 2**24  # M·N², up to which comparing all columns costs less than an iteration's overhead
_PROBES = 8  # random vectors in the test of whether the column norms differ
# With equal norms, that test's statistic has a deviation of about 0.5/√N. This allows three.
_SAMPLING_MARGIN = 1.5
# Two floors keep the weighted sums positive, even for a column of zeros or after an FFT's rounding.
_SUM_FLOOR = 1e-8  # relative to the sum's approximation
_COLUMN_FLOOR = 1e-14  # of a squared column norm, relative to their mean


class Energies:
    """The squared row and column norms of A, which is scaled to a mean squared row norm of 1.

    Each property is computed when it is first needed, and then cached.

    Attributes:
        are_known: Whether the operator provides its squared entries. If not, they are estimated.
        is_small: Whether it is cheap to form A and to compare all pairs of its columns.
    """

    def __init__(self, A: Scaled) -> None:
        self.A, (self.m, self.n) = A, A.shape[-2:]
        self._known = energies(A.inner)
        self.are_known, self.is_small = self._known is not None, self.m * self.n**2 <= _SMALL

    @cached_property
    def is_orthonormal(self) -> bool:
        """Whether A has orthonormal rows or columns, up to a factor.

        This is only tested if A is large and its squared entries are unknown, and is otherwise
        False.
        """
        return not (self.are_known or self.is_small) and gain(self.A.inner) is not None

    @cached_property
    def rows(self) -> Tensor:
        """The squared row norms (..., M), scaled to mean 1, or a single 1 if they are unknown."""
        return self.A.factor.new_ones(1) if self._known is None else self._known[0]

    @cached_property
    def columns(self) -> Tensor:
        """The squared column norms (..., N), scaled to mean 1.

        If they are unknown, they are taken to be equal unless a cheap random test shows otherwise.
        """
        if self._known is not None:
            return self._known[1]
        if self.is_small and self.squared is not None:
            return self.squared.H(self.A.factor.new_ones(self.m)) * self.n
        ones = self.A.factor.new_ones(*self.A.shape[:-2], self.n)
        if self.is_orthonormal and self.m >= self.n:
            return ones
        # The errors of two independent estimates are uncorrelated, so the covariance of the
        # estimates measures the variance of the true squared norms.
        first, second = (part.mean(0) - 1 for part in probed_row_energy(self.A.H, _PROBES).chunk(2))
        sampling_error = _SAMPLING_MARGIN / self.n**0.5
        differ = (first * second).mean(-1) > chance_spread(self.m) + sampling_error
        return row_energy(self.A.H).where(differ[..., None], ones) if differ.any() else ones

    @cached_property
    def squared(self) -> Operator | None:
        """`A.squared()`. If A provides none but is small, it is computed from the dense matrix."""
        if (squared := self.A.squared()) is None and self.is_small and can_form(self.A):
            return Matrix(dense(self.A.inner)).squared()
        return squared

    def weigh(self, weights: Tensor) -> tuple[Tensor, Tensor]:
        """Return the weights (..., M) that were used, and Σₘ |Aₘₙ|²·weightsₘ (..., N).

        If A's squared entries are unknown, every weight is replaced by their mean.
        """
        if self.squared is None:
            weights = weights.mean(-1, keepdim=True).expand_as(weights)
            return weights, self.weigh_roughly(weights)
        exact = self.squared.H(weights) * self.m
        return weights, exact.maximum(_SUM_FLOOR * self.weigh_roughly(weights))

    def weigh_roughly(self, weights: Tensor) -> Tensor:
        """Approximate the sum in `weigh` without a product, from the row and column norms alone."""
        return self._shares * (self.rows * weights).sum(-1, keepdim=True) + TINY

    @cached_property
    def _shares(self) -> Tensor:
        return self.columns.clamp(min=_COLUMN_FLOOR) / self.n


def chance_spread(length: int) -> float:
    """A bound on the variance of the squared norms of i.i.d. Gaussian vectors of this length.

    The squared norms are scaled to mean 1, so their variance is 2/length if they are real. The
    bound is twice that, plus a margin.
    """
    return 0.02 + 4 / length
