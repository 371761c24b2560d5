"""Linear operators: matrices, fast transforms, and their combinations."""

from torchamp.operators._algebra import Composition, Kronecker
from torchamp.operators._base import BUILDERS, SVD, Operator
from torchamp.operators._blocks import Blocks
from torchamp.operators._convert import as_operator
from torchamp.operators._convolution import Convolution
from torchamp.operators._functions import from_functions
from torchamp.operators._hadamard import Hadamard
from torchamp.operators._matrix import Matrix
from torchamp.operators._sampling import Cosine, Fourier, Samples
from torchamp.operators._svd import decompose
from torchamp.operators._transform import RandomTransform
from torchamp.operators._wavelet import Wavelet

BUILDERS.update({"@": Composition, "svd": decompose})

__all__ = [
    "SVD",
    "Blocks",
    "Convolution",
    "Cosine",
    "Fourier",
    "Hadamard",
    "Kronecker",
    "Matrix",
    "Operator",
    "RandomTransform",
    "Samples",
    "Wavelet",
    "as_operator",
    "from_functions",
]
