"""A starting prior that is fitted to the training signals."""

import torch
from torch import Tensor

from torchamp._numerics.complex import abs2
from torchamp.priors import BernoulliGaussianMixture

# Deterministic annealing: at each step, EM is told that the signals have noise of this fraction of
# their power. It starts high, so that the components find their clusters before they narrow.
_ANNEALING = torch.logspace(-1, -4, 100, device="cpu").tolist()


def fit_mixture(signals: Tensor, components: int, *, rescale: bool) -> BernoulliGaussianMixture:
    """The mixture that the prior's own EM fits to all entries of `signals` (count, N).

    With `rescale`, which is for measurements that carry no scale, all signals are first scaled to
    the same power.
    """
    x = signals.to(torch.promote_types(signals.dtype, torch.float64))
    power = abs2(x).mean().reshape(1)
    if rescale:
        x = x * (power / abs2(x).mean(-1, keepdim=True)).sqrt()
    x, prior = x.flatten(), BernoulliGaussianMixture(components)
    estimates = prior.start(torch.zeros_like(x), power)
    for noise_share in _ANNEALING:
        estimates = prior.update(x, noise_share * power, estimates)
    fraction, weights, means, variances = prior.report(estimates)
    return BernoulliGaussianMixture(
        nonzero_fraction=min(float(fraction), 1.0),
        weights=weights.tolist(),
        means=means.tolist(),
        variances=(variances + _ANNEALING[-1] * power).tolist(),
    )
