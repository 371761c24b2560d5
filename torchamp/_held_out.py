"""Score an estimate without the true signal, by how well it predicts rows that it was not shown."""

import math
from collections.abc import Callable
from typing import Any, NamedTuple, Self

import torch
from torch import Generator, Tensor

from torchamp._calibration.residual import Prediction
from torchamp._numerics.complex import interleave
from torchamp._numerics.tensors import full_precision
from torchamp._posing.design import Design, Model
from torchamp._posing.entry import accept
from torchamp._posing.gaps import with_gaps
from torchamp._posing.terms import Posed, parts, pose
from torchamp._solution import Solution
from torchamp._solver.score import log_likelihood
from torchamp.channels import Channel
from torchamp.operators import as_operator
from torchamp.operators._balance import energies

HIDDEN = 0.1  # the share of the rows that is hidden to judge a method
# Twice a log-likelihood in nats, in decibels. For analogue values that is the SNR of a prediction.
_DECIBELS = 20 / math.log(10)
# The variance of a prediction is sought from so many octaves below the power of z to so many
# above, by a golden-section search.
_OCTAVES, _SECTIONS, _GOLDEN = (-24.0, 6.0), 14, (math.sqrt(5) - 1) / 2


def hide(taken: Tensor, share: float, generator: Generator | None = None) -> Tensor:
    """Choose that `share` of the rows that were `taken` (..., M) at random. At least one is chosen,
    and at least one is left."""
    count = taken.sum(-1, keepdim=True)
    if (count < 2).any():
        raise ValueError("A signal has under two measurements, so none can be held out. Drop it.")
    draws = torch.rand(taken.shape, generator=generator, device="cpu").to(taken.device)
    ranks = draws.masked_fill(~taken, 2).argsort(-1).argsort(-1)
    return ranks < (share * count).round().clamp(min=1).minimum(count - 1)


class HeldOut(NamedTuple):
    """Measurements in the solver's terms, of which only the hidden rows count.

    Attributes:
        shown: The mask (..., M) of the rows that a method may see.
        spread: The variance (..., M) of each row's prediction, up to a factor.
        covariates: Their columns, in the user's terms.
    """

    posed: Posed
    shown: Tensor
    spread: Tensor
    covariates: Tensor | None

    @classmethod
    def of(
        cls, y: Any, A: Any, channel: Channel, choose: Callable[[Tensor], Tensor], **options: Any
    ) -> Self:
        """`choose` picks the hidden rows (..., M) among those that were taken. `options` are
        `mask`, `sigma`, `covariates` and `real`, as `recover` takes them."""
        A, model = as_operator(A), Model(channel)
        with full_precision(A.device):
            whole = accept(y, A, **options)
            given = with_gaps(whole, channel)
            bare = given._replace(covariates=None)
            design = Design.of(bare, model, inspects=False)
            posed = pose(bare, parts(None, channel)[0], model, design, resizes=False)
            problem, rows = posed.problem, slice(None) if given.rows is None else given.rows
            shown = torch.ones_like(whole.y.real) if whole.precision is None else whole.precision
            shown = (shown > 0).expand(whole.y.shape).clone()
            hidden = choose(shown[..., rows])
            shown[..., rows] &= ~hidden
            taken = hidden.to(problem.power).repeat_interleave(1 + given.stacked, -1)
            with torch.no_grad():
                gains = (energies(design.A.inner) or [torch.ones_like(problem.power)])[0]
                gains = gains.clamp(min=1e-8) if problem.profile is None else problem.profile
        posed = posed._replace(problem=problem._replace(taken=taken))
        return cls(posed, shown, problem.power.detach() * gains, given.covariates)

    def score_db(self, answer: Solution | Tensor) -> Tensor:
        """The log-likelihood (...) of a hidden row under each answer, over that under x = 0.

        It is in decibels: for analogue values it is the SNR with which the rows are predicted, and
        signs that are all predicted with certainty give 6.02. Every answer gets the variance that
        suits its batch best, so a method need not state one, and gains nothing by stating it well.
        """
        problem, channel = self.posed.problem, self.posed.channel
        assert problem.taken is not None
        with full_precision(problem.power.device):
            at = self._prediction(answer)
            nothing = self._prediction(torch.zeros_like(self.posed.guess.x))
            ours, theirs = (
                log_likelihood(self._fitted(p), problem, channel) for p in (at, nothing)
            )
        return _DECIBELS * (ours - theirs) / (problem.taken.sum(-1) * (1 + at.z.is_complex()))

    def _prediction(self, answer: Solution | Tensor) -> Prediction:
        problem, channel, start = self.posed.problem, self.posed.channel, self.posed.guess.channel
        x = (answer.x if isinstance(answer, Solution) else answer).to(self.posed.guess.x)
        z, found = problem.A(x), answer.channel._asdict() if isinstance(answer, Solution) else {}
        if "coefficients" in found and self.covariates is not None:
            b = found["coefficients"][..., None]
            rest = (self.covariates.to(b) @ b)[..., 0] / problem.unit
            z = z + (interleave(rest) if problem.stacked else rest)
        # A method that states no offset or rate of faults keeps the channel's starting values.
        estimates = channel.rescale(start, problem.unit)
        estimates = estimates._replace(**{k: v for k, v in found.items() if k in start._fields})
        factor = torch.ones_like(problem.unit)
        if not channel.carries_scale:  # the signs depend on the direction of x alone
            factor = (z.abs().square().mean(-1, keepdim=True) / problem.power + 1e-30).rsqrt()
        estimates = channel.rescale(estimates, factor / problem.unit)
        silent = estimates._replace(noise_var=torch.zeros_like(estimates.noise_var))
        return Prediction(z * factor, self.spread, silent)

    @torch.no_grad()
    def _fitted(self, at: Prediction) -> Prediction:
        """The prediction, with the variance under which the hidden rows are likeliest."""

        def widened(octaves: float) -> Prediction:
            return at._replace(z_var=at.z_var * 2**octaves)

        def value(octaves: float) -> float:
            return float(
                log_likelihood(widened(octaves), self.posed.problem, self.posed.channel).sum()
            )

        far, near = _OCTAVES
        best = far + _GOLDEN * (near - far)
        highest = value(best)
        for _ in range(_SECTIONS):
            trial = far + _GOLDEN * (best - far)
            if (height := value(trial)) > highest:
                near, best, highest = best, trial, height
            else:
                far, near = near, trial
        return widened(best)
