"""The fast Walsh–Hadamard transform, whose rows are the patterns of a single-pixel camera."""

import math
from collections.abc import Sequence
from functools import reduce
from numbers import Integral
from typing import Any, Literal, get_args

import numpy as np
import torch
from torch import Tensor

from torchamp._numerics.complex import real_dtype
from torchamp._numerics.inputs import as_shape
from torchamp._numerics.tensors import working_dtype
from torchamp.operators._base import SVD, Operator
from torchamp.operators._memory import cached
from torchamp.operators._sampling import as_places, zero_filled
from torchamp.operators._simple import Diagonal, Reflections

Order = Literal["coarse", "sequency", "natural"]

_RADIX = 32  # dense products with blocks of this size are faster than radix-2 butterflies


class Hadamard(Operator):
    """Rows of a Hadamard matrix, with entries ±1 or 0/1, applied in O(N log N) time.

    Each row is a pattern, such as a single-pixel camera displays: the product of one Walsh function
    along each axis. `A.H(torch.eye(M))` returns the patterns.

    Args:
        shape: The length of a signal, or the shape of an image. Each side is a power of two.
        patterns: Which patterns to take from the ordered list: a number of them from its start,
            their indices in it, or a bool mask over it. By default all are taken.
        order: How the patterns are ordered. `"sequency"` sorts them by the number of sign changes
            along the first axis, then along the next. `"coarse"` sorts them by the number of blocks
            of equal sign, and breaks ties by sequency. `"natural"` is Sylvester's order, as in
            `scipy.linalg.hadamard(N)`.
        binary: Whether to use 0 in place of −1, as for mirrors that are either on or off.
        dtype: Sets the precision. The operator is always real.
        device: The device on which the products run.

    Example:
        >>> Hadamard(4, 3, binary=True).H(torch.eye(3))
        tensor([[1., 1., 1., 1.],
                [1., 1., 0., 0.],
                [1., 0., 0., 1.]])
    """

    def __init__(
        self,
        shape: int | Sequence[int],
        patterns: Any = None,
        *,
        order: Order = "coarse",
        binary: bool = False,
        dtype: torch.dtype = torch.float32,
        device: torch.device | str = "cpu",
    ) -> None:
        sides = as_shape(shape)
        n = math.prod(sides)
        if n & (n - 1):
            raise ValueError(f"Each side must be a power of two, not {sides}. Pad the signal.")
        if order not in get_args(Order):
            raise ValueError(f"order must be one of {get_args(Order)}, not {order!r}.")
        if isinstance(patterns, Integral):
            if not 0 < int(patterns) <= n:
                raise ValueError(f"There are {n} patterns: take from 1 to {n}, not {patterns}.")
            patterns = torch.arange(int(patterns))
        rows = _ordered(sides, order)[as_places(patterns, sides).cpu()]
        self.rows, self._lit = rows.to(device), rows.numpy() == 0
        super().__init__((len(self.rows), n), real_dtype(working_dtype(dtype)), device)
        self.binary = bool(binary)
        block = reduce(np.kron, [np.array([[1, 1], [1, -1]])] * (_RADIX.bit_length() - 1))
        self.block = torch.tensor(block, dtype=self.dtype, device=device)

    def forward(self, x: Tensor) -> Tensor:
        """Compute the inner products `(..., M)` of flattened signals with the patterns.

        Args:
            x: Vectors `(..., N)` of the operator's dtype.
        """
        z = self._transform(x)
        taken = z.index_select(-1, self.rows)
        return (taken + z[..., :1]) / 2 if self.binary else taken

    def adjoint(self, z: Tensor) -> Tensor:
        """Sum the patterns with the weights `z`, which gives vectors `(..., N)`.

        Args:
            z: Vectors `(..., M)` of the operator's dtype.
        """
        x = self._transform(zero_filled(z, self.rows, self.shape[-1]))
        return (x + z.sum(-1, keepdim=True)) / 2 if self.binary else x

    def norm(self) -> Tensor:
        """Return the exact Frobenius norm."""
        lit = torch.where(self.rows == 0, 1.0, 0.5 if self.binary else 1.0).to(self.dtype)
        return (lit.sum() * self.shape[-1]).sqrt()

    def svd(self) -> SVD:
        """Return the thin SVD, which is found without forming the matrix."""
        return cached(self, "svd", self._binary_svd) if self.binary else super().svd()

    def _binary_svd(self) -> SVD:
        """The SVD of 0/1 patterns, in closed form.

        A·Aᵀ = N/4·(I + 1·1ᵀ + 1·eᵀ + e·1ᵀ), where e is the indicator of the all-ones pattern. So
        all but two singular values are equal, and the left vectors of those two lie in span(1, e).
        """
        (m, n), lit = self.shape, torch.from_numpy(self._lit).double()
        plane = torch.stack([part / part.norm() for part in (lit, 1 - lit) if part.any()], -1)
        ones, e = plane.sum(0), lit @ plane
        shifts, eigenvectors = torch.linalg.eigh((ones + e).outer(ones + e) - e.outer(e))
        values = (n / 4 * (1 + torch.nn.functional.pad(shifts, (0, m - len(shifts))))).sqrt()
        U = Reflections(plane @ eigenvectors).to(self.dtype, self.device)
        values = values.to(self.dtype).to(self.device)
        return SVD(U, values, self.H @ U @ Diagonal(1 / values))

    def _transform(self, x: Tensor) -> Tensor:
        """Sylvester's matrix is a Kronecker power, so it is applied a few bits at a time."""
        n = left = x.shape[-1]
        while left > 1:
            size = min(left, _RADIX)
            x = (self.block[:size, :size] @ x.unflatten(-1, (n // size, size)).mT).flatten(-2)
            left //= size
        return x


def _ordered(sides: tuple[int, ...], order: Order) -> Tensor:
    """The rows of Sylvester's matrix, in `order`."""
    rows = np.arange(math.prod(sides)).reshape(sides)
    if order != "natural":
        rows = rows[np.ix_(*map(_by_sequency, sides))]
    if order == "coarse":
        blocks = reduce(np.multiply.outer, [np.arange(1, side + 1) for side in sides])
        rows = rows.ravel()[np.argsort(blocks, axis=None, kind="stable")]
    return torch.from_numpy(rows.ravel())


def _by_sequency(n: int) -> np.ndarray:
    """The row with k sign changes is k's Gray code with its bits reversed."""
    gray, bits = np.arange(n) ^ (np.arange(n) >> 1), n.bit_length() - 1
    return sum((((gray >> b) & 1) << (bits - 1 - b) for b in range(bits)), np.zeros(n, int))
