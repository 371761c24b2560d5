"""Covariates: columns beside A whose coefficients have no prior.

Message passing would hardly move between x and such a coefficient if both could explain the same
part of y. So the covariates are projected out of A. With an orthonormal basis Q of them,

    A·x + C·b = (A − Q·G)·x + Q·t,   where G = Qᴴ·A and b = R⁻¹·(t − G·x) for C = Q·R.

The layers estimate x and t, and the variance of x then allows for the unknown b.
"""

from typing import Any, NamedTuple, Self

import torch
from torch import Tensor

from torchamp._numerics.complex import abs2, interleave
from torchamp._numerics.inputs import as_tensor, broadcast
from torchamp._numerics.products import multiply
from torchamp._numerics.tensors import linalg, storable, widest_dtype, working_dtype
from torchamp.operators import Operator

_REPEATED = 0.75  # a share of a column's norm below this power of its precision is rounding
_STRONG = 3.0  # the power that A has along a column, over that along a random direction


class Covariates(NamedTuple):
    """The columns C in the solver's terms.

    Attributes:
        basis: Q (..., M, K), whose columns are orthogonal and have a mean square of 1.
        inverse: R⁻¹ (..., K, K).
        transfer: G (..., K, N) for the scaled A. It is zero where nothing was projected out.
        offsets: How many of the first columns are those of an offset.
    """

    basis: Tensor
    inverse: Tensor
    transfer: Tensor
    offsets: int

    @classmethod
    def of(cls, columns: Tensor, weights: Tensor | None, A: Operator, offsets: int) -> Self:
        """The basis in which each row counts by its weight (..., M), with nothing projected yet."""
        inverse = _orthonormalising(columns, weights)[0]
        dtype = torch.promote_types(A.dtype, torch.complex64) if columns.is_complex() else A.dtype
        basis, inverse = (columns.to(inverse) @ inverse).to(dtype), inverse.to(dtype)
        return cls(basis, inverse, basis.new_zeros(columns.shape[-1], A.shape[-1]), offsets)

    def coefficients(self, found: Tensor | None, x: Tensor) -> Tensor:
        """b (..., K), from the layers' coefficients t, which lack any that the channel holds."""
        totals = -multiply(x, self.transfer.to(x.dtype))
        if found is not None:
            totals = totals + torch.nn.functional.pad(
                found, (totals.shape[-1] - found.shape[-1], 0)
            )
        return multiply(totals, self.inverse.to(x.dtype))

    def variances(self, x_var: Tensor, noise_var: Tensor) -> Tensor:
        """The variances (..., K) of b, from those of x and that of the noise (..., 1)."""
        by_noise = abs2(self.inverse).sum(-1) * noise_var / self.basis.shape[-2]
        return multiply(x_var, abs2(self.inverse @ self.transfer)) + by_noise

    def span(self, column: Tensor) -> Tensor:
        """Whether (...) these columns can give `column` (..., M), to within a hundredth."""
        basis, even = self.basis.to(column.dtype), torch.ones_like(column.real)
        left = column - multiply(least_squares(basis, column, even, 0)[0], basis)
        return abs2(left).sum(-1) < 1e-4 * abs2(column).sum(-1)


def regression(A: Operator, basis: Tensor, weights: Tensor | None) -> tuple[Tensor, Tensor]:
    """The coefficients (..., K, N) of A's columns in the `basis`, and whether (...) they are so
    large that a small x could stand in for it. A's rows have unit norm."""
    dual = basis if weights is None else basis * (weights / weights.mean(-1, True))[..., None]
    dual = dual.reshape(*[1] * (len(A.shape) - dual.ndim), *dual.shape) / basis.shape[-2]
    transfer = A.H(dual.movedim(-1, 0)).movedim(0, -2).conj().resolve_conj()
    return transfer, (abs2(transfer).sum(-1) > _STRONG * abs2(dual).sum(-2)).any(-1)


def least_squares(
    basis: Tensor, weighted: Tensor, weights: Tensor, ridge: Tensor | float
) -> tuple[Tensor, Tensor]:
    """The coefficients (..., K) that fit targets of these `weights` (..., M), and their covariance.
    `weighted` is the targets times the weights, and `ridge` (..., 1) is added to the diagonal."""
    gram = basis.mH @ (basis * weights[..., None])
    diagonal = gram.diagonal(dim1=-2, dim2=-1).real
    floor = ridge + 4 * torch.finfo(weights.dtype).eps * diagonal
    covariance = linalg(torch.linalg.inv_ex, gram + floor.diag_embed()).inverse
    return (covariance @ (basis.mH @ weighted[..., None]))[..., 0], covariance


