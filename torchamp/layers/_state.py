"""The state that passes from one layer to the next, and the test for convergence."""

from typing import Any, NamedTuple

import torch
from torch import Tensor

from torchamp._numerics.complex import abs2
from torchamp._posing.problem import Problem
from torchamp._solution import Status

DEFAULT_TOL = 3e-4
LOUDEST_NOISE = 1e4  # the most that the noise variance may be, over the signal's power
_RUNAWAY = 1e6  # the growth in the power of x that counts as divergence
_STEADY_CHANGE = 0.2  # the share by which a variance may still change in a converged iteration
_UNSTABLE = 10.0  # a squared step, over the variance of the predictions before it
_SLOW_PACE = 0.75  # the ratio of successive steps for which `tol` is set
_UNCAPPED_ITERATIONS = 20  # before the ceiling on the damping starts to fall
_LOWEST_CEILING = 0.2


class Progress(NamedTuple):
    """What the last iteration did, as adaptive damping and the test for convergence need it.

    Attributes:
        change: What it added to x (..., N).
        pace: The norm (..., 1) of that change over the norm of the one before. It is 1 if the
            damping does not adapt.
        damping: The adapted damping (..., 1) for the next iteration, or else the one that was used.
        power: The posterior mean (..., 1) of |x|².
        variances: The means (..., 2) of τx and of τq + γw.
        last_variances: What those were before it.
    """

    change: Tensor
    pace: Tensor
    damping: Tensor
    power: Tensor
    variances: Tensor
    last_variances: Tensor


class State(NamedTuple):
    """The messages and estimates after an iteration. Every tensor starts with the batch axes.

    The six fields below are public. Pass the others on without reading them.

    Attributes:
        x: The posterior mean `(..., N)` of the signal.
        x_var: Its variance `(..., N)`.
        q: The cavity mean `(..., M)`: each entry of A·x as predicted from the other measurements.
            It is in multiples of ‖A‖/√M.
        q_var: Its variance, `(..., 1)` or `(..., M)`.
        prior: The prior's estimates, as a named tuple.
        channel: The channel's estimates. `channel.noise_var` `(...)` is in the units of `q_var`.
    """

    x: Tensor
    x_var: Tensor
    q: Tensor
    q_var: Tensor
    prior: Any
    channel: Any
    memory: Any  # the method's damped messages
    progress: Progress
    coefficients: Tensor | None = None  # of the covariates


def cap_damping(state: State, count: int) -> State:
    """The state for iteration `count`, with a ceiling on the adapted damping that falls with time.

    Small problems can cycle around their fixed point too slowly for the adaptation to notice.
    """
    if count <= _UNCAPPED_ITERATIONS:
        return state
    damping = state.progress.damping.clamp(max=max(_UNCAPPED_ITERATIONS / count, _LOWEST_CEILING))
    return state._replace(progress=state.progress._replace(damping=damping))


def has_blown_up(state: State, problem: Problem) -> Tensor:
    """Whether each signal (..., 1) has grown far beyond its expected power, or is NaN."""
    return ~(state.progress.power < _RUNAWAY * problem.power)


def pool_members(state: State, problem: Problem) -> Tensor | None:
    """The indices, in the flat batch, of the signals from which the pooled estimates are taken.

    A signal is unstable if its step is far larger than the variance that it had claimed. It would
    spoil the estimates of all the others, so its index is replaced by that of a stable neighbour,
    which keeps the shapes fixed.
    """
    if not problem.pool:
        return None
    step, claimed = state.progress.change, state.progress.last_variances[..., 1]
    is_stable = (abs2(step.detach()).mean(-1) <= _UNSTABLE * claimed).flatten()
    places = torch.arange(len(is_stable), device=step.device)
    nearest = (places * is_stable).cummax(0).values.maximum(is_stable.int().argmax())
    return nearest.where(is_stable.any(), places)


def convergence_status(
    state: State, problem: Problem, tol: Tensor | float, *, final: bool, strict: bool = False
) -> Tensor:
    """Each signal's `Status`, as `Layer.status` describes it.

    A signal has converged when an undamped iteration would move it by less than `tol` times its
    predicted squared error, so that more iterations could not change that error. While that error
    is large, or if `strict`, the variances must be steady too, because after a poor start x stands
    still until they have caught up.

    If the steps shrink by the factor `pace`, those still to come add up to at most 1/(1 − pace)
    times the last. `tol` is set for slow convergence, so a signal that converges fast and has
    steady variances may stop at a longer step.
    """
    step, pace, damping, power, variances, last_variances = state.progress
    change, error = abs2(step).mean(-1, keepdim=True), variances[..., :1]
    steady = (variances / last_variances).log().abs().amax(
        -1, keepdim=True
    ) < _STEADY_CHANGE * damping
    allowance = ((1 - pace) * damping * steady * ((not strict) / (1 - _SLOW_PACE))).clamp(min=1)
    steady = steady if strict else steady | (error < 0.1 * power)
    rounding = change < (power - error) * problem.resolution**2 * (1.0 * (tol > 0))
    resolved = (error + problem.floor(power)) * allowance.square()
    converged = (steady & (change < tol * damping.square() * resolved)) | rounding
    # A signal may oscillate for a while. It has failed if it ends with steps larger than itself, or
    # with a noise estimate that explains all of the measurements.
    failed = (change > power) | (variances[..., 1:] > LOUDEST_NOISE / 2 * problem.power)
    failed = has_blown_up(state, problem) | (failed if final else failed & converged)
    status = torch.where(converged, Status.CONVERGED.value, Status.MAX_ITERATIONS.value)
    return status.masked_fill(failed, Status.DIVERGED.value)[..., 0]
