"""Noise whose level differs between the measurements, as that of photon counts does.

The variance of a measurement's noise is taken to be a sum of five terms with non-negative weights:
a constant, |z| for shot noise, |z|² for errors of gain, the squared norm of its row, and the mean
squared residual of the rows around it, for bursts and changes of sensor. The weights are fitted to
the leave-one-out residuals of an answer, and x is then solved for again with that noise.
"""

import torch
from torch import Tensor

from torchamp._calibration.assess import Answer
from torchamp._numerics.complex import abs2, half_dimension, median
from torchamp._numerics.tensors import TINY, moving_mean
from torchamp._numerics.trees import select
from torchamp._solver.task import Task

_FEWEST_LEVELS = 16  # of a quantiser, below which its own error hides the level of the noise
_WINDOW = 25  # rows, whose mean squared residual gives a variance to within about 30%
_QUIETEST = 1e-3  # the least variance, over the mean, since counts of zero seem to have no noise
_ONE_SIGNED = 0.9  # |Σz| over Σ|z|, from which the measurements count as intensities
_HEAVY = 4.0  # over √M, this is about two standard errors of the kurtosis
_LOG_FLOOR = 0.1  # added to a term, whose mean is 1, before its logarithm is taken
_CORRELATED = 3.0  # standard errors of the correlation between a term and the squared residuals
_SUSPECTED_GAIN = 8.0  # in log-likelihood, which the fit must promise for a try to be made
_STEPS = 30  # of the fit


def can_have_uneven_noise(task: Task) -> bool:
    """Whether the measurements can show the level of their noise, and the user has not given it."""
    channel, problem = task.channel, task.problem
    is_open = channel.allows_uneven_noise and problem.profile is None and not problem.pool
    return is_open and channel.levels >= _FEWEST_LEVELS


def has_heavy_tails(task: Task, best: Answer, squares: Tensor) -> Tensor:
    """Whether (...) the `squared_residuals` have heavy tails, as any uneven noise does. This test
    is cheap, and clears nearly all clean signals."""
    kurtosis = squares.square().mean(-1) / squares.mean(-1).square()
    is_heavy = kurtosis > 1 + (1 + _HEAVY / task.choice.m**0.5) / half_dimension(best.at.z)
    # If no entry was found, z only echoes the noise, and so it would seem to predict its size.
    return is_heavy & (best.entries.number[..., 0] > 0)


def follow_a_term(task: Task, best: Answer, squares: Tensor, among: Tensor) -> Tensor | None:
    """The signals (...) `among` these whose `squared_residuals` follow one of the terms, or None
    if none is even correlated with one."""
    half, m = half_dimension(best.at.z), task.choice.m
    squares, z, rows = select((squares, *_sizes(task, best)), among)
    terms = _terms(task, squares, z, rows)
    # Outliers have heavy tails too, but on logarithms a few of them cannot make a correlation.
    logs = torch.cat([squares[:, None], terms[:, 1:] + _LOG_FLOOR], -2).log()
    logs = torch.nn.functional.normalize(logs - logs.mean(-1, keepdim=True), dim=-1, eps=1e-2)
    follows = (logs[:, :1] * logs[:, 1:]).sum(-1).amax(-1) * m**0.5 > _CORRELATED
    if not follows.any():
        return None
    squares, terms = select((squares, terms), follows)
    var = _fitted(squares, terms)
    gain = squares.mean(-1).log() - (squares / var).mean(-1).log() - var.log().mean(-1)
    follows = follows.masked_scatter(follows, half * m * gain > _SUSPECTED_GAIN)
    return among.masked_scatter(among, follows)


def fitted_sigma(task: Task, best: Answer) -> Tensor:
    """The deviation (..., M) of each row's noise, in the user's units."""
    squares, noise_var = squared_residuals(task, best), best.at.estimates.noise_var[..., None]
    profile = _fitted(squares, _terms(task, squares, *_sizes(task, best)))
    return (profile * noise_var.clamp(min=TINY)).sqrt() * task.problem.unit


def squared_residuals(task: Task, best: Answer) -> Tensor:
    """The squared leave-one-out residuals (..., M) over their expected size. A row that is missing
    or far into saturation has 1."""
    at = best.left_out
    s, s_var, _ = task.problem.measure(task.channel, at.total, at.z_var, at.estimates)
    return (1 + (abs2(s) - s_var) * at.var).clamp(min=_QUIETEST)


def _sizes(task: Task, best: Answer) -> tuple[Tensor, Tensor]:
    """z and the squared norms of the rows, each (..., M)."""
    return best.at.total, task.choice.energies.rows.expand(best.at.z.shape)


def _terms(task: Task, squares: Tensor, z: Tensor, rows: Tensor) -> Tensor:
    """The terms (..., 5, M), each with a mean of 1 or 0.

    What an answer lacks of a compressible signal can also be uneven, as at the ends of a record,
    and those rows must keep their weight. So if x could explain any residual, the only terms are
    those of intensities.
    """
    # With an offset, z may have been centred, and so have lost its zero.
    if task.posed.model.channel.finds_offset_in_levels:
        z = z - median(z)
    is_noise = task.choice.separates_noise
    around = (_WINDOW * moving_mean(squares, _WINDOW) - squares).relu()
    is_intensity = z.sum(-1, keepdim=True).abs() > _ONE_SIGNED * z.abs().sum(-1, keepdim=True)
    size = z.abs() * (is_intensity | is_noise)
    parts = torch.ones_like(size), size, size.square(), rows * is_noise, around * is_noise
    terms = torch.stack(parts, -2)
    return terms / (terms.mean(-1, keepdim=True) + TINY)


def _fitted(squares: Tensor, terms: Tensor) -> Tensor:
    """The variances (..., M) of highest Gaussian likelihood, by multiplicative updates, which keep
    the weights positive (Févotte, Bertin and Durrieu, 2009)."""
    parts = terms / terms.shape[-2]
    for _ in range(_STEPS):
        var = parts.sum(-2, keepdim=True) + _QUIETEST
        pull = (terms / var).sum(-1, keepdim=True) + TINY
        parts = parts * ((terms * (squares[..., None, :] / var.square())).sum(-1, True) / pull)
    return parts.sum(-2) + _QUIETEST
