"""The interface of a linear operator, with defaults that need only its two products."""

import copy
from abc import ABC, abstractmethod
from collections.abc import Callable
from typing import Any, NamedTuple, Self

import torch
from torch import Tensor

from torchamp._numerics.complex import real_dtype
from torchamp._numerics.inputs import as_tensor
from torchamp._numerics.tensors import norm, probes, readable
from torchamp._numerics.trees import map_tensors
from torchamp.operators._checks import check_adjoint

_NORM_PROBES = 16
_LARGEST_DENSE = 2**26  # entries of the largest matrix that is formed from an operator


class SVD(NamedTuple):
    """A = U·diag(values)·Vᴴ, where the operators U (M, K) and V (N, K) have orthonormal columns.

    The `values` (..., K) come in any order, and zeros among them may be left out.
    """

    U: "Operator"
    values: Tensor
    V: "Operator"


class Operator(ABC):
    """A linear map from (..., N) to (..., M). A subclass defines `forward` and `adjoint`.

    `A(x)` and `A.H(z)` are the products, for real or complex vectors; `A @ B` composes.

    Args:
        shape: (M, N), after any batch axes.
        dtype: The type of the entries, in single precision or more.
        device: Where the products run.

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
        self._cache: dict[str, tuple[Tensor, Any]] = {}

    @abstractmethod
    def forward(self, x: Tensor) -> Tensor:
        """A·x for vectors (..., N) of the operator's own type."""

    @abstractmethod
    def adjoint(self, z: Tensor) -> Tensor:
        """Aᴴ·z, with the conjugate transpose, for vectors (..., M) of the operator's own type."""

    def norm(self) -> Tensor:
        """The Frobenius norm (...). By default it is estimated from a few products."""
        images = self(self._probes(_NORM_PROBES)).movedim(0, -2)
        return norm(images) / images.shape[-2] ** 0.5 * self._probe_gain(_NORM_PROBES)

    def squared(self) -> "Operator | None":
        """The operator with entries |A_mn|²/‖A‖², for per-entry variances; None if unknown."""
        return None

    def svd(self) -> SVD:
        """The thin SVD, computed once and kept for as long as the operator stays the same.

        Orthonormal rows or columns, up to a common factor, need no decomposition. Any other
        operator without an SVD of its own is formed as a matrix, if it is small enough.
        """
        return self._cached("svd", lambda: self._isometry() or self._decompose())

    def to(self, *targets: torch.dtype | torch.device | str) -> Self:
        """A copy on another device or in another precision. Complex entries stay complex."""
        moved = copy.copy(self)
        for name, value in vars(self).items():
            setattr(moved, name, _move(value, targets))
        entry = _move(self._empty(), targets)
        moved.dtype = torch.promote_types(entry.dtype, torch.float32)
        moved.device, moved._cache = entry.device, {}
        return moved

    @property
    def H(self) -> "Operator":
        """The adjoint, as an operator."""
        return _Adjoint(self)

    def __call__(self, x: Any) -> Tensor:
        if not isinstance(x, Tensor):
            x = as_tensor(x, "x")
            x = _move(x if x.is_complex() else x.double(), (self.dtype, self.device))
        if self.dtype.is_complex:
            return self.forward(x.to(self.dtype))
        if x.is_complex():
            return torch.complex(self.forward(x.real), self.forward(x.imag))
        return self.forward(x)

    def __matmul__(self, inner: Any) -> "Operator":
        from torchamp.operators._algebra import Composition  # which builds on this class

        return Composition(self, inner)

    def __rmatmul__(self, outer: Any) -> "Operator":
        from torchamp.operators._algebra import Composition

        return Composition(outer, self)

    def __repr__(self) -> str:
        return f"{type(self).__name__}(shape={self.shape}, dtype={self.dtype})"

    @property
    def _resolution(self) -> float:
        """The relative rounding error of a product."""
        own = torch.finfo(real_dtype(self.dtype)).eps
        return max([own] + [part._resolution for part in self._parts()])

    def _parts(self) -> list["Operator"]:
        """The operators that this one is built from."""
        return [value for value in self.__dict__.values() if isinstance(value, Operator)]

    def _check_adjoint(self) -> None:
        """Raise a ValueError if products that a user wrote are not adjoint. Ours cost nothing."""
        if not readable(self._empty()):
            return
        for part in self._parts():
            part._check_adjoint()
        products = self.forward, self.adjoint
        if not all(str(getattr(f, "__module__", "")).startswith("torchamp.") for f in products):
            check_adjoint(self, type(self).__name__)

    def _empty(self) -> Tensor:
        return torch.empty(0, dtype=self.dtype, device=self.device)

    def _probes(self, count: int) -> Tensor:
        """Vectors (count, 1, ..., 1, N) that broadcast over the batch; the basis, if as short."""
        n = self.shape[-1]
        if n <= count:
            vectors = torch.eye(n, dtype=self.dtype, device=self.device)
        else:
            vectors = probes(count, n, self._empty())
        return vectors.reshape(-1, *(1 for _ in self.shape[:-2]), n)

    def _probe_gain(self, count: int) -> float:
        return self.shape[-1] ** 0.5 if self.shape[-1] <= count else 1.0

    def _can_decompose(self) -> bool:
        """Whether `svd` is within reach."""
        has_own = type(self).svd is not Operator.svd
        return has_own or self._can_form() or self._gain() is not None

    def _can_form(self) -> bool:
        """Whether `_dense` is within reach."""
        return self.shape[-2] * self.shape[-1] <= _LARGEST_DENSE

    def _dense(self) -> Tensor:
        """The entries (..., M, N)."""
        m, n = self.shape[-2:]
        if not self._can_form():
            raise ValueError(
                f"GVAMP needs an SVD, and this {m} × {n} operator is too large to form as a "
                f'matrix. Use algorithm="gamp", or give the operator an `svd` method.'
            )
        if m < n:
            return self.H._dense().mH.resolve_conj()
        return self(self._probes(n)).movedim(0, -1)

    def _decompose(self) -> SVD:
        from torchamp.operators._matrix import Matrix  # which builds on this class

        return Matrix(self._dense())._decompose()

    def _gain(self) -> Tensor | None:
        """The factor (..., 1) up to which the shorter side is orthonormal; None if it is not."""
        tall = self._tall()
        x = tall._probes(2)
        if not readable(x) or (z := tall(x)).requires_grad:
            return None
        gain = (norm(z.movedim(0, -2)) / norm(x.movedim(0, -2)))[..., None]
        error = torch.linalg.vector_norm(tall.H(z / gain) / gain - x, dim=-1)
        allowed = self._resolution**0.5 * torch.linalg.vector_norm(x, dim=-1)
        return gain if (error <= allowed).all() else None

    def _tall(self) -> "Operator":
        return self if self.shape[-2] >= self.shape[-1] else self.H

    def _isometry(self) -> SVD | None:
        """The SVD that A itself provides if its shorter side is orthonormal up to a factor."""
        if (value := self._gain()) is None:
            return None
        tall = self._tall()
        k = tall.shape[-1]
        sides = Scaled(tall, 1 / value), Identity((k, k), real_dtype(self.dtype), self.device)
        U, V = sides if tall is self else sides[::-1]
        return SVD(U, value.expand(*value.shape[:-1], k), V)

    def _cached(self, name: str, compute: Callable[[], Any]) -> Any:
        """`compute()`, remembered beside a product, which betrays any later change in place."""
        if not readable(self._empty()) or (image := self(self._probes(1))).requires_grad:
            return compute()
        known = self._cache.get(name)
        if known is None or not torch.equal(known[0], image):
            # Tensors made in inference mode could not be used later with autograd.
            with torch.inference_mode(False), torch.no_grad():
                known = self._cache[name] = image, compute()
        return known[1]


