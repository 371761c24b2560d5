"""Signal models p(x)."""

from torchamp.priors._base import Prior
from torchamp.priors._clustered import Clustered
from torchamp.priors._denoiser import Denoiser
from torchamp.priors._groups import Groups
from torchamp.priors._low_rank import LowRankMixture
from torchamp.priors._mixture import BernoulliGaussianMixture
from torchamp.priors._unet import UNet

__all__ = [
    "BernoulliGaussianMixture",
    "Clustered",
    "Denoiser",
    "Groups",
    "LowRankMixture",
    "Prior",
    "UNet",
]
