"""Pose an answer's posterior for the Gibbs sampler, and run it."""

import itertools
import math
from functools import partial

import torch
from torch import Tensor

from torchamp._calibration.residual import FEW, Entries, Prediction, Residual
from torchamp._calibration.support import Regression, atoms_of
from torchamp._numerics.complex import abs2
from torchamp._numerics.tensors import widest_dtype
from torchamp._sampling import gibbs
from torchamp._sampling.draws import Random
from torchamp._sampling.fits import Fit
from torchamp._sampling.model import Exact, Model
from torchamp._solver.score import log_likelihood

MOST_COLUMNS = 1024
# An answer to signs of a blur fits those of the noise with faint entries, and so finds no noise.
# The chains then start with this share of the power of A·x as noise.
_RESTARTED_NOISE = 0.1


def by_gibbs(fit: Fit, count: int, random: Random) -> Tensor:
    """Draws (count, B, N). The sampler gets the columns that the answer uses, doubts or resembles
    most, and any others keep their values."""
    (found, at), problem, channel, regression = (
        fit.found,
        fit.problem,
        fit.task.channel,
        fit.regression,
    )
    x, A, energies = found.x, problem.A, fit.choice.energies
    fitted = Prediction.of(found, problem, energies)
    entries = Entries.of(found, Residual.of(fitted, problem, channel), energies)
    if fit.choice.is_blur and channel.levels == 2 and not channel.fixed:
        noise_var = at.estimates.noise_var.maximum(_RESTARTED_NOISE * abs2(fitted.z).mean(-1))
        at = at._replace(z=fitted.z, estimates=at.estimates._replace(noise_var=noise_var))
        regression = Residual.of(at, problem, channel).regression(energies, 0.0)
    claims = entries.energy + entries.var, abs2(A.H(regression.weights * fitted.z))
    rank = torch.maximum(*(each.argsort().argsort() for each in claims))
    places = rank.topk(min(x.shape[-1], MOST_COLUMNS)).indices
    rest = entries.values.scatter(-1, places, 0)
    model = _model(fit, regression, at, places, A(rest), entries.number[:, 0] <= FEW)
    start = model.constrain(entries.values).gather(-1, places).to(model.pull)
    states = itertools.islice(gibbs.chains(model, start, random), -(-count // gibbs.CHAINS))
    values = torch.cat(list(states), 1).movedim(1, 0)[:count].to(x)
    return rest.repeat(count, 1, 1).scatter(-1, places.expand_as(values), values)


def _model(
    fit: Fit,
    regression: Regression,
    at: Prediction,
    places: Tensor,
    rest: Tensor,
    has_few: Tensor,
) -> Model:
    """The other columns add `rest` to A·x. A prior that rests on few entries is fitted again."""
    (A, target, weights, _), channel, prior = regression, fit.task.channel, fit.task.options.prior
    root = weights.sqrt().to(widest_dtype(weights))
    # Without noise, the differences between supports would be lost in their rounding.
    snr = abs2(root * target).sum(-1, keepdim=True) * torch.finfo(root.dtype).eps ** (2 / 3)
    root, columns = root * snr.clamp(min=1).rsqrt(), atoms_of(A, places, places >= 0, target)
    atoms, target = columns * root[:, None], (target - rest) * root
    exact, is_analogue = None, channel.levels == math.inf
    if channel.has_likelihood and not is_analogue:
        exact = Exact(columns, rest[:, None], at.estimates.noise_var, partial(_likelihood, fit, at))
    is_free = fit.layer.estimate and not fit.problem.pool
    return Model(
        gram=atoms.conj() @ atoms.mT,
        pull=(atoms.conj() @ target[..., None])[..., 0],
        total=abs2(target).sum(-1, keepdim=True),
        exact=exact,
        prior=fit.prior_mixture,
        constrain=prior.constrain,
        fits_prior=(has_few | fit.is_compressible) & (is_free and prior.expecting(1) is not prior),
        rows=A.shape[-2] if is_free and not channel.fixed and (exact or is_analogue) else None,
    )


def _likelihood(fit: Fit, at: Prediction, z: Tensor, noise_var: Tensor) -> Tensor:
    floor, estimates = (
        fit.problem.floor(fit.state.progress.power),
        at.estimates._replace(noise_var=noise_var),
    )
    at = at._replace(z=z.movedim(1, 0), z_var=floor, estimates=estimates)
    return log_likelihood(at, fit.problem, fit.task.channel).mT[..., None]
