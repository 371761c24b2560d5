"""What passes from one layer to the next, and what it says about convergence."""

from typing import Any, NamedTuple

import torch
from torch import Tensor

from torchamp._numerics.complex import abs2
from torchamp._posing.problem import Problem
from torchamp._solution import Status

DEFAULT_TOL = 3e-4
LOUDEST_NOISE = 1e4  # times the problem's power
_RUNAWAY = 1e6  # likewise, for the signal
_STEADY = 0.2  # the share by which a variance may still change in a converged iteration
_UNSTABLE = 10.0  # a squared step, over the variance of the predictions before it
_SLOW_PACE = 0.75
_PATIENCE = 20  # iterations
_LOWEST_CEILING = 0.2


class Progress(NamedTuple):
    """What the last iteration did. `pace`, `damping` and `power` are (..., 1)."""

    change: Tensor  # what it added to x
    pace: Tensor  # the length of that over the one before, or 1 where the damping does not adapt
    damping: Tensor  # the value that adaptation has reached, or else the one that it used
    power: Tensor  # the posterior mean of |x|²
    variances: Tensor  # (..., 2): the means of τx and of τq + γw
    growth: Tensor  # (..., 2): the factors by which it changed those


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
        progress: What adaptive damping and the test for convergence need.
    """

    x: Tensor
    x_var: Tensor
    q: Tensor
    q_var: Tensor
    prior: Any
    channel: Any
    memory: Any
    progress: Progress


def restrain(state: State, count: int) -> State:
    """The state for iteration `count`, with a ceiling on the adapted damping that sinks in time.

    Small problems can circle their fixed point too slowly for the adaptation to notice.
    """
    if count <= _PATIENCE:
        return state
    damping = state.progress.damping.clamp(max=max(_PATIENCE / count, _LOWEST_CEILING))
    return state._replace(progress=state.progress._replace(damping=damping))


def ran_away(state: State, problem: Problem) -> Tensor:
    """Whether each signal (..., 1) has grown beyond all reason, or is NaN."""
    return ~(state.progress.power < _RUNAWAY * problem.power)


def pool_members(state: State, problem: Problem) -> Tensor | None:
    """The places in the flat batch of the signals that the pooled estimates are taken from.

    A step far longer than the error that was claimed before it shows that a signal is unstable.
    Such a one would drag all others along, so a neighbour counts twice in its place.
    """
    if not problem.pool:
        return None
    step, *_, variances, growth = state.progress
    claimed = (variances / growth)[..., 1]
    is_stable = (abs2(step.detach()).mean(-1) <= _UNSTABLE * claimed).flatten()
    places = torch.arange(len(is_stable), device=step.device)
    nearest = (places * is_stable).cummax(0).values.maximum(is_stable.int().argmax())
    return nearest.where(is_stable.any(), places)


def assess(
    state: State, problem: Problem, tol: Tensor | float, *, final: bool, strict: bool = False
) -> Tensor:
    """See `Layer.status`.

    A signal has converged when an undamped iteration would move it by less than `tol` times its
    predicted squared error, so that more iterations could not change that error. While that error
    is large, or if `strict`, the variances must be steady too: from a poor start, x waits until
    they have caught up.

    The steps still to come add up to at most 1/(1 − pace) times the last. `tol` allows for a slow
    pace, so a signal with a fast one and steady variances may stop at a longer step.
    """
    step, pace, damping, power, variances, growth = state.progress
    change, error = abs2(step).mean(-1, keepdim=True), variances[..., :1]
    steady = growth.log().abs().amax(-1, keepdim=True) < _STEADY * damping
    haste = ((1 - pace) * damping * (steady & (not strict)) / (1 - _SLOW_PACE)).clamp(min=1)
    steady = steady if strict else steady | (error < 0.1 * power)
    rounding = (change < problem.resolution**2 * (power - error)) & (tol > 0)
    resolved = (error + problem.floor(power)) * haste.square()
    converged = (steady & (change < tol * damping.square() * resolved)) | rounding
    # Passing trouble is allowed. But a signal must not end swinging by more than its own size, or
    # with every measurement put down to noise.
    failed = (change > power) | (variances[..., 1:] > LOUDEST_NOISE / 2 * problem.power)
    failed = ran_away(state, problem) | (failed if final else failed & converged)
    status = torch.where(converged, Status.CONVERGED.value, Status.MAX_ITERATIONS.value)
    return status.masked_fill(failed, Status.DIVERGED.value)[..., 0]
