"""Put a result back through A and the channel, to check it and to complete its variance."""

import math
from typing import NamedTuple

import torch
from torch import Tensor

from torchamp._numerics.complex import abs2, half_dimension
from torchamp._numerics.iterative import inner
from torchamp._numerics.tensors import TINY
from torchamp._posing.problem import Problem
from torchamp._posing.scale import Anchor
from torchamp._solution import Solution, Status
from torchamp._solver import variance
from torchamp._solver.choose import Choice
from torchamp._solver.loop import Result
from torchamp._solver.residual import Entries, Prediction, Residual
from torchamp._solver.scale_error import with_scale_error
from torchamp.channels import Channel
from torchamp.operators._energies import Energies
from torchamp.priors import Prior

_MARGIN = 4.0  # the factor by which a squared error must exceed another to be clearly larger
_UNLIKELY = 12.0  # the log odds against a match between some column and mere noise
_LEEWAY = 100.0  # times the guessed power, which an unfinished answer may have, as it is a guess


class Answer(NamedTuple):
    """A solution, and what the score and further tries need to know of it.

    Attributes:
        at: What it predicts of the measurements, which it has seen.
        left_out: What it predicts of each measurement from the others alone.
        entries: Its entries beside the noise.
        is_dense: Whether (...) the prior was that for compressible signals.
    """

    solution: Solution
    at: Prediction
    left_out: Prediction
    entries: Entries
    is_dense: Tensor

    @property
    def is_converged(self) -> Tensor:
        return self.solution.status == Status.CONVERGED.value

    @property
    def is_vague(self) -> Tensor:
        """Whether most of the predicted error lies in entries that were not found."""
        entries = self.entries
        return entries.var.sum(-1) > _MARGIN * (entries.alone * entries.found).sum(-1)


def assess(
    result: Result, problem: Problem, choice: Choice, prior: Prior, channel: Channel, is_dense: bool
) -> Answer:
    """The result with its `x_var` completed, and flagged if the measurements contradict it."""
    solution, energies, anchor = result.solution, choice.energies, Anchor.of(prior, channel)
    residual = Residual.of(Prediction.of(solution, problem, energies), problem, channel)
    entries = Entries.of(solution, residual, energies)

    x_var = _revealed_error(entries, residual, problem, energies)
    error, size = x_var.sum(-1), entries.energy.sum(-1)

    # Unless the prior is free to fit these very entries, the layer's own variance holds.
    if prior.scale_free and not (is_dense or prior.has_structure):
        x_var, shared = variance.with_sparse_terms(
            x_var, solution, entries, residual, problem, choice, channel
        )
        # EP allows for similar columns itself, and is tried on them unless it is ruled out.
        error = error if choice.suits_ep else error + shared
    failed = ~(error <= _MARGIN * entries.var.sum(-1) + problem.resolution**2 * size)
    if is_dense and 2 < channel.levels < math.inf:
        x_var = x_var + variance.saturation(residual.at, problem, energies, channel)
        solution = solution._replace(x_var=x_var)  # so that a picture with no known scale is shrunk
    solution = with_scale_error(solution, x_var, residual, problem, energies, channel, anchor)

    is_finite = (abs2(solution.x) + solution.x_var).sum(-1).isfinite()
    if ((failed := failed | ~is_finite) | (solution.status != Status.CONVERGED.value)).any():
        is_lost = ~is_finite | (failed & ~(_MARGIN * error < size))
        expected = 1 / energies.n if anchor is Anchor.NOTHING else problem.power
        solution = _flagged(solution, failed, is_lost, expected)
    at = residual.at._replace(z_var=residual.at.z_var.expand(residual.s.shape))
    return Answer(solution, at, result.left_out, entries, torch.full_like(failed, is_dense))


def _revealed_error(
    entries: Entries, residual: Residual, problem: Problem, energies: Energies
) -> Tensor:
    """The layer's variance (..., N), with the errors that the residual reveals.

    If the model holds, the squared score equals the curvature on average, and no column matches the
    residual better than its own scatter allows.
    """
    surprise, pull = abs2(residual.s), energies.A.H(residual.s)
    misfit = surprise.sum(-1, keepdim=True) / residual.weights.sum(-1, keepdim=True)
    x_var, match = entries.var * misfit.clamp(min=1), abs2(pull)
    rounding = (16 * problem.resolution) ** 2 * match.amax(-1, keepdim=True)
    least = (math.log(energies.n) + _UNLIKELY) / half_dimension(pull)
    if not (match > least * (energies.weigh_roughly(surprise) + rounding)).any():
        return x_var
    scatter = energies.weigh(surprise)[1].maximum(energies.weigh_roughly(surprise))
    step = torch.where(match > least * (scatter + rounding), pull * entries.alone, 0)
    curvature = (residual.weights * abs2(energies.A(step))).sum(-1, keepdim=True)
    return x_var + abs2(step * (inner(step, pull) / (curvature + TINY)).clamp(max=1))


def _flagged(
    solution: Solution, failed: Tensor, is_lost: Tensor, expected: Tensor | float
) -> Solution:
    """The solution with its failures marked, and with what has run away brought back.

    A flag alone changes no entry. Only an answer that is about as wrong as it is large is held to
    the `expected` power: the further it went beyond that, the less of it is kept.
    """
    converged = solution.status == Status.CONVERGED.value
    is_lost = is_lost | (solution.status == Status.DIVERGED.value)
    leeway = torch.where(is_lost, 1, torch.where(converged, math.inf, _LEEWAY))
    allowed, x = leeway[..., None].to(solution.x_var) * expected, solution.x.nan_to_num(0, 0, 0)
    power = abs2(x).mean(-1, keepdim=True)
    return solution._replace(
        x=torch.where(power > allowed, x * (allowed / power), x),
        x_var=solution.x_var.nan_to_num(math.inf).minimum(allowed * x.shape[-1]),
        status=solution.status.masked_fill(failed & converged, Status.DIVERGED.value),
    )
