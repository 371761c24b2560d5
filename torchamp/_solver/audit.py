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
from torchamp._numerics.tensors import TINY
from torchamp._solution import Solution, Status
from torchamp._solver import support, uncertainty
from torchamp._solver.loop import Result
from torchamp._solver.residual import Prediction, Residual
from torchamp._solver.scale_error import with_scale_error
from torchamp._solver.survey import Survey
from torchamp.channels import Channel
from torchamp.layers import Problem
from torchamp.layers._scale import Anchor
from torchamp.operators import Operator
from torchamp.priors import Prior

FEW = 24  # entries, up to which the laws of large numbers are not to be relied on
HANDFUL = 8
FEW_ROWS = 64  # up to which even random columns are too alike to be judged one at a time
_TRUSTED = 13  # entries, from which a fitted prior earns half of the trust that it claims
_WRONG = 4.0  # times the predicted error, from which the error that is found fails an answer
_UNLIKELY = 12.0  # the log odds against a match between some column and mere noise
MOST_COMPARED = 96  # entries, whose columns are compared with each other


class Answer(NamedTuple):
    """A solution, and what its audit saw.

    Attributes:
        at: What the solver predicts of the measurements, by its own variance.
        left_out: What it predicts of each measurement from the others alone.
        excess: Each entry's squared size (..., N) over the least that stands clear of the noise.
        explained: The share (...) of the power of A·x + w that the answer accounts for.
        vague: Whether most of the predicted error lies in entries that were not found.
        cost: The log-likelihood (...) that so many entries must gain to be worth having.
        dense: Whether the prior was that for compressible signals.
        final: Whether the answer has been through every remedy already.
    """

    solution: Solution
    at: Prediction
    left_out: Prediction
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
    result: Result,
    problem: Problem,
    survey: Survey,
    prior: Prior,
    channel: Channel,
    thorough: bool,
    dense: bool,
) -> Answer:
    """The solution with its `x_var` completed, and marked as diverged if it fails.

    If `thorough`, the columns of the entries that were found are compared with all others. A
    `dense` solution has no few entries to compare.
    """
    solution = result.solution
    residual = Residual.of(Prediction.of(solution, problem, survey), problem, channel)
    sparse = not (dense or prior.has_structure)
    look = _Look(solution, residual, problem, survey, channel, thorough and sparse)
    x, claimed = solution.x, solution.x_var.sum(-1)

    x_var = look.checked()
    rounding = problem.resolution**2 * look.energy.sum(-1)
    failed = ~(x_var.sum(-1) <= _WRONG * claimed + rounding)

    if prior.scale_free and sparse:  # then a spike at zero was fitted to these very entries
        x_var = look.completed(x_var)
    if dense and 2 < channel.levels < math.inf:
        x_var = x_var + uncertainty.overflow(residual.at, problem, survey, channel)
    solution = solution._replace(x_var=x_var)
    anchor = Anchor.of(prior, channel)
    solution = with_scale_error(solution, residual, problem, survey, channel, anchor)
    failed = failed | ~(abs2(solution.x) + solution.x_var).sum(-1).isfinite()
    contradicted = failed & (solution.status == Status.CONVERGED.value)
    solution = solution._replace(
        status=solution.status.masked_fill(contradicted, Status.DIVERGED.value)
    )

    # An entry that was found has a place and a size to pay for; the others, their share of a fit.
    price = math.log(survey.n) + half(x) / 2 * (look.energy / look.alone).log1p()
    share = 2 * half(x) * (look.solution.x_var / look.alone).clamp(max=1)
    signal = abs2(residual.at.z).mean(-1)
    expected = 1 / survey.n if anchor is Anchor.NOTHING else problem.power
    return Answer(
        _bounded(solution, failed, expected),
        residual.at._replace(z_var=residual.at.z_var.expand(residual.s.shape)),
        result.left_out,
        look.excess,
        explained=signal / (signal + residual.at.var.mean(-1)),
        vague=claimed > _WRONG * (look.alone * look.found).sum(-1),
        cost=torch.where(look.found, price, share).sum(-1),
        dense=torch.full_like(failed, dense),
        final=torch.zeros_like(failed),
    )


def may_be_chance(solution: Solution, A: Operator) -> Tensor:
    """Whether each answer (...) is vague, and accounts for no more than noise alone would offer.

    The best of N columns gains a log-likelihood of about log N from noise. This allows twice that.
    """
    vague = abs2(solution.x).sum(-1) < 2 * solution.x_var.sum(-1)
    if not vague.any():
        return vague
    z = A(solution.x)
    gain = half(z) * abs2(z).sum(-1) / solution.channel.noise_var
    return vague & (gain < 2 * math.log(A.shape[-1]))


