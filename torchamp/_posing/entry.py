"""Check the user's measurements, matrix and mask. Values are read back from the device only if
`check` is set."""

from typing import Any, NamedTuple

import torch
from torch import Tensor

from torchamp._numerics.complex import real_dtype
from torchamp._numerics.inputs import as_tensor, broadcast, is_dtensor
from torchamp._numerics.tensors import has_values
from torchamp.channels._base import Channel, Observed
from torchamp.operators import Operator
from torchamp.operators._inspection import check_products, recast, sharded_part
from torchamp.operators._matrix import MatrixWithSums

_USELESS_SIGMA = 1e6  # times the median deviation, from which a measurement counts as not taken


class Given(NamedTuple):
    """The user's arguments after their checks. `y` has all the batch axes, and A's precision and
    device.

    Attributes:
        size: The Frobenius norm (..., 1) of A.
        taken: Whether each measurement was taken, or None if all were.
        stacked: Whether x is real though y is complex, so that I and Q are separate rows.
        check: Whether values may be read back from the device to be checked.
        sigma: The deviation (..., M) of each measurement's noise up to a factor, if they differ.
        pool: Whether the signals share their prior and their noise level.
        snapshots: How many signals' measurements are concatenated in each row of y.
    """

    y: Tensor
    A: Operator
    size: Tensor
    taken: Tensor | None
    stacked: bool
    check: bool
    sigma: Tensor | None = None
    pool: bool = False
    snapshots: int = 1

    def unit(self, size: Tensor, A: Operator) -> Tensor:
        """‖A‖/√M for this A or some of its rows, given its norm. If I and Q are separate rows, M
        counts both."""
        return size / (A.shape[-2] * (1 + self.stacked)) ** 0.5

    def observe(self, channel: Channel, unit: Tensor) -> Observed:
        """y in the form (..., M) that the channel uses. A missing value is replaced by one that
        was measured, so that it passes the checks."""
        y = self.y if self.taken is None else _filled(self.y, self.taken, 0)
        if self.snapshots > 1:
            y, unit = y.unflatten(-1, (self.snapshots, -1)), unit[..., None]
        if self.check:
            _check_values(y)
            channel.check(y)
        return tuple(part.expand_as(y).reshape_as(self.y) for part in channel.observe(y, unit))


def accept(
    y: Any, A: Operator, mask: Any, real: bool, check: bool, sigma: Any = None, pool: bool = False
) -> Given:
    A = MatrixWithSums.of(recast(A))
    y = _conform(y.full_tensor() if is_dtensor(y) else as_tensor(y, "y"), A)
    check, size = check and has_values(y), A.norm()[..., None]
    if check:
        _check_matrix(A, size)
        if sharded := sharded_part(A):
            sharded.check_shared(y)
    if real and y.is_complex() and not A.dtype.is_complex:
        raise ValueError("A and x are real, so Q holds only noise. Pass y.real.")
    taken = None if mask is None else _as_mask(mask, y, check)
    if sigma is not None:
        sigma = _as_sigma(sigma, y, taken, check)
        usable = sigma < _USELESS_SIGMA * sigma.sort().values[..., y.shape[-1] // 2, None]
        if not (check and usable.all()):
            taken = usable if taken is None else taken & usable
            sigma = _filled(sigma, taken, 1)
    pool = bool(pool) and y.shape[:-1].numel() > 1
    return Given(y, A, size, taken, bool(real) and y.is_complex(), check, sigma, pool)


def _filled(values: Tensor, taken: Tensor, default: float) -> Tensor:
    """`values` (..., M) with a copy of the last one that was taken in each gap."""
    places = torch.arange(values.shape[-1], device=values.device) * taken
    first = taken.int().argmax(-1, keepdim=True)
    values = values.gather(-1, places.cummax(-1).values.maximum(first).expand(values.shape))
    return values.where(taken.any(-1, keepdim=True), default)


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
    return sigma if taken is None else _filled(sigma, taken, 1)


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
    if isinstance(
        A, MatrixWithSums
    ):  # whose norm is known to be in range, and whose products are ours
        return
    if not size.isfinite().all():
        raise ValueError("A holds NaN or infinity. Remove or replace those entries.")
    if not (size > 0).all():
        raise ValueError("A is all zeros, so y says nothing about x. Check how A was made.")
    check_products(A)


def _check_values(y: Tensor) -> None:
    # The sum is far quicker, and is finite only if all values are.
    if not y.sum().isfinite() and not (finite := y.isfinite()).all():
        raise ValueError(
            f"y holds NaN or infinity, first at index {tuple((~finite).nonzero()[0].tolist())}. "
            f"If those were not measured, pass a mask that is False there."
        )
