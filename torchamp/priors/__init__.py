"""Signal models p(x)."""

from torchamp.priors._base import Prior
from torchamp.priors._denoiser import Denoiser
from torchamp.priors._mixture import BernoulliGaussianMixture

__all__ = ["BernoulliGaussianMixture", "Denoiser", "Prior"]
