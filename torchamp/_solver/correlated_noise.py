"""When to try noise that is correlated along the rows, with which filter, and at what price.

If x could give any pattern in y, an answer takes such noise in as small entries, and its residual
no longer shows it. The noise is then sought in what the answer's largest entries leave.
"""

import math

import torch
from torch import Tensor

from torchamp._calibration.assess import Answer
from torchamp._numerics.complex import abs2, deinterleave, half_dimension
from torchamp._numerics.tensors import TINY
from torchamp._posing import whitening
from torchamp._posing.design import Model
from torchamp._solver.score import log_likelihood
from torchamp._solver.task import Task
from torchamp.channels._base import FINE_LEVELS
from torchamp.operators._base import probe_vectors
from torchamp.operators._inspection import sharded_part

_FEWEST_ROWS = 32  # from which a residual shows its spectrum
_SUSPECTED_GAIN = 8.0  # in log-likelihood, which the residual's correlation must promise
_GAIN_IN_EACH = 0.02  # more for each row, since the fit itself leaves a slight correlation
_CUTS, _CUT_RATIO = 6, 4.0  # of the energies, below the largest entry's, at which to drop the rest
_INDEPENDENT = 0.4  # what the filter must pass of the kept entries, over what it does of any others
_PEAKY = 5.0  # a kurtosis that noise seldom has; that of Gaussian values is 3


def can_have_correlated_noise(task: Task) -> bool:
    """Whether the rows can be filtered."""
    given, channel = task.given, task.posed.model.channel
    is_plain = given.precision is None and not given.pool and not sharded_part(given.A)
    return is_plain and channel.levels == math.inf and _is_open(task)


def is_correlated(task: Task, best: Answer) -> Tensor:
    """Whether (...) the residual is correlated with either of the two rows before it."""
    if task.posed.model.reflections is None and not task.choice.separates_noise:
        return _absorbed(task, best).any(-1)
    residual = _in_rows(task, best.miss)
    sums = (abs2((residual[..., k:] * residual[..., :-k].conj()).sum(-1)) for k in (1, 2))
    share = sum(sums) / (abs2(residual).sum(-1).square() + TINY)
    return share * (half_dimension(residual) * residual.shape[-1]) > _suspected(task)


def with_correlated_noise(task: Task, best: Answer) -> Model:
    """The filter is fitted to the residual of the rows as they were given."""
    given, model, solution = task.given, task.posed.model, best.solution
    is_first = model.reflections is None and not task.choice.separates_noise
    x = solution.x * ~_absorbed(task, best) if is_first else solution.x
    residual = given.y if given.rows is None else given.y[..., given.rows]
    residual = residual - given.A(x) + solution.channel.offset[..., None]
    if given.covariates is not None and solution.coefficients is not None:
        residual = (
            residual - (given.covariates.to(residual) @ solution.coefficients[..., None])[..., 0]
        )
    size = residual.detach().abs().amax(-1, keepdim=True) + TINY
    return model._replace(reflections=whitening.fitted(residual / size), sigma=None, projects=True)


def with_absorbed_noise(task: Task, best: Answer) -> Answer:
    """Where no filter can be tried, the answer with a doubt of the entries that may be noise."""
    if task.choice.separates_noise or can_have_correlated_noise(task):
        return best
    if not (_is_open(task) and task.channel.levels >= FINE_LEVELS):
        return best
    x, x_var = best.solution[:2]
    doubt = abs2(x) * _absorbed(task, best) / 2
    return best._replace(solution=best.solution._replace(x_var=x_var + doubt))


def filter_penalty(task: Task, old: Answer, other: Task, new: Answer) -> Tensor:
    """What makes the scores of differently filtered rows comparable."""
    unit = torch.maximum(*(each.problem.unit * each.problem.power.sqrt() for each in (task, other)))
    # An answer that took the noise in predicts each row of it from both sides.
    is_rival_to_entries = task.posed.model.reflections is None and not task.choice.separates_noise
    gain = whitening.two_sided_gain if is_rival_to_entries else whitening.log_determinant
    penalty, m = _reference(other, new, unit) - _reference(task, old, unit), task.given.A.shape[-2]
    for sign, each in (1, task), (-1, other):
        if (reflections := each.posed.model.reflections) is not None:
            penalty = penalty + sign * gain(reflections, m)
    return penalty


