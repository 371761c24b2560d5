"""How the uncertainty of the signal's overall scale enters its variance."""

import math

import torch
from torch import Tensor

from torchamp._calibration.residual import Prediction, Residual
from torchamp._numerics.complex import abs2, half_dimension
from torchamp._numerics.tensors import TINY
from torchamp._posing.problem import Problem
from torchamp._posing.scale import Anchor, rescaled, scales_covariates
from torchamp._solution import Outcome
from torchamp.channels import Channel
from torchamp.layers._scale import scale_slope
from torchamp.operators._energies import Energies
from torchamp.priors import Prior
from torchamp.priors._em import Mixture

# All Fisher information here is about the logarithm of the scale.
_PRIOR_INFORMATION = 4.0  # that of a weak prior
_LOOSE = 25.0  # below which the likelihood is far from Gaussian
_FIRM = 500.0  # above which it cannot rest on a few unsaturated values
_STEP = 0.1  # in that logarithm, over which the curvature is taken
_BLUR = 0.05  # the share of the power of A·x that is added to its variance in `_from_counts`
_FAINT = 4.0  # the predicted error over ‖x‖², from which x is shrunk
_REACH = 5.0  # the most that a miss of the scale counts for, since its tail has no variance
_SATURATED = 0.25  # the share of the values inside the range, below which their count decides
_BROAD = 0.2  # the share of the measurements that carry A·x; for Gaussian values it is a third


def with_scale_error(
    solution: Outcome,
    x_var: Tensor,
    residual: Residual,
    problem: Problem,
    energies: Energies,
    prior: Prior,
    channel: Channel,
) -> Outcome:
    """The solution, with the completed `x_var` and the doubt about its scale."""
    x, claimed, anchor = solution.x, solution.x_var, Anchor.of(prior, channel)
    if anchor is Anchor.NOTHING:
        return solution._replace(x_var=_direction(x, x_var, residual.at, energies))
    if problem.pool:  # the shared prior fixes each signal's scale
        return solution._replace(x_var=x_var)
    if anchor is not Anchor.MEASUREMENTS and not channel.carries_scale:
        information = _prior_information(solution, prior)
        if channel.fixed:  # an estimated noise follows the scale, so it says nothing of it
            information = information + _information(residual, problem, channel)
        x_var = x_var + abs2(x) / (information[..., None] + _PRIOR_INFORMATION)
    if anchor is Anchor.MEASUREMENTS and channel.levels < math.inf:
        k, k_var = _factor(residual, problem, channel)
        x, x_var, claimed = (
            x * k,
            *(v * (k.square() + k_var) + abs2(x) * k_var for v in (x_var, claimed)),
        )
    if anchor is Anchor.MEASUREMENTS:
        # What is far smaller than its own error can gain little, and with a wrong scale loses much.
        kept = (_FAINT * abs2(x).sum(-1) / (claimed.sum(-1) + TINY)).clamp(max=1)[..., None]
        x, x_var = x * kept, x_var + abs2(x * (1 - kept))
    return solution._replace(x=x, x_var=x_var)


def _direction(x: Tensor, x_var: Tensor, at: Prediction, energies: Energies) -> Tensor:
    """The variance (..., N) of x once it is divided by its own norm, as signs require."""
    energy = abs2(x)
    share = energy / (energy + x_var).sum(-1, keepdim=True)
    # If A·x consists of separate bursts, signs do not give their relative sizes.
    signal = abs2(at.z) / energies.rows.clamp(min=1e-8)
    breadth = signal.mean(-1).square() / (signal.square().mean(-1) + TINY)
    unexplained = (at.var / (abs2(at.z) + at.var)).mean(-1)
    doubt = unexplained * (1 - breadth / _BROAD).relu()
    if x.is_complex() and not energies.A.dtype.is_complex:  # I and Q each lose their own norm
        doubt = doubt + share.square().sum(-1) / 4
    # No error lies along x itself.
    return x_var * (1 - share / (2 * half_dimension(x))) + energy * doubt[..., None]


def _prior_information(solution: Outcome, prior: Prior) -> Tensor:
    """The Fisher information (...) about the logarithm of the scale in a mixture that is held.

    Each non-zero entry gives 2 + μ²/γ, so K entries of zero mean leave a relative variance of
    1/(2K). Any other prior states its own doubt.
    """
    mixture = prior.report(solution.prior)
    if not isinstance(mixture, Mixture):
        return torch.full_like(solution.x_var[..., 0], 1 / (prior.scale_doubt**2 + 1e-30))
    each = (mixture.weights * (2 + abs2(mixture.means) / (mixture.variances + TINY))).sum(-1)
    return 2 * half_dimension(solution.x) * mixture.nonzero_fraction * solution.x.shape[-1] * each


