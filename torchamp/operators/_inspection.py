"""Functions that inspect any operator: its rounding error, its entries and its adjoint."""

import copy
from typing import Any

import torch
from torch import Tensor
from torch.utils._python_dispatch import TorchDispatchMode
from torch.utils._pytree import tree_leaves, tree_map

from torchamp._numerics.complex import real_dtype
from torchamp._numerics.products import reduced_precision
from torchamp._numerics.tensors import TINY, has_values, norm
from torchamp._numerics.trees import select_own
from torchamp.operators._base import KEPT, Operator, empty, probe_vectors
from torchamp.operators._checks import check_adjoint
from torchamp.operators._functions import Functions
from torchamp.operators._matrix import Matrix, MatrixWithSums
from torchamp.operators._memory import kept
from torchamp.operators._sharded import Sharded
from torchamp.operators._simple import Scaled

_LARGEST_DENSE = 2**26  # entries of the largest matrix that is formed from an operator
_MOST_WORK = 2**30  # M·N·min(M, N) up to which each signal can have a factorisation of its own


def resolution(A: Operator) -> float:
    """The relative rounding error of a product: the largest machine epsilon of any part of A."""
    if type(A) is Scaled:
        return resolution(A.inner)
    dtypes = [A.dtype, A.native_dtype] if isinstance(A, Functions) else [A.dtype]
    if isinstance(A, Matrix) and A.entries.dtype == torch.bfloat16:
        dtypes = [torch.bfloat16]
    own = [torch.finfo(real_dtype(dtype)).eps for dtype in dtypes]
    if real_dtype(A.dtype) == torch.float32:
        own.append(reduced_precision(A.device))
        if (rounding := reduced_precision(A.device, "conv")) > max(own) and _convolves(A):
            own.append(rounding)
    return max(own + [resolution(part) for part in _parts(A)])


def _convolves(A: Operator) -> bool:
    """Whether a user's product calls one of torch's convolutions. Built-in ones never do."""
    if not isinstance(A, Functions) and _is_built_in(A):
        return False
    with torch.no_grad(), _Convolutions() as watch:
        A(probe_vectors(A, 1))
    return watch.has_seen


class _Convolutions(TorchDispatchMode):
    has_seen = False

    def __torch_dispatch__(self, func: Any, types: Any, args: Any = (), kwargs: Any = None) -> Any:
        self.has_seen |= func._opname.startswith("conv")
        return func(*args, **(kwargs or {}))


def _is_built_in(A: Operator) -> bool:
    products = A.forward, A.adjoint
    return all(str(getattr(f, "__module__", "")).startswith("torchamp.") for f in products)


def recast(A: Operator) -> Operator:
    """A with its float16 or integer matrices converted once, instead of in every product."""
    if torch.compiler.is_compiling():  # the compiler merges the repeated conversions itself
        return A
    changes: dict[str, Tensor | Operator] = {}
    if isinstance(A, Matrix) and A.entries.dtype not in (A.dtype, torch.bfloat16):
        changes["entries"] = A.entries.to(A.dtype)
    for name, part in vars(A).items():
        if isinstance(part, Operator) and (new := recast(part)) is not part:
            changes[name] = new
    if not changes:
        return A
    kept(A)  # creates the cache, so that the copy shares it
    vars(twin := copy.copy(A)).update(changes)
    return twin


def detached(A: Operator) -> Operator:
    """A copy of A whose own tensors need no gradient. Those in modules or closures still do."""
    if type(A) is Matrix:  # which a compiler can follow
        return Matrix(A.entries.detach())

    def cut(leaf: Any) -> Any:
        if isinstance(leaf, Operator):
            return detached(leaf)
        return leaf.detach() if isinstance(leaf, Tensor) else leaf

    vars(twin := copy.copy(A)).update(tree_map(cut, vars(A) | {KEPT: {}}))
    return twin


def check_products(A: Operator) -> None:
    """Raise a ValueError if a user's operator fails the adjoint test. Built-in ones are skipped."""
    if not has_values(empty(A)):
        return
    for part in _parts(A):
        check_products(part)
    if not _is_built_in(A):
        check_adjoint(A, type(A).__name__, resolution(A))


