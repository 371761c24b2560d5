"""Check the user's measurements, matrix and options. Values are read back from the device only
if `check` is set."""

from typing import Any

import numpy as np
import torch
from torch import Tensor

from torchamp._kernels.library import expect_forks
from torchamp._numerics.complex import real_dtype
from torchamp._numerics.host import on_host
from torchamp._numerics.inputs import as_tensor, broadcast, is_dtensor
from torchamp._numerics.tensors import has_values
from torchamp._posing.covariates import as_covariates
from torchamp._posing.given import Given, filled
from torchamp.operators import Operator
from torchamp.operators._inspection import check_products, recast, sharded_part
from torchamp.operators._matrix import MatrixWithSums

_USELESS_SIGMA = 1e6  # times the median deviation, from which a measurement counts as not taken


def accept(
    y: Any,
    A: Operator,
    *,
    check: bool = True,
    mask: Any = None,
    real: bool = False,
    sigma: Any = None,
    pool: bool = False,
    covariates: Any = None,
    inspects: bool = False,
) -> Given:
    """The checked arguments. A caller that `inspects` A will survey it, and so needs its sums."""
    if not torch.compiler.is_compiling():
        expect_forks()
    A = MatrixWithSums.of(recast(A), inspects)
    y = _conform(y.full_tensor() if is_dtensor(y) else as_tensor(y, "y"), A)
    check, size = check and has_values(y), A.norm()[..., None]
    if check:
        _check_matrix(A, size)
        if sharded := sharded_part(A):
            sharded.check_shared(y)
    if real and y.is_complex() and not A.dtype.is_complex:
        raise ValueError("A and x are real, so Q holds only noise. Pass y.real.")
    taken = None if mask is None else _as_mask(mask, y, check)
    precision = None if taken is None else taken.expand(y.shape).to(size)
    if sigma is not None:
        each = _as_sigma(sigma, y, taken, check)
        sigma = each.detach().sort().values[..., y.shape[-1] // 2, None]
        graded = (sigma / each).clamp(max=_USELESS_SIGMA).square() * (each < _USELESS_SIGMA * sigma)
        precision = graded if precision is None else graded * precision
    covariates = None if covariates is None else as_covariates(covariates, y, check)
    stacked, pool = bool(real) and y.is_complex(), bool(pool) and y.shape[:-1].numel() > 1
    return Given(y, A, size, precision, sigma, covariates, stacked, check, pool)


def _as_sigma(given: Any, y: Tensor, taken: Tensor | None, check: bool) -> Tensor:
    sigma = as_tensor(given, "sigma")
    if sigma.is_complex() or sigma.dtype == torch.bool:
        raise TypeError(
            f"sigma holds the noise's standard deviations, so it must be real, not {sigma.dtype}. "
            f"For complex y, give one deviation for I and Q together."
        )
    if broadcast(sigma.shape, y.shape) != tuple(y.shape):
        raise ValueError(
            f"sigma is {tuple(sigma.shape)} and y is {tuple(y.shape)}. Give sigma y's shape, or "
            f"one value for each of its measurements."
        )
    sigma = sigma.to(y.device, real_dtype(y.dtype)).expand(y.shape)
    valid = (sigma > 0) & sigma.isfinite()
    if check and not (valid := valid if taken is None else valid | ~taken).all():
        place = tuple((~valid).nonzero()[0].tolist())
        raise ValueError(
            f"sigma must be positive and finite, but it is {sigma[place]:g} at index {place}. To "
            f"leave a measurement out, pass a mask that is False there. For counts, which may be "
            f"zero, use sigma=(y + 1) ** 0.5."
        )
    return sigma if taken is None else filled(sigma, taken, 1)


def _as_mask(mask: Any, y: Tensor, check: bool) -> Tensor:
    taken = as_tensor(mask, "mask").to(y.device)
    if taken.dtype != torch.bool:
        raise TypeError(
            f"mask must be bool, and True where y was measured, but it is {taken.dtype}. For zeros "
            f"and ones, pass mask > 0; for indices, make a mask that is True at those."
        )
    if taken.shape[-1:] != y.shape[-1:] or broadcast(taken.shape, y.shape) != tuple(y.shape):
        raise ValueError(
            f"mask is {tuple(taken.shape)} and y is {tuple(y.shape)}. Give the mask y's shape, or "
            f"one value for each of its measurements."
        )
    if check and not (some := taken.any(-1)).all():
        raise ValueError(
            f"mask leaves no measurement of signal {tuple((~some).nonzero()[0].tolist())}. Drop "
            f"that signal. The mask is True where y was measured."
        )
    return taken


def _conform(y: Tensor, A: Operator) -> Tensor:
    """`y` on A's device, in A's precision, and with the batch axes of both."""
    *batch, m, n = A.shape
    if m == 0 or n == 0:
        raise ValueError(f"A has shape {A.shape}: it needs at least one row and one column.")
    if y.ndim == 0 or y.shape[-1] != m:
        if y.ndim == 2 and y.shape[0] == m:
            remedy = "Signals go in the rows of y, so pass y.T."
        elif y.ndim and y.shape[-1] == n:
            remedy = "A looks transposed, so pass A.T (or A.mT for a batch)."
        else:
            remedy = "Give y one measurement for each row of A."
        raise ValueError(
            f"y must be (..., M) and A (..., M, N), but y is {tuple(y.shape)} and A is "
            f"{A.shape}. {remedy}"
        )
    if (signals := broadcast(batch, y.shape[:-1])) is None:
        raise ValueError(
            f"The batch axes of y {tuple(y.shape[:-1])} and of A {tuple(batch)} do not broadcast. "
            f"Pass one matrix, or one for each signal."
        )
    if A.dtype.is_complex and not y.is_complex():
        raise ValueError(
            "A is complex but y is real. Pass I + 1j*Q as y; if only the real part of A·x was "
            "measured and x is real, pass A.real."
        )
    dtype = real_dtype(A.dtype)
    y = y.to(A.device, torch.promote_types(dtype, torch.complex64) if y.is_complex() else dtype)
    return y.expand(*signals, m)


def _check_matrix(A: Operator, size: Tensor) -> None:
    if isinstance(A, MatrixWithSums):  # whose norm is in range, and whose products are ours
        return
    (sizes,) = on_host(size)
    if not np.isfinite(sizes).all():
        raise ValueError("A holds NaN or infinity. Remove or replace those entries.")
    if not (sizes > 0).all():
        raise ValueError("A is all zeros, so y says nothing about x. Check how A was made.")
    check_products(A)
