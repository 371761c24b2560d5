"""A starting prior that is fitted to the training signals."""

import torch
from torch import Tensor

from torchamp._numerics.complex import abs2
from torchamp.priors import BernoulliGaussianMixture

# EM sees the signals as through noise of this share of their power. It falls, so that the
# components find their clusters while those are still blurred.
_BLUR = torch.logspace(-1, -4, 100).tolist()


def fit_mixture(signals: Tensor, components: int, *, rescale: bool) -> BernoulliGaussianMixture:
    """The mixture that the prior's own EM fits to all entries of `signals` (count, N).

    With `rescale`, for measurements that carry no scale, every signal is first given one power.
    """
    x = signals.to(torch.promote_types(signals.dtype, torch.float64))
    power = abs2(x).mean().reshape(1)
    if rescale:
        x = x * (power / abs2(x).mean(-1, keepdim=True)).sqrt()
    x, prior = x.flatten(), BernoulliGaussianMixture(components)
    estimates = prior.start(torch.zeros_like(x), power)
    for blur in _BLUR:
        estimates = prior.update(x, blur * power, estimates)
    fraction, weights, means, variances = prior.report(estimates)
    return BernoulliGaussianMixture(
        nonzero_fraction=min(float(fraction), 1.0),
        weights=weights.tolist(),
        means=means.tolist(),
        variances=(variances + _BLUR[-1] * power).tolist(),
    )