def can_form(A: Operator) -> bool:
    """Whether `dense` can form A as a matrix, which it cannot if A is too large or is sharded."""
    if isinstance(A, Scaled):
        return can_form(A.inner)
    if sharded_part(A):  # so that no rank ever holds all of it
        return False
    return isinstance(A, Matrix) or A.shape[-2] * A.shape[-1] <= _LARGEST_DENSE


def can_factorise(A: Operator) -> bool:
    """Whether a factorisation costs less than conjugate gradients would."""
    m, n = A.shape[-2:]
    return can_form(A) and m * n * min(m, n) <= _MOST_WORK


def is_held(A: Operator) -> bool:
    """Whether A is a matrix, or is so small that a change to it is best made to its entries."""
    return isinstance(A, Matrix) or can_factorise(A)


def dense(A: Operator) -> Tensor:
    """A as a dense matrix (..., M, N)."""
    if isinstance(A, Matrix):
        return A.entries.to(A.dtype)
    if isinstance(A, Scaled) and isinstance(A.inner, Matrix):
        return dense(A.inner) * A.factor[..., None]
    m, n = A.shape[-2:]
    if not can_form(A):
        raise ValueError(
            f"GVAMP needs an SVD, and this {m} × {n} operator is too large to form as a "
            f'matrix, or is sharded. Use algorithm="gamp", or give the operator an `svd` method.'
        )
    if m < n:
        return dense(A.H).mH.resolve_conj()
    return A(probe_vectors(A, n)).movedim(0, -1)


def dense_without_underflow(A: Operator) -> Tensor:
    """A scaled A as a dense matrix for factorising. The products of a blur's tails would be
    subnormal numbers, on which processors are slow, so a negligible constant is added."""
    return dense(A) + TINY


def matrices_of(A: Operator, mask: Tensor) -> Any:
    """The matrices of the signals in `mask` (...), as a flat batch. A shared one is not copied."""
    if len(A.shape) == 2:
        return A
    if isinstance(A, Scaled):
        return Scaled(matrices_of(A.inner, mask), select_own(A.factor, mask, 1))
    return Matrix(select_own(dense(A), mask, 2))


def measured_gain(A: Operator) -> tuple[Tensor, Tensor]:
    """Test on two random vectors whether A has orthonormal rows or columns, up to a factor.

    Returns the factor (..., 1) and a bool tensor. An operator that requires a gradient never
    passes, because training may destroy its orthonormality.
    """
    A = tall(A)
    z = A(x := probe_vectors(A, 2))
    factor = (norm(z.movedim(0, -2)) / norm(x.movedim(0, -2)))[..., None].detach()
    error = torch.linalg.vector_norm(A.H(z / factor) / factor - x, dim=-1)
    allowed = resolution(A) ** 0.5 * torch.linalg.vector_norm(x, dim=-1)
    return factor, (error <= allowed).all() & (not z.requires_grad)


def tall(A: Operator) -> Operator:
    """A or its adjoint, whichever has no more columns than rows."""
    return A if A.shape[-2] >= A.shape[-1] else A.H


def columns(A: Operator, places: Tensor) -> Tensor:
    """The columns (..., M) at the indices `places` (..., 1), whose batch broadcasts with A's."""
    if isinstance(A, Scaled):
        return columns(A.inner, places) * A.factor
    if isinstance(A, Matrix) and A.entries.ndim == 2:
        return A.entries.T[places[..., 0]].to(A.dtype)
    return A((places == torch.arange(A.shape[-1], device=A.device)).to(A.dtype))


def sharded_part(A: Operator) -> Sharded | None:
    """The part of A (or A itself) whose rows are spread over several ranks, if there is one."""
    return A if isinstance(A, Sharded) else next(filter(None, map(sharded_part, _parts(A))), None)


def _parts(A: Operator) -> list[Operator]:
    """The operators that A is built from."""
    if type(A) in (Matrix, MatrixWithSums):
        return []
    held = [value for name, value in A.__dict__.items() if name != KEPT]
    return [leaf for leaf in tree_leaves(held) if isinstance(leaf, Operator)]
