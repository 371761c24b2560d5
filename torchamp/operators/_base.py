"""The interface of a linear operator, with defaults that need only its two products."""

import copy
from abc import ABC, abstractmethod
from collections.abc import Callable
from typing import Any, NamedTuple, Self

import torch
from torch import Tensor, nn

from torchamp._numerics.complex import real_dtype
from torchamp._numerics.inputs import as_tensor
from torchamp._numerics.tensors import norm, probes, storable

KEPT = "_kept"  # the attribute in which an operator caches results, such as its SVD
_NORM_PROBES = 16  # the number of random vectors from which the Frobenius norm is estimated

# `@` and `svd` return operators whose modules import this one. To avoid a circular import, the
# package's `__init__` registers the two functions here.
BUILDERS: dict[str, Callable[..., Any]] = {}


class SVD(NamedTuple):
    """A thin singular value decomposition, `A = U·diag(values)·Vᴴ`.

    Attributes:
        U: The left singular vectors, as an operator `(M, K)` with orthonormal columns.
        values: The singular values `(..., K)`, in any order. Those that are zero may be left out.
        V: The right singular vectors, as an operator `(N, K)` with orthonormal columns.
    """

    U: "Operator"
    values: Tensor
    V: "Operator"


class Operator(ABC):
    """A linear map from vectors `(..., N)` to vectors `(..., M)`.

    A subclass defines `forward` and `adjoint`. To apply an operator, call `A(x)` or `A.H(z)`, which
    accept real or complex vectors and convert their dtype. `A @ B` composes two operators.

    Args:
        shape: `(M, N)`, or `(..., M, N)` for a batch of operators.
        dtype: The dtype of the entries, in single precision or more.
        device: The device on which the products run.

    Example:
        >>> class RunningSum(Operator):
        ...     def forward(self, x):
        ...         return x.cumsum(-1)
        ...
        ...     def adjoint(self, z):
        ...         return z.flip(-1).cumsum(-1).flip(-1)
        >>> RunningSum((3, 3)).H(torch.ones(3))
        tensor([3., 2., 1.])
    """

    __array_ufunc__ = None  # makes NumPy leave `array @ operator` to `__rmatmul__`

    def __init__(
        self,
        shape: tuple[int, ...],
        dtype: torch.dtype = torch.float32,
        device: torch.device | str = "cpu",
    ) -> None:
        self.shape, self.dtype, self.device = tuple(shape), dtype, torch.device(device)

    @abstractmethod
    def forward(self, x: Tensor) -> Tensor:
        """Compute the product `A·x`.

        Args:
            x: Vectors `(..., N)` of the operator's own dtype.

        Returns:
            Vectors `(..., M)`.
        """

    @abstractmethod
    def adjoint(self, z: Tensor) -> Tensor:
        """Compute the product `Aᴴ·z` with the conjugate transpose.

        Args:
            z: Vectors `(..., M)` of the operator's own dtype.

        Returns:
            Vectors `(..., N)`.
        """

    def norm(self) -> Tensor:
        """Return the Frobenius norm, with one value for each operator in the batch.

        By default it is estimated from products with a few vectors of random signs.
        """
        size = norm(self(probe_vectors(self, _NORM_PROBES)).movedim(0, -2))
        return size if self.shape[-1] <= _NORM_PROBES else size / _NORM_PROBES**0.5

    def squared(self) -> "Operator | None":
        """Return the operator whose entries are `|Aₘₙ|²/‖A‖²`, or None if they are unknown.

        `‖A‖` is the Frobenius norm. GAMP uses this operator to propagate a separate variance for
        each entry.
        """
        return None

    def svd(self) -> SVD:
        """Return the thin SVD, which is cached for as long as the operator stays the same.

        If the rows or the columns are orthonormal up to a common factor, no decomposition is
        needed. Any other operator without an SVD of its own is formed as a dense matrix.

        Raises:
            ValueError: If a dense matrix is needed, and the operator is too large or is sharded.
        """
        return BUILDERS["svd"](self)

    def to(self, *targets: torch.dtype | torch.device | str) -> Self:
        """Return a copy on another device or in another precision. Complex entries stay complex.

        The tensors, operators and modules in the operator's attributes are moved with it, including
        those inside lists, tuples and dicts. Only the entries of a dense matrix are ever stored in
        less than single precision.

        Args:
            *targets: A device, a dtype, or both.
        """
        moved = copy.copy(self)
        vars(moved).update(_move(vars(self) | {KEPT: {}}, targets))
        entry = _move(empty(self), targets)
        moved.dtype, moved.device = entry.dtype, entry.device
        return moved

    @property
    def H(self) -> "Operator":
        """The adjoint (the conjugate transpose), as an operator."""
        return Adjoint(self)

    def __call__(self, x: Any) -> Tensor:
        if not isinstance(x, Tensor):
            x = as_tensor(x, "x")
            x = _move(x if x.is_complex() else x.double(), (self.dtype, self.device))
        if self.dtype.is_complex:
            return self.forward(x.to(self.dtype))
        if x.is_complex():
            return torch.complex(self(x.real), self(x.imag))
        if x.dtype == torch.float64 != self.dtype:
            return self.to(x.dtype).forward(x)
        return self.forward(x.to(self.dtype))

    def __matmul__(self, inner: Any) -> "Operator":
        return BUILDERS["@"](self, inner)

    def __rmatmul__(self, outer: Any) -> "Operator":
        return BUILDERS["@"](outer, self)

    def __repr__(self) -> str:
        return f"{type(self).__name__}(shape={self.shape}, dtype={self.dtype})"


