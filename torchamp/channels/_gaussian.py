"""Unquantised measurements."""

import torch
from torch import Tensor

from torchamp.channels._base import Channel, Observed, Score


class Gaussian(Channel):
    """y = z + w, so that s = (y − q)/σ² and τs = 1/σ², with σ² = τq + γw.

    Args:
        noise_var: Where the estimate of the variance of w starts.
        fixed: Hold `noise_var` instead of estimating it.
    """

    def measure(self, u: Tensor) -> Tensor:
        return u

    def observe(self, y: Tensor, unit: Tensor) -> Observed:
        return (y / unit,)

    def score(self, observed: Observed, q: Tensor, std: Tensor) -> Score:
        residual = (observed[0] - q) / std
        return Score(residual, torch.ones_like(residual), 1 + residual.square())
