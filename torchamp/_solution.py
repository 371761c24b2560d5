"""What a solver returns."""

import copyreg
from collections import namedtuple
from enum import IntEnum
from typing import Any, NamedTuple, cast

import numpy as np
from torch import Tensor

from torchamp._numerics.complex import abs2
from torchamp._numerics.trees import Tree, exportable

EXIT_DIVERGED = 3  # of every command that wrote a diverged signal
_LEAST_FOUND = 0.02  # ‖x‖² over its predicted error, below which nothing was recovered


class Status(IntEnum):
    """How a signal's iterations ended. Compare `Solution.status` with these.

    Attributes:
        CONVERGED: The estimate stopped changing. In `recover`, it also passed the check against its
            measurements.
        MAX_ITERATIONS: The estimate was still changing. For a network of fixed depth this is
            normal.
        DIVERGED: The iteration blew up, or settled on an answer that the measurements contradict.
    """

    CONVERGED = 0
    MAX_ITERATIONS = 1
    DIVERGED = 2


class ConvergenceWarning(RuntimeWarning):
    """Some signals diverged, ran out of iterations, or cannot be trusted for another reason.

    `recover` gives one warning for each reason that applies.

    Attributes:
        signals: Bool `(...)`, True for the signals that the warning means.
    """

    signals: Tensor


@exportable
class Solution(NamedTuple):
    """The recovered signals, and what was estimated along with them.

    Signs at threshold zero say nothing about the norm of the signal. Unless something else fixes
    the scale, `x` estimates the unit-norm signal, so that ‖x‖² + Σ x_var = 1, and the other
    estimates are on that scale.

    Read the estimates in `prior` and `channel` by name. Do not unpack them, since a release may add
    more.

    Attributes:
        x: The posterior mean `(..., N)`.
        x_var: The posterior variance `(..., N)`. Its sum predicts the squared error of `x`.
        status: A `Status` for each signal `(...)`.
        iterations: The number `(...)` of iterations in the run that gave each answer.
        prior: The prior's estimates. Those of the default prior are `nonzero_fraction` `(...)`, and
            the `weights`, `means` and `variances` `(..., components)` of the non-zero values. If
            A's columns turn out to be in units of their own, these describe x times the columns'
            norms.
        channel: The channel's estimates, each `(...)`. A built-in channel has `noise_var`, the
            variance of the noise before the quantiser, or its mean if it was found to be uneven;
            `fault_rate`, the share of the measurements that are wrong; and `offset`, as in
            y = Q(A·x + w − offset). The last two are zero unless the data or the channel's
            arguments called for them. With `covariates`, any channel also has their
            `coefficients` `(..., K)`.
    """

    x: Tensor
    x_var: Tensor
    status: Tensor
    iterations: Tensor
    prior: Any
    channel: Any


class Outcome(NamedTuple):
    """A `Solution` on its way to the caller, with the covariates' coefficients still apart.

    If the search keeps a log of its tries, `origin` is the place (...) there of each answer's.
    """

    x: Tensor
    x_var: Tensor
    status: Tensor
    iterations: Tensor
    prior: Any
    channel: Any
    coefficients: Tensor | None
    origin: Tensor | None = None

    def public(self) -> Solution:
        channel = self.channel
        if self.coefficients is not None:
            channel = _with_coefficients(type(channel), *channel, self.coefficients)
        return Solution(*self[:5], channel)


_EXTENDED: dict[type, type] = {}


def extendable(kind: type[Tree]) -> type[Tree]:
    """Make the named tuple that is a channel's estimates of this `kind`, and `coefficients`."""
    if "coefficients" in cast(Any, kind)._fields:
        raise ValueError(
            f"The covariates' coefficients are returned as channel.coefficients, but "
            f"{kind.__name__} has a field of that name. Rename yours."
        )
    fields = *cast(Any, kind)._fields, "coefficients"
    extended: Any = namedtuple(f"{kind.__name__}AndCoefficients", fields)  # type: ignore[misc]
    copyreg.pickle(extended, lambda values: (_with_coefficients, (kind, *cast(Any, values))))
    _EXTENDED[kind] = exportable(extended)
    return kind


def _with_coefficients(kind: type, *values: Any) -> Any:
    return _EXTENDED[kind if kind in _EXTENDED else extendable(kind)](*values)


def is_uninformed(solution: Solution | Outcome) -> Tensor:
    """Whether the measurements say next to nothing about each signal (...)."""
    return abs2(solution.x).sum(-1) < _LEAST_FOUND * solution.x_var.sum(-1)


def arrays(solution: Solution) -> dict[str, np.ndarray]:
    """The fields of a solution that go into an output file, with x first."""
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
        "coefficients": getattr(solution.channel, "coefficients", None),
    }
    return {name: value.numpy(force=True) for name, value in fields.items() if value is not None}
