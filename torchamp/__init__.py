"""Sparse recovery from 1-bit and few-bit measurements by AMP with built-in estimation."""

from torchamp import channels, layers, operators, priors, state_evolution
from torchamp._checkpoint import load, save
from torchamp._compare import compare
from torchamp._comparison import Comparison
from torchamp._kernels.library import kernel_info
from torchamp._network import UnrolledAMP
from torchamp._posterior import Posterior, posterior
from torchamp._recover import recover
from torchamp._solution import ConvergenceWarning, Solution, Status
from torchamp.layers import EPLayer, GAMPLayer, GVAMPLayer

__version__ = "0.3.0"

__all__ = [
    "Comparison",
    "ConvergenceWarning",
    "EPLayer",
    "GAMPLayer",
    "GVAMPLayer",
    "Posterior",
    "Solution",
    "Status",
    "UnrolledAMP",
    "channels",
    "compare",
    "kernel_info",
    "layers",
    "load",
    "operators",
    "posterior",
    "priors",
    "recover",
    "save",
    "state_evolution",
]
