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
_PROBES = 8


class Energies:
    """The squared norms of A, whose rows have unit norm on average. Each is found once, if needed.

    Attributes:
        are_known: Whether the operator tells its squared entries. If not, they are estimated.
        is_small: Whether it is cheap to form A and to compare all of its columns.
    """

    def __init__(self, A: Scaled) -> None:
        self.A, (self.m, self.n) = A, A.shape[-2:]
        self._known = energies(A.inner)
        self.are_known, self.is_small = self._known is not None, self.m * self.n**2 <= _SMALL

    @cached_property
    def is_orthonormal(self) -> bool:
        """Whether A is a large operator whose shorter side is orthonormal, up to a factor."""
        return not (self.are_known or self.is_small) and gain(self.A.inner) is not None

    @cached_property
    def rows(self) -> Tensor:
        """The squared norms (..., M) of the rows over their mean, or 1 if they are unknown."""
        return self.A.factor.new_ones(1) if self._known is None else self._known[0]

    @cached_property
    def columns(self) -> Tensor:
        """The same (..., N) for the columns. Unknown ones are estimated if they seem to differ."""
        if self._known is not None:
            return self._known[1]
        if self.is_small and self.squared is not None:
            return self.squared.H(self.A.factor.new_ones(self.m)) * self.n
        ones = self.A.factor.new_ones(*self.A.shape[:-2], self.n)
        if self.is_orthonormal and self.m >= self.n:
            return ones
        # Two independent estimates stray from 1 together only if the norms do.
        first, second = (half.mean(0) - 1 for half in probed_row_energy(self.A.H, _PROBES).chunk(2))
        differ = (first * second).mean(-1) > usual_spread(self.m) + 1.5 / self.n**0.5
        return row_energy(self.A.H) if differ.any() else ones

    @cached_property
    def squared(self) -> Operator | None:
        """`A.squared()`, or that of A's entries if it has none and is small."""
        if (squared := self.A.squared()) is None and self.is_small and can_form(self.A):
            return Matrix(dense(self.A.inner)).squared()
        return squared

    def weigh(self, weights: Tensor) -> tuple[Tensor, Tensor]:
        """`weights` (..., M), or their mean if A's squares are unknown, and Σₘ |Aₘₙ|²·weightsₘ."""
        if self.squared is None:
            weights = weights.mean(-1, keepdim=True).expand_as(weights)
            return weights, self.weigh_roughly(weights)
        exact = self.squared.H(weights) * self.m
        return weights, exact.maximum(1e-8 * self.weigh_roughly(weights))

    def weigh_roughly(self, weights: Tensor) -> Tensor:
        """That sum (..., N) with no product, from the norms of the rows and the columns."""
        return self._shares * (self.rows * weights).sum(-1, keepdim=True) + TINY

    @cached_property
    def _shares(self) -> Tensor:
        return self.columns.clamp(min=1e-14) / self.n


def usual_spread(length: int) -> float:
    """A bound on the variance of squared norms, over their mean, of Gaussian vectors this long."""
    return 0.02 + 4 / length
