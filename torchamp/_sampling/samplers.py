"""Draw from a fit's posterior with the sampler that suits it, in turns that bound the memory."""

from typing import Any, cast

import torch
from torch import Tensor

from torchamp._numerics.complex import abs2
from torchamp._sampling import gaussian
from torchamp._sampling.coherent import MOST_COLUMNS, by_gibbs
from torchamp._sampling.draws import Random
from torchamp._sampling.fits import UNSEEN, Fit, Sampler
from torchamp._sampling.localisation import localised
from torchamp.layers._basis import in_basis
from torchamp.operators._energies import Energies

_HELD = 2**23  # numbers in the largest array of one turn


def draw(fit: Fit, count: int, random: Random) -> Tensor:
    """Draws (count, B, N) in the solver's terms."""
    signals, (m, n) = len(fit.state.x), fit.problem.A.shape[-2:]
    if fit.sampler is Sampler.GIBBS:
        turn = max(_HELD // (min(n, MOST_COLUMNS) * (max(m, n) + 2**10)), 1)
        turns = torch.arange(signals, device=fit.state.x.device) // turn
        return torch.cat(
            [by_gibbs(fit.select(turns == k), count, random) for k in turns.unique()], 1
        )
    if fit.sampler is Sampler.GAUSSIAN:
        return _gaussian(fit, count, random)
    each = _marginal if fit.sampler is Sampler.MARGINALS else _localised
    turn = max(_HELD // (16 * signals * max(m, n)), 1)
    return torch.cat([each(fit, min(turn, count - k), random) for k in range(0, count, turn)])


def _marginal(fit: Fit, count: int, random: Random) -> Tensor:
    return gaussian.from_marginals(
        fit.regression, cast(Any, fit.mixtures), *fit.cavity, count, random
    )


def _localised(fit: Fit, count: int, random: Random) -> Tensor:
    layer, problem = fit.layer, fit.prepared._replace(pool=False)
    state = localised(
        layer, layer.rebased(fit.state, problem), problem, fit.choice.n, count, random
    )
    x = state.x[..., : fit.choice.n]
    return cast(Any, fit.prior).from_basis(x) if layer.in_basis else x


def _gaussian(fit: Fit, count: int, random: Random) -> Tensor:
    (r, r_var), prior, regression = fit.cavity, cast(Any, fit.prior), fit.regression
    if prior.has_basis:
        A = in_basis(fit.problem.A, prior)
        regression = regression._replace(A=A, energy=Energies(A).weigh(regression.weights)[1])
        var = prior.coefficients.posterior(0 * r, UNSEEN * fit.problem.power, fit.state.prior)[1]
    else:
        x, var = prior.posterior(r, r_var, fit.state.prior)
        var = gaussian.site_variance(var, r_var).minimum(4 * (abs2(x) + var).amax(-1, keepdim=True))
    found = gaussian.deviations(regression, var, count, random)
    return fit.found[0].x + (prior.from_basis(found) if prior.has_basis else found)
