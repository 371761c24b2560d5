"""The entry: measurements and matrix, checked once and put in the solver's terms."""

from collections.abc import Callable
from typing import Any, NamedTuple

import torch
from torch import Tensor

from torchamp._numerics.complex import interleave, real_dtype
from torchamp._numerics.inputs import as_tensor, broadcast
from torchamp._numerics.tensors import full_precision, readable
from torchamp._numerics.trees import Tree, map_tensors
from torchamp.channels import OneBit
from torchamp.channels._base import Channel, Observed
from torchamp.layers._scale import starting_power
from torchamp.operators import Operator, as_operator
from torchamp.operators._inspection import check_products, resolution
from torchamp.operators._rows import live_rows, rows_of
from torchamp.operators._simple import Scaled
from torchamp.priors import BernoulliGaussianMixture, Prior

_NEAR_EDGE = 4.0  # measurements that must lie within a deviation of an edge


class Problem(NamedTuple):
    """What stays the same through the iterations. Every tensor starts with the batch axes.

    Attributes:
        A: The matrix over `unit`, in the form that the algorithm uses.
        observed: The measurements, in the form that the channel uses.
        unit: ‖A‖/√M (..., 1). In multiples of it, z has the same power as x.
        power: The signal's mean square (..., 1) as guessed beforehand.
        finest: The least relative error in x that the measurements can resolve.
        resolution: The relative rounding error of a product with A.
    """

    A: Any
    observed: Observed
    unit: Tensor
    power: Tensor
    finest: float
    resolution: float

    def floor(self, power: Tensor) -> Tensor:
        """What is added to τx for a signal of this power, so that τq never vanishes."""
        return torch.add(power, self.power, alpha=1e-10) * self.finest**2

    def map(self, function: Callable[[Tensor], Tensor], state: Tree) -> tuple[Tree, "Problem"]:
        """`state` and the problem, with `function` applied to each tensor that has batch axes."""
        state, problem = map_tensors(function, (state, self._replace(A=None)))
        return state, problem._replace(A=self.A)

    def select(self, mask: Tensor, state: Tree) -> tuple[Tree, "Problem"]:
        """`state` and the problem for the signals in `mask` (...), as a flat batch."""
        chosen = mask.reshape(-1).nonzero()[:, 0]
        return self.map(lambda t: t[None].flatten(0, mask.ndim).index_select(0, chosen), state)


class Guess(NamedTuple):
    """Where the iterations start: x (..., N), and A·x (..., M)."""

    x: Tensor
    q: Tensor


def parts(prior: Prior | None, channel: Channel | None) -> tuple[Prior, Channel]:
    """The two models, with the defaults filled in."""
    prior = BernoulliGaussianMixture() if prior is None else prior
    channel = OneBit() if channel is None else channel
    for part, kind in (prior, Prior), (channel, Channel):
        if not isinstance(part, kind):
            raise TypeError(f"Expected an instance of a {kind.__name__} class, not {part!r}.")
    return prior, channel


def pose(
    y: Any, A: Any, prior: Prior, channel: Channel, check: bool, *, prune: bool = False
) -> tuple[Guess, Problem]:
    """The starting point and the problem. Only `check` and `prune` read values back to the host.

    With `prune`, rows of zeros are left out, whatever y holds for them.
    """
    A = as_operator(A)
    with full_precision(A.device):
        y = _conform(as_tensor(y, "y"), A)
        check, size = check and readable(y), A.norm()[..., None]
        if check:
            _check_matrix(A, size)
        live = live_rows(Scaled(A, 1 / size)).reshape(-1, A.shape[-2]).any(0) if prune else None
        kept = None if live is None or live.all() else live.nonzero()[:, 0]
        if kept is not None:
            y, A = y.where(live, y[..., kept[:1]]), rows_of(A, kept)
        if check:
            _check_values(y)
            channel.check(y)
        unit = size / A.shape[-2] ** 0.5
        scaled, unit = Scaled(A, 1 / unit), unit.expand(*y.shape[:-1], 1)
        observed = tuple(part.expand_as(y) for part in channel.observe(y, unit))
        if kept is not None:
            y, observed = map_tensors(lambda part: part[..., kept], (y, observed))
        if y.is_complex():
            observed = tuple(interleave(part.to(y.dtype)) for part in observed)
        return _start(y, scaled, observed, unit, prior, channel, check)


def _start(
    y: Tensor,
    scaled: Scaled,
    observed: Observed,
    unit: Tensor,
    prior: Prior,
    channel: Channel,
    check: bool,
) -> tuple[Guess, Problem]:
    m, n = scaled.shape[-2:]
    guess, measured = Guess(y.new_zeros(*y.shape[:-1], n), torch.zeros_like(y)), None
    if channel.carries_scale:
        sums = scaled(y.new_ones(n))
        mean, measured = channel.guess(observed, unit, interleave(sums) if y.is_complex() else sums)
        guess, measured = Guess(guess.x + mean, mean * sums), measured * (1 + y.is_complex())
    power = starting_power(prior, channel, measured, unit, n)
    if check:
        _check_range(power)
    rounding = 4 * torch.finfo(unit.dtype).eps
    finest = max(min(_NEAR_EDGE / (m * (channel.levels - 1)), 0.1), rounding)
    problem = Problem(scaled, observed, unit, power, finest, max(rounding, resolution(scaled) / 2))
    return guess, problem


def without_dead_rows(guess: Guess, problem: Problem) -> tuple[Guess, Problem]:
    """A posed problem with one matrix, less its rows of zeros."""
    if (live := live_rows(problem.A)).all():
        return guess, problem
    kept = live.nonzero()[:, 0]
    parts = live.repeat_interleave(2) if guess.q.is_complex() else live
    A = Scaled(rows_of(problem.A.inner, kept), problem.A.factor)
    observed = tuple(part[..., parts] for part in problem.observed)
    return guess._replace(q=guess.q[..., kept]), problem._replace(A=A, observed=observed)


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
    if not size.isfinite().all():
        raise ValueError("A holds NaN or infinity. Remove or replace those entries.")
    if not (size > 0).all():
        raise ValueError("A is all zeros, so y says nothing about x. Check how A was made.")
    check_products(A)


def _check_values(y: Tensor) -> None:
    if not (finite := y.isfinite()).all():
        raise ValueError(
            f"y holds NaN or infinity, first at index {tuple((~finite).nonzero()[0].tolist())}. "
            f"Drop those measurements, and their rows of A."
        )


def _check_range(power: Tensor) -> None:
    largest = torch.finfo(power.dtype).max ** 0.65
    if not ((power < largest) & (power > 1 / largest)).all():
        raise ValueError(
            f"In these units the variance of x is beyond the range of {power.dtype}. Rescale A "
            f"so that x is nearer to 1, or use float64."
        )