class Orthonormal(Operator):
    """An operator whose rows or columns, whichever are fewer, are orthonormal by construction."""

    def norm(self) -> Tensor:
        return self._gain()[0] * min(self.shape) ** 0.5

    def _gain(self) -> Tensor:
        return torch.ones(1, dtype=real_dtype(self.dtype), device=self.device)


class Identity(Orthonormal):
    """The square operator that changes nothing."""

    def forward(self, x: Tensor) -> Tensor:
        return x

    def adjoint(self, z: Tensor) -> Tensor:
        return z

    def __call__(self, x: Tensor) -> Tensor:
        return x


class Scaled(Operator):
    """An operator times a real factor (..., 1), without a copy of its entries."""

    def __init__(self, inner: Operator, factor: Tensor) -> None:
        super().__init__(inner.shape, inner.dtype, inner.device)
        self.inner, self.factor = inner, factor

    def forward(self, x: Tensor) -> Tensor:
        return self.inner.forward(x * self.factor)

    def adjoint(self, z: Tensor) -> Tensor:
        return self.inner.adjoint(z) * self.factor

    def norm(self) -> Tensor:
        return self.inner.norm() * self.factor[..., 0].abs()

    def squared(self) -> Operator | None:
        return self.inner.squared()

    def svd(self) -> SVD:
        U, values, V = self.inner.svd()
        return SVD(U, values * self.factor, V)

    def _can_decompose(self) -> bool:
        return self.inner._can_decompose()

    def _can_form(self) -> bool:
        return self.inner._can_form()


class _Adjoint(Operator):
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

    def _can_decompose(self) -> bool:
        return self.inner._can_decompose()

    def _gain(self) -> Tensor | None:
        return self.inner._gain()

    def _decompose(self) -> SVD:
        U, values, V = self.inner.svd()
        return SVD(V, values, U)


def _move(value: Any, targets: tuple[torch.dtype | torch.device | str, ...]) -> Any:
    """`value` with its tensors and operators moved. A dtype sets the precision, not the kind."""

    def move(tensor: Tensor) -> Tensor:
        for target in targets:
            if not isinstance(target, torch.dtype):
                tensor = tensor.to(target)
            elif tensor.is_complex():
                tensor = tensor.to(torch.promote_types(real_dtype(target), torch.complex64))
            elif tensor.is_floating_point():
                tensor = tensor.to(real_dtype(target))
        return tensor

    return value.to(*targets) if isinstance(value, Operator) else map_tensors(move, value)
