"""A second look at an answer, from the measurements and the matrix.

A solver's variance holds if its assumptions do. Here the answer is put through A, and what is left
of the measurements is judged against its own scatter.
"""

import math
from typing import NamedTuple

import torch
from torch import Tensor

from torchamp._numerics.complex import abs2, half
from torchamp._numerics.iterative import inner
from torchamp._solution import Solution, Status
from torchamp._solver import support, uncertainty
from torchamp._solver.residual import Prediction, Residual
from torchamp._solver.survey import Survey
from torchamp.channels import Channel
from torchamp.layers import Problem
from torchamp.layers._scale import Anchor
from torchamp.priors import Prior

FEW = 24  # entries, up to which the laws of large numbers are not to be relied on
HANDFUL = 8
FEW_ROWS = 64  # up to which even random columns are too alike to be judged one at a time
_TRUSTED = 16  # entries, from which a fitted prior earns half of the trust that it claims
_WRONG = 4.0  # times the predicted error, from which the error that is found fails an answer
_UNLIKELY = 12.0  # the log odds against a match between some column and mere noise
_MOST_COMPARED = 96  # entries, whose columns are compared with each other


class Answer(NamedTuple):
    """A solution, and what its audit saw.

    Attributes:
        excess: Each entry's squared size (..., N) over the least that stands clear of the noise.
        explained: The share (...) of the power of A·x + w that the answer accounts for.
        vague: Whether most of the predicted error lies in entries that were not found.
        cost: The log-likelihood (...) that so many entries must gain to be worth having.
        dense: Whether the prior was that for compressible signals.
        final: Whether the answer has been through every remedy already.
    """

    solution: Solution
    excess: Tensor
    explained: Tensor
    vague: Tensor
    cost: Tensor
    dense: Tensor
    final: Tensor

    @property
    def found(self) -> Tensor:
        return self.excess > 1

    @property
    def trusted(self) -> Tensor:
        return self.solution.status == Status.CONVERGED.value


def audit(
    solution: Solution,
    problem: Problem,
    survey: Survey,
    prior: Prior,
    channel: Channel,
    thorough: bool,
) -> Answer:
    """The solution with its `x_var` completed, and marked as diverged if it fails.

    If `thorough`, the columns of the entries that were found are compared with all others.
    """
    x, x_var, n = solution.x, solution.x_var, survey.n
    residual = Residual.of(Prediction.of(solution, problem, survey), problem, channel)
    regression = residual.regression(survey, even=0.5) if thorough else None
    precision = regression.energy if regression else survey.weigh_roughly(residual.weights())
    energy, alone = abs2(x), 1 / precision  # an entry's variance, were it the only one
    excess = energy * precision * (half(x) / math.log(n + 1))
    found = excess > 1
    count, claimed = found.sum(-1, keepdim=True), x_var.sum(-1, keepdim=True)

    checked = _unexplained(
        residual, x_var, alone, found & (count <= HANDFUL), survey, thorough, problem.resolution
    )
    if regression:  # are those that were found so alike that their errors feed on each other?
        fit = _fit(regression, excess)
        joint = fit.spread(fit.variances, n).minimum(energy.amax(-1, keepdim=True))
        checked = checked + (joint - alone).relu() * ((joint > checked) & (count <= _MOST_COMPARED))
    rounding = problem.resolution**2 * energy.sum(-1, keepdim=True)
    failed = ~(checked.sum(-1, keepdim=True) <= _WRONG * claimed + rounding)[..., 0]

    if prior.scale_free:  # then it was fitted to these very entries
        threshold = alone * (math.log(n + 1) / half(x)) * survey.column_energy.clamp(max=1)
        if thorough:
            regression = residual.regression(
                survey, 0.05 if survey.m > FEW_ROWS or survey.alike.any() else 0.5
            )
            checked = checked + support.mistaken(
                regression, _fit(regression, excess), channel.levels < math.inf
            ) * (count <= FEW)
            if channel.carries_scale and channel.levels < math.inf:
                checked = checked.maximum(
                    uncertainty.slack(fit, solution, residual.at, problem, channel)
                )
                checked = (
                    checked + uncertainty.clipped(x, residual.at, problem, survey, channel) * found
                )
            threshold = threshold * (precision / regression.energy).clamp(min=1)
        threshold = threshold * min(n / survey.m, 1)  # further rows tell faint entries from noise
        doubt = _shortfall(
            x_var * ~found, uncertainty.hidden(energy, threshold, excess, problem.power)
        )
        doubt = doubt + _shortfall(checked, energy.minimum(alone))
        checked = checked + doubt * (_TRUSTED / (_TRUSTED + count))

    status = solution.status.masked_fill(failed & (solution.status == 0), Status.DIVERGED.value)
    solution = solution._replace(x_var=checked, status=status)
    signal = abs2(residual.at.z).mean(-1)
    # An entry that was found has a place and a size to pay for; the others, their share of a fit.
    price = math.log(n) + half(x) / 2 * (energy * precision).log1p()
    return Answer(
        _bounded(_rescaled(solution, residual, problem, survey, prior, channel), failed, problem),
        excess,
        explained=signal / (signal + residual.at.var.mean(-1)),
        vague=claimed[..., 0] > _WRONG * (alone * found).sum(-1),
        cost=torch.where(found, price, 2 * half(x) * (x_var * precision).clamp(max=1)).sum(-1),
        dense=torch.zeros_like(failed),
        final=torch.zeros_like(failed),
    )


