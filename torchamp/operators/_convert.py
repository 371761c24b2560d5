"""Whatever users call a matrix, as an operator."""

from typing import Any

from torchamp.operators._base import Operator
from torchamp.operators._matrix import Matrix


def as_operator(A: Any) -> Operator:
    """`A` as an operator."""
    return A if isinstance(A, Operator) else Matrix(A)
