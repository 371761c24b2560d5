"""One iteration of message passing as an `nn.Module`, for each of the three methods."""

from torchamp._posing.problem import Problem
from torchamp.layers._base import Layer
from torchamp.layers._ep import EPLayer
from torchamp.layers._gamp import GAMPLayer
from torchamp.layers._gvamp import GVAMPLayer
from torchamp.layers._state import State

__all__ = ["EPLayer", "GAMPLayer", "GVAMPLayer", "Layer", "Problem", "State"]
