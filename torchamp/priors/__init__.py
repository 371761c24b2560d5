"""Priors: models p(x) of the signal.

The default, `BernoulliGaussianMixture`, takes the entries to be independent and mostly zero. Use
one of the others if you know more about the signal, or subclass `Prior`. All but `NonNegative` take
complex signals, and all but a module of your own are saved whole in a checkpoint.
"""

from torchamp.priors._base import Prior
from torchamp.priors._clustered import Clustered
from torchamp.priors._denoiser import Denoiser
from torchamp.priors._diffusion import Diffusion
from torchamp.priors._groups import Groups
from torchamp.priors._low_rank import LowRankMixture
from torchamp.priors._mixture import BernoulliGaussianMixture
from torchamp.priors._non_negative import NonNegative
from torchamp.priors._smooth import Smooth
from torchamp.priors._symbols import Symbols
from torchamp.priors._unet import UNet

__all__ = [
    "BernoulliGaussianMixture",
    "Clustered",
    "Denoiser",
    "Diffusion",
    "Groups",
    "LowRankMixture",
    "NonNegative",
    "Prior",
    "Smooth",
    "Symbols",
    "UNet",
]
