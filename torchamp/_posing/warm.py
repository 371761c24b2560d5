"""Warm starts: an earlier solution is used as far as it predicts the new measurements."""

from typing import Any, NamedTuple

import torch
from torch import Tensor

from torchamp._numerics.complex import abs2, real_dtype
from torchamp._numerics.inputs import broadcast
from torchamp._posing.entry import Given
from torchamp._posing.problem import Problem
from torchamp._solution import Solution
from torchamp.channels._base import Channel, as_real, newton_step

_STEPS = 4  # each can widen a variance by 16, or narrow it by 4
_FIRST_GUESS = 1e-3  # of the power: the least from which so few steps reach a stale start's error


class Earlier(NamedTuple):
    """x (..., N), its mean variance (..., 1), and the noise's deviation (..., 1) as reported."""

    x: Tensor
    var: Tensor
    noise_std: Tensor


class Warm(NamedTuple):
    """A warm start: x, A·x, the variance (..., 1) of both, the noise variance, and whether it is
    better than a cold start."""

    x: Tensor
    q: Tensor
    var: Tensor
    noise_var: Tensor
    usable: Tensor


def accept_start(start: Solution, given: Given) -> Earlier:
    """`start`, with the type and the batch axes of the problem's signals."""
    y, shape = given.y, (*given.y.shape[:-1], given.A.shape[-1])
    if start.x.shape[-1:] != shape[-1:] or broadcast(start.x.shape, shape) != shape:
        raise ValueError(
            f"start holds signals {tuple(start.x.shape)}, but these are {shape}. Give it one "
            f"signal for each, or one for all, or leave it out."
        )
    dtype = real_dtype(y.dtype) if given.stacked else y.dtype
    if start.x.is_complex() and not dtype.is_complex:
        raise ValueError("start is complex, but these signals are real. Leave it out.")
    var, noise_std = start.x_var.mean(-1), start.channel.noise_var.sqrt()
    sizes = (v.to(given.size)[..., None].expand(*shape[:-1], 1) for v in (var, noise_std))
    return Earlier(start.x.to(y.device, dtype).expand(shape), *sizes)


def warm_start(
    earlier: Earlier, problem: Problem, channel: Channel, estimates: Any, free: bool
) -> Warm:
    """The start that `earlier` gives. If the scale is `free`, it is rescaled to the problem's
    power.

    The signal has moved by an unknown amount, so the variance of z − q is estimated again, by a few
    of the Newton steps that otherwise estimate the noise.
    """
    x, var, noise_std = earlier
    unit = problem.unit if problem.noise_unit is None else problem.noise_unit
    noise_var = (noise_std / unit).square() / (1 + problem.stacked)
    if free:
        k = problem.power / (abs2(x).mean(-1, keepdim=True) + var)
        x, var, noise_var = x * k.sqrt(), var * k, noise_var * k
    q, power = problem.A(x), abs2(x).mean(-1, keepdim=True)
    if channel.fixed:
        noise_var = estimates.noise_var[..., None]
    parts, total = as_real(q, (var + noise_var).maximum(_FIRST_GUESS * power))
    louder = (
        0 if problem.profile is None else as_real(q, noise_var * (problem.profile - 1).relu())[1]
    )
    for _ in range(_STEPS):
        score, _ = channel.infer(problem.observed, parts, (total + louder).sqrt(), estimates)
        total = (total + newton_step(score, total + louder)).maximum(total / 4)
    total = total * (1 + q.is_complex())
    noise_var = noise_var if channel.fixed else noise_var.minimum(total)
    var = (total - noise_var).maximum(var.minimum(total)) + problem.floor(power)
    usable = (var < torch.minimum(power, problem.power) / 2) & (total < 2 * power)
    return Warm(x, q, var, noise_var, usable)