def _suspected(task: Task) -> float:
    return _SUSPECTED_GAIN + _GAIN_IN_EACH * task.choice.m


def _is_open(task: Task) -> bool:
    channel = task.posed.model.channel
    is_record = task.given.snapshots == 1 and task.choice.m >= _FEWEST_ROWS
    is_sparse = task.options.prior.scale_free and not task.options.prior.has_structure
    is_seen = task.choice.separates_noise or (is_sparse and not task.choice.samples_unevenly)
    is_seen = is_seen or task.posed.model.reflections is not None
    return is_record and is_seen and channel.allows_uneven_noise and not channel.finds_outliers


def _absorbed(task: Task, best: Answer) -> Tensor:
    """The entries (..., N) that are better described as correlated noise.

    Of several cuts by size, the one with the shortest description is taken. The tail of a
    compressible signal is correlated too, but it lies in the same band as the entries that are
    kept, or in a few rows, while noise is independent of them and fills the record.
    """
    A, x, (m, n) = task.problem.A, best.entries.mean, task.problem.A.shape[-2:]
    energy, half = best.entries.energy * task.choice.energies.columns, half_dimension(best.at.z)
    cuts = _CUT_RATIO ** -torch.arange(_CUTS + 1.0).to(energy).view(-1, *[1] * x.ndim)
    is_kept = torch.cat([energy > cuts * energy.amax(-1, keepdim=True), best.entries.found[None]])
    z = _in_rows(task, A(x * is_kept))
    noise = _in_rows(task, best.miss + best.at.z) - z
    reflections, count = whitening.fitted(noise, 2), is_kept.sum(-1).to(energy)
    gain, var = whitening.log_determinant(reflections, noise.shape[-1]), abs2(noise).mean(-1) + TINY
    snr = abs2(z).sum(-1) / count.clamp(min=1) / var
    gain = (gain - _suspected(task)).relu()  # a filter has a price too, or it could replace a tone
    length = half * m * var.log() - gain + count * (math.log(n) + half * snr.log1p())
    # A filter can also predict a few clear tones, but noise would have left faint entries too.
    dropped = best.entries.found & ~is_kept
    are_tones = dropped.any(-1) & ~(dropped & best.entries.is_faint).any(-1)
    cut = length.masked_fill((count > m / 4) | are_tones, math.inf).argmin(0, keepdim=True)
    is_suspect = gain.gather(0, cut)[0] > 0
    if not is_suspect.any():
        return torch.zeros_like(is_kept[0])
    is_kept, z, noise = (each.take_along_dim(cut[..., None], 0)[0] for each in (is_kept, z, noise))
    reflections = whitening.fitted(noise)
    ours, usual = (
        abs2(whitening.whitened(each, reflections)).sum(-1) / (abs2(each).sum(-1) + TINY)
        for each in (z, _in_rows(task, A(probe_vectors(A, 1)[0])))
    )
    is_even = abs2(noise).square().mean(-1) < _PEAKY * abs2(noise).mean(-1).square()
    return ~is_kept & (is_suspect & is_even & (ours > _INDEPENDENT * usual))[..., None]


def _reference(task: Task, answer: Answer, std: Tensor) -> Tensor:
    """The score (...) of a perfect prediction with the deviation `std`, in the user's units. It is
    the constant that a log-likelihood may leave out."""
    problem, at = task.problem, answer.at
    levels = task.channel.levels_of(problem.observed)
    z = deinterleave(levels) if at.z.is_complex() else levels
    clean = at.estimates._replace(
        noise_var=0 * at.estimates.noise_var, offset=0 * at.estimates.offset
    )
    perfect = at._replace(z=z, z_var=(std / problem.unit).square(), estimates=clean, rest=None)
    return log_likelihood(perfect, problem, task.channel)


def _in_rows(task: Task, values: Tensor) -> Tensor:
    return deinterleave(values) if task.problem.stacked else values
