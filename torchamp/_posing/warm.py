"""Warm starts: an earlier solution is used as far as it predicts the new measurements."""

import torch

from torchamp._numerics.complex import abs2, real_dtype
from torchamp._numerics.inputs import broadcast
from torchamp._numerics.trees import choose_each
from torchamp._posing.given import Earlier, Given
from torchamp._posing.problem import Guess
from torchamp._posing.scale import Anchor
from torchamp._posing.terms import Posed
from torchamp._solution import Solution
from torchamp.channels._base import as_real, newton_step

_STEPS = 4  # each can widen a variance by 16, or narrow it by 4
_FIRST_GUESS = 1e-3  # of the power: the least from which so few steps reach a stale start's error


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


def warm_start(earlier: Earlier, posed: Posed) -> Guess:
    """The start that `earlier` gives, or the cold one where that is better.

    The signal has moved by an unknown amount, so the variance of z − q is estimated again, by a few
    of the Newton steps that otherwise estimate the noise.
    """
    (x, var, noise_std), problem, channel = earlier, posed.problem, posed.channel
    if posed.size is not None:
        x, var = x / posed.size, var / posed.size.square()
    estimates = posed.guess.channel
    noise_var = (noise_std / posed.noise_unit).square() / (1 + problem.stacked)
    if posed.anchor is Anchor.NOTHING:
        k = problem.power / (abs2(x).mean(-1, keepdim=True) + var)
        x, var, noise_var = x * k.sqrt(), var * k, noise_var * k
    q, power = problem.A(x), abs2(x).mean(-1, keepdim=True)
    if channel.fixed:
        noise_var = estimates.noise_var[..., None]
    z = q if (found := posed.guess.coefficients) is None else q + problem.explained(found)
    parts, total = as_real(z, (var + noise_var).maximum(_FIRST_GUESS * power))
    louder = (
        0 if problem.profile is None else as_real(q, noise_var * (problem.profile - 1).relu())[1]
    )
    for _ in range(_STEPS):
        derivatives, _ = channel.infer(problem.observed, parts, (total + louder).sqrt(), estimates)
        total = (total + newton_step(derivatives, total + louder)).maximum(total / 4)
    total = total * (1 + q.is_complex())
    noise_var = noise_var if channel.fixed else noise_var.minimum(total)
    var = (total - noise_var).maximum(var.minimum(total)) + problem.floor(power)
    usable = (var < torch.minimum(power, problem.power) / 2) & (total < 2 * power)
    warm = posed.guess._replace(
        x=x, q=q, var=var, channel=estimates._replace(noise_var=noise_var[..., 0])
    )
    return choose_each(usable[..., 0], warm, posed.guess)
