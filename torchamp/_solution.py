"""What a solver returns."""

from enum import IntEnum
from typing import Any, NamedTuple

from torch import Tensor

from torchamp._trees import exportable


class Status(IntEnum):
    """How a signal's iterations ended. Compare `Solution.status` with these."""

    CONVERGED = 0
    MAX_ITERATIONS = 1
    DIVERGED = 2


class ConvergenceWarning(RuntimeWarning):
    """Some signals diverged, or had not converged when the iterations ran out."""


@exportable
class Solution(NamedTuple):
    """The recovered signals, and what was estimated along with them.

    Signs at threshold zero carry no norm. Unless something else fixes the scale, `x` estimates
    the unit-norm signal, so that ‖x‖² + Σ x_var = 1, and the estimates are on that scale.

    Attributes:
        x: The posterior mean (..., N).
        x_var: The posterior variance (..., N). Its sum predicts the squared error.
        status: A `Status` for each signal (...).
        iterations: How many iterations each signal took (...).
        prior: The prior's estimates. The default prior's are `nonzero_fraction` (...) and
            `weights`, `means` and `variances` (..., components).
        channel: The channel's estimate, `noise_var` (...).
    """

    x: Tensor
    x_var: Tensor
    status: Tensor
    iterations: Tensor
    prior: Any
    channel: Any
