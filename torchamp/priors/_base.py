"""The interface of a prior."""

from abc import ABC, abstractmethod
from collections.abc import Mapping
from typing import Any

from torch import Tensor, nn

# A named tuple of tensors, each of which starts with the batch axes. Every prior has its own.
Estimates = Any


class Prior(nn.Module, ABC):
    """A model of the signal. A subclass defines `start` and `posterior`, and may define the rest.

    The module holds settings only. What it estimates for each signal travels in a named tuple of
    tensors that start with the batch axes. Damping averages two such tuples, so the average of two
    valid ones must be valid. No method may branch on a tensor's value.

    Attributes:
        power: E|x|², if the prior says what it is.
        scale_free: True if the prior fits x and 2x equally well. It then defines `rescale`, and
            signs alone yield the unit-norm signal.
        holds_widths_only: True if all that fixes the scale is the variances of zero-mean
            components, whose number is unknown. The solver then corrects the scale itself.
        needs_white_noise: True if `r_var` must be the same for every entry.
        prefers_white_noise: True if the prior does best so. Where A samples unevenly and has an
            SVD, `recover` then uses GVAMP instead of EP.
        has_structure: True if entries depend on each other. `recover` then does not judge an
            answer as a few separate non-zeros.
        is_real: True if x is real whatever A is. A complex A then implies `real=True`.
        is_exchangeable: True if the entries are independent and alike, whatever their number. A
            pooled batch is then fitted as one long signal, and otherwise the updates are averaged.
    """

    power: float | None = None
    scale_free: bool = False
    holds_widths_only: bool = False
    needs_white_noise: bool = False
    prefers_white_noise: bool = False
    has_structure: bool = False
    is_real: bool = False
    is_exchangeable: bool = False

    @abstractmethod
    def start(self, x: Tensor, power: Tensor) -> Estimates:
        """Starting estimates for signals like `x` (..., N), of mean square `power` (..., 1)."""

    @abstractmethod
    def posterior(self, r: Tensor, r_var: Tensor, estimates: Estimates) -> tuple[Tensor, Tensor]:
        """The mean and variance (..., N) of x, given r = x + N(0, r_var).

        `r_var` is (..., 1) or (..., N). Variance means E|x − mean|², for complex x too.
        """

    def update(self, r: Tensor, r_var: Tensor, estimates: Estimates) -> Estimates:
        """Estimates under which `r` is more likely. By default nothing is estimated."""
        return estimates

    def record(self, r: Tensor, r_var: Tensor, estimates: Estimates) -> Estimates:
        """The estimates with whatever `report` needs to know of `r`. That is never damped."""
        return estimates

    def constrain(self, x: Tensor) -> Tensor:
        """The nearest `x` that is possible. EP's answer, that of a Gaussian model, may not be."""
        return x

    def rescale(self, estimates: Estimates, factor: Tensor) -> Estimates:
        """The estimates for the signal times `factor` (..., 1)."""
        raise NotImplementedError(f"{type(self).__name__} is scale_free, so it must have rescale.")

    def report(self, estimates: Estimates) -> Estimates:
        """What `Solution.prior` shows of the estimates."""
        return estimates

    def expecting(self, fraction: float) -> "Prior":
        """A prior for another try at signals with about this share of non-zeros, which is 1 for a
        compressible signal. It reports the same fields. By default there is no other."""
        return self

    @property
    def has_basis(self) -> bool:
        """Whether the prior has `to_basis` and `from_basis`, which are orthonormal, and a prior of
        the `coefficients` that takes per-entry variances. Such layers then work in that basis."""
        return hasattr(self, "coefficients") and hasattr(self, "from_basis")

    def start_offsets(self) -> dict[str, Tensor]:
        """Zeros, one for each starting value that a network can learn to move."""
        return {}

    def move_start(self, estimates: Estimates, offsets: Mapping[str, Tensor]) -> Estimates:
        """The starting estimates moved by `offsets`, and still valid."""
        return estimates