def in_real_parts(columns: Tensor) -> Tensor:
    """The real columns (..., 2M, 2K) that give I and Q in turn, from those of each coefficient."""
    columns = columns.to(torch.promote_types(columns.dtype, torch.complex64)).mT
    return interleave(torch.stack([columns, 1j * columns], -2).flatten(-3, -2)).mT


def joined(*parts: Tensor) -> Tensor:
    """The columns of all `parts` (..., M, K) side by side."""
    batch = torch.broadcast_shapes(*(part.shape[:-2] for part in parts))
    return torch.cat([part.expand(*batch, -1, -1) for part in parts], -1)


def as_covariates(given: Any, y: Tensor, check: bool) -> Tensor | None:
    """The user's columns, which keep their own precision until they have been made orthogonal."""
    columns = as_tensor(given, "covariates")
    columns = columns if columns.layout == torch.strided else columns.to_dense()
    columns = columns[:, None] if columns.ndim == 1 else columns
    if columns.shape[-2:-1] != y.shape[-1:]:
        is_transposed = columns.shape[-1:] == y.shape[-1:]
        raise ValueError(
            f"covariates must be (M, K) or (..., M, K) for y (..., M), but they are "
            f"{tuple(columns.shape)} and y is {tuple(y.shape)}. Give each covariate a column, with "
            f"one value for each measurement{': pass covariates.T' * is_transposed}."
        )
    if broadcast(columns.shape[:-1], y.shape) != y.shape:
        raise ValueError(
            f"covariates has the batch axes {tuple(columns.shape[:-2])}, and y has "
            f"{tuple(y.shape[:-1])}. Give one set, or expand y so that each signal has its own."
        )
    if columns.is_complex() and not y.is_complex():
        raise ValueError(
            "covariates are complex but y is real. Give their real and imaginary parts as "
            "separate columns."
        )
    is_whole = not (columns.is_floating_point() or columns.is_complex())  # such as timestamps
    dtype = torch.float64 if is_whole else working_dtype(columns.dtype)
    columns = columns.to(y.device, storable(dtype, y.device))
    if check and not columns.isfinite().all():
        raise ValueError("covariates hold NaN or infinity. Fill them in, even where y is masked.")
    return columns if columns.shape[-1] else None


def check_independent(columns: Tensor, precision: Tensor | None, has_offset: bool) -> None:
    """Raise a ValueError unless the measurements can tell the coefficients apart, and x too."""
    count, taken = columns.shape[-1], None if precision is None else (precision > 0).to(precision)
    if taken is not None and taken.numel() == 0:
        return
    rows = columns.shape[-2] if taken is None else int(taken.sum(-1).min())
    if count + has_offset >= rows:
        raise ValueError(
            f"There are {count} covariates{' and an offset' * has_offset} for {rows} measurements, "
            f"so they can explain all of y. Use fewer covariates, or more measurements."
        )
    columns = joined(torch.ones_like(columns[..., : int(has_offset)]), columns).detach()
    is_repeat = ~(
        _orthonormalising(columns, taken)[1] > torch.finfo(columns.dtype).eps ** _REPEATED
    )
    if is_repeat.any():
        raise ValueError(
            f"Covariate {int(is_repeat.nonzero()[0, -1]) - has_offset} (counting from 0) is zero, "
            f"or repeats those before it{' or the offset' * has_offset}, on the rows that were "
            f"measured. Its coefficient cannot be told from theirs, so leave it out. If it only "
            f"lies far from zero, subtract its mean."
        )


def _orthonormalising(columns: Tensor, weights: Tensor | None) -> tuple[Tensor, Tensor]:
    """R⁻¹, and the share (..., K) of each column's norm that those before it do not explain."""
    columns = columns.to(widest_dtype(columns))
    if weights is not None:
        columns = columns * (weights / weights.mean(-1, keepdim=True)).sqrt()[..., None]
    sizes = abs2(columns).mean(-2, keepdim=True).sqrt().clamp(min=torch.finfo(columns.dtype).tiny)
    R = linalg(torch.linalg.qr, columns / sizes / columns.shape[-2] ** 0.5).R
    identity = torch.eye(R.shape[-1], dtype=R.dtype, device=R.device)
    inverse = linalg(torch.linalg.solve_triangular, R, identity, upper=True) / sizes.mT
    return inverse, R.diagonal(dim1=-2, dim2=-1).abs()
