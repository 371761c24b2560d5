"""Measurement models p(y | z): Gaussian noise, then a quantiser or none."""

from torchamp.channels._base import Channel, Score
from torchamp.channels._gaussian import Gaussian
from torchamp.channels._one_bit import OneBit
from torchamp.channels._quantized import Quantized

__all__ = ["Channel", "Gaussian", "OneBit", "Quantized", "Score"]