def _unexplained(
    residual: Residual,
    x_var: Tensor,
    alone: Tensor,
    suspects: Tensor,
    survey: Survey,
    thorough: bool,
    resolution: float,
) -> Tensor:
    """`x_var`, with the error that shows in the residual: as a match with a column that its own
    scatter does not account for, or as more scatter than the noise would leave."""
    surprise, pull = abs2(residual.s), survey.A.H(residual.s)
    scatter = survey.weigh(surprise)[1] if thorough else survey.weigh_roughly(surprise)
    rounding = (16 * resolution) ** 2 * abs2(pull).amax(-1, keepdim=True)  # of a column of zeros
    odds = half(residual.s) * abs2(pull) / (scatter + rounding)
    matched = (odds > math.log(survey.n) + _UNLIKELY) | (suspects & (odds > _UNLIKELY / 2))
    misfit = surprise.sum(-1, keepdim=True) / residual.weights().sum(-1, keepdim=True)
    x_var = x_var * misfit.clamp(min=1)
    if not matched.any():
        return x_var
    step = torch.where(matched, pull * alone, 0)  # with a line search, as their columns may overlap
    curvature = (residual.weights() * abs2(survey.A(step))).sum(-1, keepdim=True)
    return x_var + abs2(step * (inner(step, pull) / (curvature + 1e-30)).clamp(max=1))


def _fit(regression: support.Regression, excess: Tensor) -> support.Support:
    """The fit of the entries that were found, or of the clearest of them."""
    top, places = excess.topk(int((excess > 1).sum(-1).max().clamp(1, _MOST_COMPARED)))
    return support.fit(regression, places, top > 1)


def _shortfall(have: Tensor, want: Tensor) -> Tensor:
    """What the sum of `have` lacks of that of `want`, spread as `want` is."""
    return want * (1 - have.sum(-1, keepdim=True) / (want.sum(-1, keepdim=True) + 1e-30)).relu()


def _rescaled(
    solution: Solution,
    residual: Residual,
    problem: Problem,
    survey: Survey,
    prior: Prior,
    channel: Channel,
) -> Solution:
    """The solution with the uncertainty of its scale in its variance."""
    x, x_var, anchor = solution.x, solution.x_var, Anchor.of(prior, channel)
    if anchor is Anchor.NOTHING:
        x_var = uncertainty.unit_norm(x, x_var, residual.at, survey)
        return normalised(solution._replace(x_var=x_var), channel)
    if anchor is Anchor.MEASUREMENTS and channel.levels < math.inf:
        k, k_var = uncertainty.scale(residual, problem, channel)
        return solution._replace(x=x * k, x_var=x_var * (k.square() + k_var) + abs2(x) * k_var)
    return solution


def normalised(solution: Solution, channel: Channel) -> Solution:
    """The solution for the unit-norm signal."""
    x, x_var = solution.x, solution.x_var
    k = (abs2(x) + x_var).sum(-1, keepdim=True).rsqrt()
    estimates = channel.rescale(solution.channel, k)
    return solution._replace(x=x * k, x_var=x_var * k.square(), channel=estimates)


def _bounded(solution: Solution, failed: Tensor, problem: Problem) -> Solution:
    """An answer that is not trusted, cut down to the size that the measurements suggest."""
    if (solution.status == Status.CONVERGED.value).all():
        return solution
    lost = (failed | (solution.status == Status.DIVERGED.value))[..., None]
    allowed = torch.where(lost, 1, 100) * problem.power
    allowed = allowed.masked_fill(solution.status[..., None] == Status.CONVERGED.value, math.inf)
    x = solution.x.nan_to_num(0, 0, 0)
    power = abs2(x).mean(-1, keepdim=True)
    x_var = solution.x_var.nan_to_num(math.inf).minimum(allowed * x.shape[-1])
    return solution._replace(x=torch.where(power > allowed, x * (allowed / power), x), x_var=x_var)
