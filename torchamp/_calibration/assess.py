"""Check a result against its measurements, and complete its variance."""

import math
from typing import NamedTuple

import torch
from torch import Tensor

from torchamp._calibration import variance
from torchamp._calibration.residual import Entries, Prediction, Residual, in_range
from torchamp._calibration.saturation import hidden_peak
from torchamp._calibration.scale_error import with_scale_error
from torchamp._calibration.units import with_own_units
from torchamp._numerics.complex import abs2, half_dimension
from torchamp._numerics.iterative import inner
from torchamp._numerics.tensors import TINY
from torchamp._posing.problem import Problem
from torchamp._posing.survey import Survey
from torchamp._posing.terms import Posed
from torchamp._solution import Outcome, Status
from torchamp.layers import Layer
from torchamp.operators._energies import Energies

_MARGIN = 4.0  # the factor by which a squared error must exceed another to be clearly larger
_UNLIKELY = 12.0  # the log odds against a chance correlation of some column with the residual
_LEEWAY = 100.0  # the factor by which an unfinished answer may exceed the guessed power


class Answer(NamedTuple):
    """A solution, with what the score and further tries need to know of it.

    Attributes:
        solution: The solution in the user's terms. All the rest is in the solver's.
        at: Its in-sample prediction of the measurements, A·x.
        slope: The slope s (..., M) of the log-likelihood there.
        left_out: Its leave-one-out prediction of each measurement, from the cavities.
        entries: Its entries, compared with their detection thresholds.
        is_dense: Whether (...) the prior was that for compressible signals.
        is_slow: Whether (...) the run took so long that its estimates were held.
        gaussian_optimism: What the score must allow (...) for a Gaussian prior, or NaN for others.
    """

    solution: Outcome
    at: Prediction
    slope: Tensor
    left_out: Prediction
    entries: Entries
    is_dense: Tensor
    is_slow: Tensor
    gaussian_optimism: Tensor

    @property
    def is_converged(self) -> Tensor:
        return self.solution.status == Status.CONVERGED.value

    @property
    def miss(self) -> Tensor:
        """The in-sample residual (..., M), in the units of z."""
        return self.slope * self.at.var

    @property
    def is_gaussian(self) -> Tensor:
        return ~self.gaussian_optimism.isnan()

    @property
    def is_vague(self) -> Tensor:
        """Whether most of the predicted error lies in entries that were not found."""
        entries = self.entries
        return entries.var.sum(-1) > _MARGIN * (entries.alone * entries.found).sum(-1)


def assess(
    solution: Outcome,
    left_out: Prediction,
    posed: Posed,
    survey: Survey,
    layer: Layer,
    *,
    is_dense: bool,
    sees_coherence: bool,
    sees_peaks: bool = False,
) -> Answer:
    """What the `layer` found, with its `x_var` completed, and flagged if the
    measurements contradict it.

    An answer that `is_dense` expects no zeros. Similar columns are no failure if the solver
    `sees_coherence`, as EP does. It `sees_peaks` if its prior says how far a clipped value may go.
    """
    problem, prior, channel, energies = posed.problem, layer.prior, posed.channel, survey.energies
    residual = Residual.of(Prediction.of(solution, problem, energies), problem, channel)
    entries = Entries.of(solution, residual, energies)

    x_var = _revealed_error(entries, residual, problem, energies)
    error, size = x_var.sum(-1), entries.energy.sum(-1)

    # A sparse prior that was fitted to these same entries makes the layer overconfident.
    if prior.scale_free and not (is_dense or prior.has_structure):
        x_var, shared = variance.with_sparse_terms(
            x_var, solution, entries, residual, left_out, problem, survey, channel
        )
        error = error if sees_coherence else error + shared
    if posed.model.largest is not None:  # only their common factor was estimated again
        x_var = x_var + entries.alone * (posed.model.largest != 0)
    failed = ~(error <= _MARGIN * entries.var.sum(-1) + problem.resolution**2 * size)
    if is_dense and not sees_peaks and 2 < channel.levels < math.inf:
        x_var = x_var + hidden_peak(residual.at, in_range(residual.at, problem, channel), energies)
        solution = solution._replace(x_var=x_var)  # so that a picture with no known scale is shrunk
    solution = with_scale_error(solution, x_var, residual, problem, energies, prior, channel)

    is_finite = (abs2(solution.x) + solution.x_var).sum(-1).isfinite()
    is_lost = ~is_finite | (failed & ~(_MARGIN * error < size))
    solution = _flagged(solution, failed | ~is_finite, is_lost, problem.power)
    at = residual.at._replace(z_var=residual.at.z_var.expand(residual.s.shape))
    if posed.design.norms is not None:
        solution = with_own_units(solution, entries.found, at, posed)
    flags = torch.full_like(failed, is_dense), solution.iterations > layer.patience
    unknown = torch.full_like(size, math.nan)
    return Answer(
        posed.restore(solution, prior), at, residual.s, left_out, entries, *flags, unknown
    )


def _revealed_error(
    entries: Entries, residual: Residual, problem: Problem, energies: Energies
) -> Tensor:
    """The layer's variance (..., N), raised by the errors that the residual reveals.

    If the model holds, the squared slope equals the curvature on average, and no column correlates
    with the residual by more than chance. An excess of the first scales the variance, and an excess
    of the second is an entry that was missed.
    """
    squared_slope, correlation = abs2(residual.s), energies.A.H(residual.s)
    misfit = squared_slope.sum(-1, keepdim=True) / residual.weights.sum(-1, keepdim=True)
    x_var, match = entries.var * misfit.clamp(min=1), abs2(correlation)
    rounding = (16 * problem.resolution) ** 2 * match.amax(-1, keepdim=True)
    least = (math.log(energies.n) + _UNLIKELY) / half_dimension(correlation)
    if not (match > least * (energies.weigh_roughly(squared_slope) + rounding)).any():
        return x_var
    scatter = energies.weigh(squared_slope)[1].maximum(energies.weigh_roughly(squared_slope))
    step = torch.where(match > least * (scatter + rounding), correlation * entries.alone, 0)
    curvature = (residual.weights * abs2(energies.A(step))).sum(-1, keepdim=True)
    return x_var + abs2(step * (inner(step, correlation) / (curvature + TINY)).clamp(max=1))


def _flagged(solution: Outcome, failed: Tensor, is_lost: Tensor, expected: Tensor) -> Outcome:
    """The solution with its failures marked as diverged, and with any blow-up shrunk.

    A flag alone changes no entry. Only an answer whose error is comparable with its own size is
    limited to the `expected` power, and the further it exceeded that, the more it is shrunk.
    """
    converged = solution.status == Status.CONVERGED.value
    is_lost = is_lost | (solution.status == Status.DIVERGED.value)
    leeway = torch.where(is_lost, 1, torch.where(converged, math.inf, _LEEWAY))
    allowed, x = (
        leeway[..., None].to(solution.x_var) * expected.detach(),
        solution.x.nan_to_num(0, 0, 0),
    )
    power = abs2(x).mean(-1, keepdim=True)
    return solution._replace(
        x=x / (power / allowed).clamp(min=1),
        x_var=solution.x_var.nan_to_num(math.inf).minimum(allowed * x.shape[-1]),
        status=solution.status.masked_fill(failed & converged, Status.DIVERGED.value),
    )
