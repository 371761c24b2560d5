"""What a solver returns."""

from enum import IntEnum
from typing import Any, NamedTuple

import numpy as np
from torch import Tensor

from torchamp._numerics.complex import abs2
from torchamp._numerics.trees import exportable

EXIT_DIVERGED = 3  # of every command that wrote a diverged signal
_LEAST_FOUND = 0.02  # ‖x‖² over its predicted error


class Status(IntEnum):
    """How a signal's iterations ended. Compare `Solution.status` with these."""

    CONVERGED = 0
    MAX_ITERATIONS = 1
    DIVERGED = 2  # or settled on an answer that the measurements contradict


class ConvergenceWarning(RuntimeWarning):
    """Some signals diverged, ran out of iterations, or cannot be trusted for another reason."""


@exportable
class Solution(NamedTuple):
    """The recovered signals, and what was estimated along with them.

    Signs at threshold zero carry no norm. Unless something else fixes the scale, `x` estimates
    the unit-norm signal, so that ‖x‖² + Σ x_var = 1, and the estimates are on that scale.

    Attributes:
        x: The posterior mean (..., N).
        x_var: The posterior variance (..., N). Its sum predicts the squared error.
        status: A `Status` for each signal (...).
        iterations: How many iterations (...) the try took that gave each answer.
        prior: The prior's estimates. The default prior's are `nonzero_fraction` (...) and
            `weights`, `means` and `variances` (..., components). Where A's columns turn out to be
            in units of their own, they describe x times the columns' norms.
        channel: The channel's estimates (...). A built-in channel's are `noise_var`; `fault_rate`,
            the share of the measurements that are wrong; and `offset`, as in
            y = Q(A·x + w − offset). The last two are zero unless they were called for.
    """

    x: Tensor
    x_var: Tensor
    status: Tensor
    iterations: Tensor
    prior: Any
    channel: Any


def is_blind(solution: Solution) -> Tensor:
    """Whether the measurements say next to nothing about each signal (...)."""
    return abs2(solution.x).sum(-1) < _LEAST_FOUND * solution.x_var.sum(-1)


def arrays(solution: Solution) -> dict[str, np.ndarray]:
    """What an output file holds of a solution; x comes first."""
    fields = {
        "x": solution.x,
        "x_var": solution.x_var,
        "status": solution.status,
        "iterations": solution.iterations,
        "nonzero_fraction": getattr(solution.prior, "nonzero_fraction", None),
        "probabilities": getattr(solution.prior, "probabilities", None),
        "noise_var": solution.channel.noise_var,
        "fault_rate": getattr(solution.channel, "fault_rate", None),
        "offset": getattr(solution.channel, "offset", None),
    }
    return {name: value.numpy(force=True) for name, value in fields.items() if value is not None}
