"""The user's arguments after their checks, and any part of their signals or rows."""

from typing import NamedTuple, Self

import torch
from torch import Tensor

from torchamp._numerics.complex import interleave
from torchamp._numerics.trees import map_tensors, select, select_own
from torchamp._posing.covariates import check_independent
from torchamp.channels._base import Channel, Observed
from torchamp.operators import Operator
from torchamp.operators._inspection import matrices_of


class Earlier(NamedTuple):
    """An earlier x (..., N), its mean variance (..., 1), and its noise's deviation (..., 1)."""

    x: Tensor
    var: Tensor
    noise_std: Tensor


class Given(NamedTuple):
    """A problem in the user's terms. `y` has all the batch axes, and A's precision and device.

    Attributes:
        size: The Frobenius norm (..., 1) of A.
        precision: The weight (..., M) of each row, which is 0 for a gap. None if all are equal.
        sigma: The deviation (..., 1) of a row of precision 1, up to a factor. None if there are
            only gaps.
        covariates: Their columns (M, K), or (..., M, K).
        stacked: Whether x is real though y is complex, so that I and Q are separate rows.
        check: Whether values may be read back from the device to be checked.
        pool: Whether the signals share their prior and their noise level.
        snapshots: How many signals' measurements are concatenated in each row of y.
        earlier: A solution to start from.
        rows: The indices of the rows that are kept. `y` alone still has all, since a channel may
            hold a threshold for each.
        places: The indices (...) of these signals in the user's flat batch.
        whole: The user's y, if these are only some of its signals.
    """

    y: Tensor
    A: Operator
    size: Tensor
    precision: Tensor | None
    sigma: Tensor | None
    covariates: Tensor | None
    stacked: bool
    check: bool
    pool: bool
    snapshots: int = 1
    earlier: Earlier | None = None
    rows: Tensor | None = None
    places: Tensor | None = None
    whole: Tensor | None = None

    def checked(self, channel: Channel, live: Tensor | None = None) -> Self:
        """The problem, once y is known to suit the channel. Rows that are not `live` become gaps,
        and each gap holds a copy of a value that was measured."""
        y, precision = self.y, self.precision
        if live is not None:
            precision = (
                live.expand(y.shape).to(self.size) if precision is None else precision * live
            )
        y = y if precision is None else filled(y, precision > 0, 0)
        if self.check:
            _check_finite(y)
            channel.check(y.unflatten(-1, (self.snapshots, -1)) if self.snapshots > 1 else y)
            if self.covariates is not None:
                check_independent(self.covariates, precision, channel.finds_offset)
        return self._replace(y=y, precision=precision)

    def on_rows(self, kept: Tensor, A: Operator) -> Self:
        """The problem with only the rows at the indices `kept`, which this A has."""
        precision = None if self.precision is None else self.precision[..., kept]
        covariates = None if self.covariates is None else self.covariates[..., kept, :]
        return self._replace(
            A=A, size=A.norm()[..., None], precision=precision, covariates=covariates, rows=kept
        )

    def select(self, mask: Tensor) -> Self:
        """The problem of the signals in `mask` (...), as a flat batch."""
        names = "y", "precision", "sigma", "earlier", "places"
        own = select(tuple(getattr(self, name) for name in names), mask)
        return self._replace(
            **dict(zip(names, own, strict=True)),
            A=matrices_of(self.A, mask),
            size=select_own(self.size, mask, 1),
            covariates=map_tensors(lambda columns: select_own(columns, mask, 2), self.covariates),
            whole=self.y if self.whole is None else self.whole,
        )

    def observe(self, channel: Channel, unit: Tensor) -> Observed:
        """y in multiples of `unit` (..., 1), in the form that the channel uses. I and Q take
        turns."""
        # The gradient of a code depends on its place in the batch.
        is_alike = channel.treats_signals_alike and not self.y.requires_grad
        y, places = self.y, None if is_alike else self.places
        if is_part := self.whole is not None and places is not None:
            y, units = self.whole, unit.new_ones(self.whole.shape[:-1].numel(), 1)
            unit = units.index_copy(0, places, unit).view(*y.shape[:-1], 1)
        shape = y.shape
        if self.snapshots > 1:
            y, unit = y.unflatten(-1, (self.snapshots, -1)), unit[..., None]
        observed = tuple(part.expand_as(y).reshape(shape) for part in channel.observe(y, unit))
        if is_part:
            observed = tuple(part.reshape(-1, shape[-1])[places] for part in observed)
        if self.rows is not None:
            observed = tuple(part[..., self.rows] for part in observed)
        return (
            tuple(interleave(part.to(y.dtype)) for part in observed) if y.is_complex() else observed
        )


def filled(values: Tensor, taken: Tensor, default: float) -> Tensor:
    """`values` (..., M) with a copy of the last one that was taken in each gap."""
    places = torch.arange(values.shape[-1], device=values.device) * taken
    first = taken.int().argmax(-1, keepdim=True)
    values = values.gather(-1, places.cummax(-1).values.maximum(first).expand(values.shape))
    return values.where(taken.any(-1, keepdim=True), default)


def _check_finite(y: Tensor) -> None:
    # The sum is far quicker, and is finite only if all values are.
    if not y.sum().isfinite() and not (finite := y.isfinite()).all():
        raise ValueError(
            f"y holds NaN or infinity, first at index {tuple((~finite).nonzero()[0].tolist())}. "
            f"If those were not measured, pass a mask that is False there."
        )
