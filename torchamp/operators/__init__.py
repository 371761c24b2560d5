"""Linear operators: matrices, fast transforms, and their combinations."""

from torchamp.operators._base import SVD, Operator
from torchamp.operators._convert import as_operator
from torchamp.operators._matrix import Matrix

__all__ = ["SVD", "Matrix", "Operator", "as_operator"]
