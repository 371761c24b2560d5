"""When to try noise that is correlated along the rows, with which filter, and at what price."""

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
from torchamp.operators._inspection import can_factorise

_FEWEST_ROWS = 32  # from which a residual shows its spectrum
_SUSPECTED_GAIN = 8.0  # in log-likelihood, which the residual's correlation must promise


def can_have_correlated_noise(task: Task) -> bool:
    """Whether the rows can be filtered, and their residual cannot be what an answer lacks."""
    model, given, choice = task.posed.model, task.given, task.choice
    channel, is_plain = (
        model.channel,
        given.precision is None and not given.pool and given.snapshots == 1,
    )
    is_open = (
        channel.levels == math.inf and channel.allows_uneven_noise and not channel.finds_outliers
    )
    if not (is_plain and is_open and choice.m >= _FEWEST_ROWS and can_factorise(choice.A)):
        return False
    return model.reflections is not None or choice.separates_noise


def is_correlated(task: Task, best: Answer) -> Tensor:
    """Whether (...) the residual is correlated with either of the two rows before it."""
    residual = _in_rows(
        task, task.problem.measure(task.channel, best.at.total, best.at.z_var, best.at.estimates)[0]
    )
    sums = (abs2((residual[..., k:] * residual[..., :-k].conj()).sum(-1)) for k in (1, 2))
    share = sum(sums) / (abs2(residual).sum(-1).square() + TINY)
    return share * (half_dimension(residual) * residual.shape[-1]) > _SUSPECTED_GAIN


def with_correlated_noise(task: Task, best: Answer) -> Model:
    """The filter is fitted to the residual of the rows as they were given."""
    given, model, solution = task.given, task.posed.model, best.solution
    residual = given.y if given.rows is None else given.y[..., given.rows]
    residual = residual - given.A(solution.x) + solution.channel.offset[..., None]
    if given.covariates is not None and solution.coefficients is not None:
        residual = (
            residual - (given.covariates.to(residual) @ solution.coefficients[..., None])[..., 0]
        )
    size = residual.detach().abs().amax(-1, keepdim=True) + TINY
    return model._replace(reflections=whitening.fitted(residual / size), sigma=None, projects=True)


def filter_penalty(task: Task, old: Answer, other: Task, new: Answer) -> Tensor:
    """What makes the scores of differently filtered rows comparable."""
    unit = torch.maximum(
        task.problem.unit * task.problem.power.sqrt(),
        other.problem.unit * other.problem.power.sqrt(),
    )
    return _reference(other, new, unit) - _reference(task, old, unit)


def _reference(task: Task, answer: Answer, std: Tensor) -> Tensor:
    """The score (...) of a perfect prediction with the deviation `std`, in the user's units, less
    the filter's log-determinant. It holds the constant that a log-likelihood may leave out."""
    problem, reflections, at = task.problem, task.posed.model.reflections, answer.at
    levels = task.channel.levels_of(problem.observed)
    z = deinterleave(levels) if at.z.is_complex() else levels
    clean = at.estimates._replace(
        noise_var=0 * at.estimates.noise_var, offset=0 * at.estimates.offset
    )
    perfect = at._replace(z=z, z_var=(std / problem.unit).square(), estimates=clean, rest=None)
    score = log_likelihood(perfect, problem, task.channel)
    m = task.choice.m // (1 + problem.stacked)
    return score if reflections is None else score - whitening.log_determinant(reflections, m)


def _in_rows(task: Task, values: Tensor) -> Tensor:
    return deinterleave(values) if task.problem.stacked else values
