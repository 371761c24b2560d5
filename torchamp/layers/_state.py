"""What passes from one layer to the next, and what it says about convergence."""

from typing import Any, NamedTuple

import torch
from torch import Tensor

from torchamp._solution import Status
from torchamp._tensors import abs2
from torchamp.channels._base import Noise
from torchamp.layers._problem import Problem

DEFAULT_TOL = 3e-4
# Multiples of the starting power: for the signal that mean divergence, and the noise's bound.
RUNAWAY, LOUDEST_NOISE = 1e6, 1e4


class State(NamedTuple):
    """The messages and estimates after an iteration. Every tensor starts with the batch axes.

    Attributes:
        x: The posterior mean of the signal (..., N).
        x_var: Its variance (..., N).
        q: The prediction of z = A·x that each measurement has not seen itself (..., M).
        q_var: Its variance, (..., 1) or (..., M).
        prior: The prior's estimates.
        channel: The channel's estimates.
        memory: The algorithm's damped messages.
        change: What the last iteration added to `x`.
        damping: The damping (..., 1) that adaptation has reached, or else the last one used.
    """

    x: Tensor
    x_var: Tensor
    q: Tensor
    q_var: Tensor
    prior: Any
    channel: Noise
    memory: Any
    change: Tensor
    damping: Tensor


def mean_square(x: Tensor, x_var: Tensor) -> Tensor:
    """The posterior mean (..., 1) of |x|²."""
    return (abs2(x) + x_var).mean(-1, keepdim=True)


def assess(state: State, problem: Problem, tol: float, *, final: bool) -> Tensor:
    """Each signal's `Status` (...). Before the `final` iteration, MAX_ITERATIONS means go on.

    A signal has converged when an undamped iteration would move it by less than `tol` times its
    predicted squared error, so that more iterations could not change that error.
    """
    change = abs2(state.change).mean(-1, keepdim=True)
    error = state.x_var.mean(-1, keepdim=True)
    power = abs2(state.x).mean(-1, keepdim=True) + error
    allowed = state.damping.square() * tol * error + problem.resolution**2 * power
    converged = change < allowed if tol else torch.zeros_like(change, dtype=torch.bool)
    # Passing trouble is allowed. But a signal must not end swinging by more than its own size, or
    # with every measurement put down to noise.
    unsettled = (change > power) | (
        state.channel.noise_var[..., None] > LOUDEST_NOISE / 2 * problem.power
    )
    sound = (power < RUNAWAY * problem.power) & ~(unsettled if final else unsettled & converged)
    status = torch.where(converged, Status.CONVERGED.value, Status.MAX_ITERATIONS.value)
    return torch.where(sound, status, Status.DIVERGED.value)[..., 0]
