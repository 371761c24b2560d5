"""The output update with covariates, whose coefficients are estimated inside it.

The rest of a layer then works on A·x alone, and is the same with and without them.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

from torch import Tensor

from torchamp._posing.covariates import least_squares
from torchamp._posing.problem import Problem
from torchamp.layers._state import State

_MOST_LEVERAGE = 0.99  # a covariate may serve one row alone, which nothing else then predicts
_LEAST_NOISE = 1e-6  # the share of a prediction's variance that is taken to be noise

Measure = Callable[[Tensor, Tensor], tuple[Tensor, Tensor, Any]]


class Cavity(NamedTuple):
    """The covariates' part (..., M) of z as the other measurements predict it, its variance, and
    what each measurement's own influence adds to it."""

    mean: Tensor
    var: Tensor
    own: Tensor

    @classmethod
    def of(cls, state: State, problem: Problem, measure: Measure) -> "Cavity":
        """As for least squares, a row of leverage h has its residual enlarged by 1/(1 − h)."""
        basis, fitted = problem.covariates, problem.explained(state.coefficients)
        assert basis is not None
        assert fitted is not None
        s, s_var, _ = measure(state.q + fitted, state.q_var)
        covariance = least_squares(basis, s, s_var.relu(), _ridge(state, problem))[1]
        var = ((basis @ covariance) * basis.conj()).real.sum(-1).relu()
        var = var / (1 - (var * s_var).clamp(0, _MOST_LEVERAGE))
        return cls(fitted - var * s, var, var * s)


def output_update(
    state: State, problem: Problem, measure: Measure, solves_exactly: bool
) -> tuple[Tensor, Tensor, Any, Tensor]:
    """s and τs for A·x, the channel's proposal, and the coefficients after a Newton step."""
    assert problem.covariates is not None
    cavity, var = Cavity.of(state, problem, measure), state.q_var + problem.noise(state.channel)
    s, s_var, proposal = measure(state.q + cavity.mean, state.q_var + cavity.var)
    kept = (1 - s_var * cavity.var).maximum(var / (var + cavity.var))
    s, s_var = (s - s_var * cavity.own) / kept, s_var / kept
    weights = s_var.relu()
    if solves_exactly and problem.is_projected:
        # An exact linear step knows that A·x has no part along the covariates. So there, τq does
        # not blur the measurements, and they have their full precision.
        least = (1 - state.q_var / var).clamp(min=_LEAST_NOISE)
        weights = weights / (1 - weights * state.q_var).maximum(least)
    step = least_squares(problem.covariates, s, weights, _ridge(state, problem))[0]
    return s - s_var * problem.explained(step), s_var, proposal, state.coefficients + step


def _ridge(state: State, problem: Problem) -> Tensor:
    """The precision (..., 1) of one more measurement, which bounds a step far from any edge."""
    return (state.q_var + problem.noise(state.channel)).mean(-1, keepdim=True).reciprocal()
