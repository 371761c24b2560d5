"""The output update with covariates, whose coefficients are estimated inside it.

The rest of a layer then works on A·x alone, and is the same with and without them.
"""

from collections.abc import Callable
from enum import Enum, auto
from typing import Any, NamedTuple, cast

import torch
from torch import Tensor

from torchamp._posing.covariates import least_squares
from torchamp._posing.problem import Problem
from torchamp.layers._state import State

_MOST_LEVERAGE = 0.99  # a covariate may serve one row alone, which nothing else then predicts
_MOST_GAINED = 0.9  # the leverage up to which `_gain` counts, since τq lags behind a falling noise
_LEAST_NOISE = 1e-6  # the share of a prediction's variance that is taken to be noise

Measure = Callable[[Tensor, Tensor], tuple[Tensor, Tensor, Any]]


class Exactness(Enum):
    """Whether a layer's linear step is exact, and for which precisions of the rows."""

    NONE = auto()
    ON_AVERAGE = auto()
    EACH_ROW = auto()


class Cavity(NamedTuple):
    """The covariates' part (..., M) of z as the other measurements predict it, its variance, and
    what each measurement's own influence adds to it."""

    mean: Tensor
    var: Tensor
    own: Tensor

    @classmethod
    def of(cls, state: State, problem: Problem, measure: Measure, exactness: Exactness) -> "Cavity":
        """As for least squares, a row of leverage h has its residual enlarged by 1/(1 − h)."""
        basis, fitted = (
            cast(Tensor, problem.covariates),
            problem.explained(cast(Tensor, state.coefficients)),
        )
        s, s_var, _ = measure(state.q + fitted, state.q_var)
        s_var, gain = s_var.relu(), _gain(s_var, state, problem, exactness)
        covariance = least_squares(basis, s, s_var * gain, _ridge(state, problem))[1]
        var = ((basis @ covariance) * basis.conj()).real.sum(-1).relu() * gain
        most = (_MOST_GAINED / (var * s_var).clamp(min=_LEAST_NOISE)).clamp(min=1)
        var = var * gain.minimum(most)
        var = var / (1 - (var * s_var).clamp(max=_MOST_LEVERAGE))
        return cls(fitted - var * s, var, var * s)


def output_update(
    state: State, problem: Problem, measure: Measure, exactness: Exactness
) -> tuple[Tensor, Tensor, Any, Tensor]:
    """s and τs for A·x, the channel's proposal, and the coefficients after a Newton step."""
    cavity, old = Cavity.of(state, problem, measure, exactness), state.channel.noise_var
    s, s_var, proposal = measure(state.q + cavity.mean, state.q_var + cavity.var)
    var = state.q_var + problem.noise(state.channel)
    kept = (1 - s_var * cavity.var).maximum(var / (var + cavity.var))
    s, s_var = (s - s_var * cavity.own) / kept, s_var / kept
    # The cavity's variance grows with the noise, which the channel's step has left out.
    proposal = proposal._replace(noise_var=torch.lerp(old, proposal.noise_var, kept.mean(-1)))
    weights = s_var.relu() * _gain(s_var, state, problem, exactness)
    step = least_squares(cast(Tensor, problem.covariates), s, weights, _ridge(state, problem))[0]
    return (
        s - s_var * problem.explained(step),
        s_var,
        proposal,
        cast(Tensor, state.coefficients) + step,
    )


def _gain(s_var: Tensor, state: State, problem: Problem, exactness: Exactness) -> Tensor:
    """The precision that the measurements have along the covariates, over τs.

    An exact linear step knows that a projected A·x has no part there, so τq does not blur them.
    """
    if exactness is Exactness.NONE or not problem.is_projected:
        return torch.ones_like(s_var)
    noise = problem.noise(state.channel)
    left, least = 1 - s_var.relu() * state.q_var, noise / (noise + state.q_var)
    left = left.maximum(least.clamp(min=_LEAST_NOISE))
    return (left if exactness is Exactness.EACH_ROW else left.mean(-1, keepdim=True)).reciprocal()


def _ridge(state: State, problem: Problem) -> Tensor:
    """The precision (..., 1) of one more measurement, which bounds a step far from any edge."""
    return (state.q_var + problem.noise(state.channel)).mean(-1, keepdim=True).reciprocal()