class _Look:
    """The entries of a solution, beside the precision with which the measurements give each."""

    def __init__(
        self,
        solution: Solution,
        residual: Residual,
        problem: Problem,
        survey: Survey,
        channel: Channel,
        thorough: bool,
    ) -> None:
        self.solution, self.residual, self.problem = solution, residual, problem
        self.survey, self.channel, self.energy = survey, channel, abs2(solution.x)
        regression = residual.regression(survey, even=0.5) if thorough else None
        precision = regression.energy if regression else survey.weigh_roughly(residual.weights())
        self.alone = 1 / precision  # an entry's variance, were it the only one
        self.threshold = self.alone * (math.log(survey.n + 1) / half(solution.x))
        self.excess = self.energy / self.threshold
        self.found = self.excess > 1
        self.count = self.found.sum(-1, keepdim=True)
        self.fit = self._fit(regression) if regression else None

    def checked(self) -> Tensor:
        """The solver's variance (..., N), with the errors that the measurements and A reveal."""
        surprise = abs2(self.residual.s)
        misfit = surprise.sum(-1, keepdim=True) / self.residual.weights().sum(-1, keepdim=True)
        x_var = self.solution.x_var * misfit.clamp(min=1) + self._missed(surprise)
        if self.fit is None:
            return x_var
        # Entries whose columns are alike feed on each other's errors.
        joint = self.fit.spread(self.fit.variances, self.survey.n)
        joint = joint.minimum(self.energy.amax(-1, keepdim=True))
        return x_var + (joint - self.alone).relu() * (
            (joint > x_var) & (self.count <= MOST_COMPARED)
        )

    def completed(self, x_var: Tensor) -> Tensor:
        """`x_var`, with the errors that a prior hides once it is fitted to a few entries."""
        survey, problem = self.survey, self.problem
        # Rows beyond the number of columns tell faint entries from noise.
        threshold = self.threshold * min(survey.n / survey.m, 1)
        # Uneven sampling neglects the entries that are known to be small.
        threshold = threshold * survey.column_energy.clamp(max=1).where(
            survey.sampled_unevenly[..., None], 1
        )
        if self.fit is not None and (few := self.count <= FEW).any():
            local = survey.alike[..., None] | (survey.m > FEW_ROWS)
            regression = self.residual.regression(survey, torch.where(local, 0.05, 0.5).to(x_var))
            x_var = self._with_rivals(x_var, self.fit, regression).where(few, x_var)
            threshold = threshold / (self.alone * regression.energy).clamp(max=1).where(few, 1)
        hidden = uncertainty.hidden(self.energy, threshold, self.excess, problem.power)
        # With nothing found, nothing says that the entries of weak columns are as small as any.
        blind = (
            (self.count == 0) & survey.uneven_columns[..., None] & (survey.column_energy > 1e-13)
        )
        hidden = hidden / survey.column_energy.clamp(max=1).where(blind, 1)
        doubt = _shortfall(self.solution.x_var * ~self.found, hidden)
        doubt = doubt + _shortfall(x_var, self.energy.minimum(self.alone))
        return x_var + doubt / (1 + ((self.count + 4) / (_TRUSTED + 4)) ** 2)

    def _with_rivals(
        self, x_var: Tensor, fit: support.Support, regression: support.Regression
    ) -> Tensor:
        """`x_var`, with the other answers that differ in one entry and fit about as well."""
        channel, problem, at, x = self.channel, self.problem, self.residual.at, self.solution.x
        quantised = channel.levels < math.inf
        x_var = x_var + support.mistaken(regression, self._fit(regression), rough=quantised)
        # A 0/1 mask repeats the values of z, so that even signs bound an entry from one side only.
        if quantised and (channel.carries_scale or self.survey.has_mean.any()):
            x_var = x_var.maximum(uncertainty.slack(fit, self.solution, at, problem, channel))
        if not (quantised and channel.carries_scale):
            return x_var
        if self.survey.has_mean.any():
            x_var = x_var + fit.spread(uncertainty.confounded(fit, self.residual), self.survey.n)
        return x_var + uncertainty.clipped(x, at, problem, self.survey, channel) * self.found

    def _missed(self, surprise: Tensor) -> Tensor | float:
        """The error in entries whose columns match the residual better than its scatter allows."""
        survey, pull = self.survey, self.survey.A.H(self.residual.s)
        scatter = survey.weigh(surprise)[1] if self.fit else survey.weigh_roughly(surprise)
        match = abs2(pull)
        rounding = (16 * self.problem.resolution) ** 2 * match.amax(-1, keepdim=True)
        odds = half(pull) * match / (scatter + rounding)
        suspects = self.found & (self.count <= HANDFUL)  # which have had fewer chances to match
        matched = odds > torch.where(suspects, _UNLIKELY / 2, math.log(survey.n) + _UNLIKELY)
        if not matched.any():
            return 0.0
        step = torch.where(matched, pull * self.alone, 0)  # with a line search, as columns overlap
        curvature = (self.residual.weights() * abs2(survey.A(step))).sum(-1, keepdim=True)
        return abs2(step * (inner(step, pull) / (curvature + TINY)).clamp(max=1))

    def _fit(self, regression: support.Regression) -> support.Support:
        """The fit of the entries that were found, or of the clearest of them."""
        top, places = self.excess.topk(int(self.count.max().clamp(1, MOST_COMPARED)))
        return support.fit(regression, places, top > 1)


def _shortfall(have: Tensor, want: Tensor) -> Tensor:
    """What the sum of `have` lacks of that of `want`, spread as `want` is."""
    return want * (1 - have.sum(-1, keepdim=True) / (want.sum(-1, keepdim=True) + TINY)).relu()


def _bounded(solution: Solution, failed: Tensor, expected: Tensor | float) -> Solution:
    """The solution, where it is not trusted, with no more than the `expected` power.

    The further it went beyond that size, the less of it is kept. One that only ran out of
    iterations gets leeway, since the size is a guess.
    """
    converged = (solution.status == Status.CONVERGED.value)[..., None]
    if converged.all():
        return solution
    lost = (failed | (solution.status == Status.DIVERGED.value))[..., None]
    allowed = (torch.where(lost, 1, 100).to(solution.x_var) * expected).masked_fill(
        converged, math.inf
    )
    x = solution.x.nan_to_num(0, 0, 0)
    power = abs2(x).mean(-1, keepdim=True)
    x_var = solution.x_var.nan_to_num(math.inf).minimum(allowed * x.shape[-1])
    return solution._replace(x=torch.where(power > allowed, x * (allowed / power), x), x_var=x_var)
