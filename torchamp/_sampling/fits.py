"""The try that gave some signals their answers, and the sampler that suits it."""

from collections.abc import Iterator, Sequence
from enum import Enum
from functools import cached_property
from typing import Any, Self, cast

import torch
from torch import Tensor

from torchamp._calibration.residual import Prediction, Residual
from torchamp._calibration.support import Regression
from torchamp._numerics.iterative import inner
from torchamp._numerics.tensors import TINY, widest_dtype
from torchamp._numerics.trees import map_tensors, select
from torchamp._posing.scale import Anchor
from torchamp._sampling.draws import Random
from torchamp._solver.task import Try
from torchamp.layers._steps import is_replaced
from torchamp.priors._base import EntryMixtures, Prior
from torchamp.priors._envelope import Envelope, Stationary

_FEWEST_AVERAGED = 32  # rows and columns, up to which even random ones are sampled as similar
UNSEEN = 1e8  # times the signal's power: the noise of a look that says nothing


class Sampler(Enum):
    MARGINALS = "each entry's own support, and then their values together"
    GIBBS = "a Gibbs sampler over blocks of similar columns"
    GAUSSIAN = "a Gaussian approximation"
    LOCALISATION = "stochastic localisation with the prior's denoiser"


class Fit:
    """A try, for only the signals that it won, as a flat batch of B."""

    def __init__(self, won: Try) -> None:
        self.task, self.layer, self.state, self._iterations = self._try = won
        self.problem, self.choice, self.prior = (
            self.task.problem,
            self.task.choice,
            self.layer.prior,
        )

    @classmethod
    def each(cls, log: Sequence[Try], origin: Tensor) -> Iterator[Self]:
        """The fits of the answers that have this `origin` (...) in the log."""
        origin = origin.flatten()
        for number in origin.unique().tolist():
            won = log[number]
            yield cls(won).select(origin[won.task.places] == number)

    def select(self, mask: Tensor) -> Self:
        if mask.ndim == 1 and mask.all():
            return self
        state, iterations = select((self.state, self._iterations), mask)
        return type(self)(Try(self.task.select(mask), self.layer, state, iterations))

    @cached_property
    def sampler(self) -> Sampler:
        choice, prior, given = self.choice, self.prior, self.task.options.prior
        is_similar = min(choice.m, choice.n) <= _FEWEST_AVERAGED or choice.has_similar_columns
        if self.mixtures is not None and not prior.has_structure:
            if not is_similar:
                return Sampler.MARGINALS
            return (
                Sampler.GIBBS if self.prior_mixture.variances[:, 1:].all() else Sampler.LOCALISATION
            )
        if (
            self.is_compressible
            and is_similar
            and not (choice.samples_unevenly or isinstance(prior, Envelope | Stationary))
        ):
            return Sampler.GIBBS if has_mixtures(given) else Sampler.GAUSSIAN
        return Sampler.GAUSSIAN if self.is_compressible or prior.has_basis else Sampler.LOCALISATION

    @property
    def is_compressible(self) -> bool:
        """Whether the search gave up the user's prior for one without zeros."""
        return not (
            self.task.options.layers or isinstance(self.prior, type(self.task.options.prior))
        )

    @cached_property
    def mixtures(self) -> EntryMixtures | None:
        """Each entry's posterior given its cavity, if the prior and the layer can say."""
        if (
            not has_mixtures(self.prior)
            or is_replaced(self.layer, "denoise")
            or is_replaced(self.layer, "forward")
        ):
            return None
        return cast(Any, self.prior).mixtures(*self.cavity, self.state.prior)

    def restore(self, x: Tensor, random: Random) -> Tensor:
        """The draws `x` in the user's terms, with those of what the covariates add to them."""
        found, posed = self.found[0], self.task.posed
        if posed.model.largest is not None:  # only their common factor was estimated again
            x = x + (posed.model.largest != 0) * self.regression.energy.rsqrt() * random.normal(
                x, *x.shape
            )
        if posed.anchor is Anchor.WIDTHS and self.prior.scale_doubt:
            # The sampler holds the estimates, so its draws may have drifted to another scale.
            x = x * (inner(found.x, found.x) / (inner(x, found.x).abs() + TINY))
            x = x * (self.prior.scale_doubt * random.normal(x.real, *x.shape[:-1], 1)).exp()
        if (values := found.coefficients) is not None:
            std = self.regression.weights.sum(-1, keepdim=True).rsqrt()
            found = found._replace(
                coefficients=values + std * random.normal(values, len(x), *values.shape)
            )
        return posed.restore_signal(
            found._replace(x=self.prior.constrain(x), x_var=torch.zeros_like(x.real))
        )

    @cached_property
    def regression(self) -> Regression:
        """The likelihood as least squares: each row's Gaussian site, as EP would make it."""
        left_out = self.found[1]
        residual = Residual.of(left_out, self.problem, self.task.channel)
        s_var, factor = residual.weights, left_out.noise_factor
        if not self.choice.has_similar_columns and self.sampler is not Sampler.GIBBS:
            s_var = (s_var * factor).mean(-1, keepdim=True) / factor
        noise_var = self.problem.noise(left_out.estimates)
        left = (
            1 - s_var * left_out.var - 8 * torch.finfo(s_var.dtype).eps
        ).relu() + s_var * noise_var
        weights = s_var / (left + s_var * self.problem.floor(self.state.progress.power))
        target = left_out.z + residual.s * (left_out.z_var + 1 / weights)
        weights = weights.expand(target.shape)
        return Regression(self.problem.A, target, weights, self.choice.energies.weigh(weights)[1])

    @cached_property
    def found(self) -> tuple[Any, Prediction]:
        return self.task.outcome(self.layer, self.state, 0 * self._iterations, self._iterations)[:2]

    @cached_property
    def prepared(self) -> Any:
        return self.layer.init(self.task.posed.guess, self.problem)[1]

    @cached_property
    def cavity(self) -> tuple[Tensor, Tensor]:
        return self.layer.cavity(self.state, self.prepared)

    @cached_property
    def prior_mixture(self) -> EntryMixtures:
        """The prior itself, which is its posterior given a look that says nothing."""
        prior, estimates, (x, power) = (
            cast(Any, self.prior),
            self.state.prior,
            (self.state.x, self.problem.power),
        )
        if self.is_compressible:
            prior = self.task.options.prior
            estimates = prior.start(x, power)
        wide = map_tensors(lambda t: t.to(widest_dtype(t)), (0 * x, UNSEEN * power, estimates))
        return map_tensors(lambda t: t[..., :1], prior.mixtures(*wide))


def has_mixtures(prior: Prior) -> bool:
    """Whether the prior defines `mixtures`, and no subclass has since replaced its `posterior`."""
    owners = (vars(kind) for kind in type(prior).__mro__)
    return "mixtures" in next(own for own in owners if {"mixtures", "posterior"} & own.keys())