def _information(residual: Residual, problem: Problem, channel: Channel) -> Tensor:
    """The curvature (...) of the log-likelihood in the logarithm of the scale."""
    further = _slope(_scaled(residual.at, math.exp(_STEP), problem, channel), channel)
    return (_slope(residual, channel) - further).relu() / _STEP


def _factor(residual: Residual, problem: Problem, channel: Channel) -> tuple[Tensor, Tensor]:
    """The mean and the variance (..., 1) of the factor by which x is off.

    The solver takes the scale to be measured as well as any other direction, but only measurements
    near an edge away from zero tell it.
    """
    at = residual.at
    information = _information(residual, problem, channel)
    assumed = 2 * half_dimension(at.z) * residual.weights.mean(-1) * abs2(at.z).sum(-1)
    var = (1 / (information + _PRIOR_INFORMATION) - 1 / (assumed + _PRIOR_INFORMATION)).relu()
    mean = torch.ones_like(var)
    if (doubtful := information < (_FIRM if channel.levels > 2 else _LOOSE)).any():
        at, problem = problem.select(doubtful, at)
        centre, scatter, loose = _from_counts(at, problem, channel)
        mean[doubtful], var[doubtful] = centre.where(loose, 1), scatter.where(loose, var[doubtful])
    return mean[..., None], var[..., None]


def _from_counts(
    at: Prediction, problem: Problem, channel: Channel
) -> tuple[Tensor, Tensor, Tensor]:
    """That mean and variance by numerical integration, and whether the scale is loose enough to
    need it.

    A few entries can fit a few unsaturated values at any scale. So A·x is blurred, until only the
    number of values in each bin matters. If those numbers bound the scale from below, the prior on
    the factor k is 1/k², and x gets about the least scale that fits; for its variance, every order
    of magnitude is equally likely. If they do not, the prior is flat.
    """
    size = abs2(at.z).mean(-1, keepdim=True)
    at = at._replace(z_var=at.z_var + _BLUR * size)
    steps = [half_steps / 2 for half_steps in range(-16, 13)]
    slopes = [_slope(_scaled(at, math.exp(step), problem, channel), channel) for step in steps]
    # Far from the peak the slopes are so steep that their sum would round the peak away.
    likelihood = torch.cumulative_trapezoid(torch.stack(slopes, -1).clamp(-1e4, 1e4), dx=0.5)
    likelihood, log_k = (
        likelihood - likelihood.amax(-1, keepdim=True),
        at.z_var.new_tensor(steps[1:]),
    )
    bounded, k = likelihood[..., 0] < -10, log_k.exp()
    chance = (likelihood + torch.where(bounded, -2, 1)[..., None] * log_k).softmax(-1)
    mean = (chance @ k).clamp(max=1).where(bounded, 1)
    chance = (likelihood + ~bounded[..., None] * log_k).softmax(-1)
    miss = (k - mean[..., None]).minimum((_REACH * mean).where(bounded, math.inf)[..., None])
    scatter = (chance * miss.square()).sum(-1) + (mean / 4).square()  # half a step
    inside = (Residual.of(at, problem, channel).s_var * at.var).mean(-1)
    broad = (likelihood > -2).sum(-1) >= 3
    return mean, scatter, broad | ((inside < _SATURATED) & (channel.levels > 2))


def _scaled(at: Prediction, k: Tensor | float, problem: Problem, channel: Channel) -> Residual:
    factor = torch.ones_like(problem.power) * k
    estimates = rescaled(channel, at.estimates, factor)
    rest = at.rest * k if at.rest is not None and scales_covariates(channel) else at.rest
    scaled = Prediction(at.z * k, at.z_var * k**2, estimates, at.profile, rest)
    return Residual.of(scaled, problem, channel)


def _slope(residual: Residual, channel: Channel) -> Tensor:
    """The derivative (...) of the log-likelihood by the logarithm of the scale."""
    at, s, s_var, *_ = residual
    var = at.z_var if channel.fixed else at.var
    return (
        2
        * half_dimension(s)
        * scale_slope(at.total if scales_covariates(channel) else at.z, var, s, s_var)[..., 0]
    )