class Adjoint(Operator):
    """The conjugate transpose of `inner`."""

    def __init__(self, inner: Operator) -> None:
        *batch, m, n = inner.shape
        super().__init__((*batch, n, m), inner.dtype, inner.device)
        self.inner = inner

    def forward(self, x: Tensor) -> Tensor:
        return self.inner.adjoint(x)

    def adjoint(self, z: Tensor) -> Tensor:
        return self.inner.forward(z)

    def norm(self) -> Tensor:
        return self.inner.norm()

    def squared(self) -> Operator | None:
        squared = self.inner.squared()
        return None if squared is None else squared.H


def empty(A: Operator) -> Tensor:
    """An empty tensor with A's dtype and device, for functions that take an example tensor."""
    return torch.empty(0, dtype=A.dtype, device=A.device)


def probe_vectors(A: Operator, count: int) -> Tensor:
    """Test vectors (count, 1, ..., 1, N) of random signs, which broadcast over A's batch.

    If N ≤ `count`, the N vectors of the standard basis are returned instead.
    """
    n = A.shape[-1]
    if n <= count:
        vectors = torch.eye(n, dtype=A.dtype, device=A.device)
    else:
        vectors = probes(count, n, empty(A))
    return vectors.reshape(-1, *(1 for _ in A.shape[:-2]), n)


def _move(value: Any, targets: tuple[torch.dtype | torch.device | str, ...]) -> Any:
    """A copy of `value` with its tensors moved. Real ones stay real, and complex ones complex."""
    if isinstance(value, Tensor):
        dtype, device = value.dtype, value.device
        for target in targets:
            if not isinstance(target, torch.dtype):
                device = torch.device(target)
            elif dtype.is_complex:
                dtype = torch.promote_types(real_dtype(target), torch.complex64)
            elif dtype.is_floating_point:
                dtype = torch.promote_types(real_dtype(target), torch.float32)
        return value.to(device, storable(dtype, device))
    if isinstance(value, Operator):
        return value.to(*targets)
    if isinstance(value, nn.Module):  # whose own `to` works in place, and drops imaginary parts
        moved = copy.copy(value)
        vars(moved).update(_move(vars(value), targets))
        return moved
    if isinstance(value, dict):
        moved_items = copy.copy(value)
        moved_items.update({key: _move(item, targets) for key, item in value.items()})
        return moved_items
    if type(value) in (list, tuple):
        return type(value)(_move(item, targets) for item in value)
    if isinstance(value, tuple) and hasattr(value, "_fields"):
        return type(value)(*(_move(item, targets) for item in value))
    return value
