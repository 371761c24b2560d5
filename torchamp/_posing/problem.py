"""The measurements and the matrix in the solver's terms."""

from collections.abc import Callable
from typing import Any, NamedTuple

import torch
from torch import Tensor

from torchamp._numerics.complex import interleave
from torchamp._numerics.trees import Tree, map_tensors
from torchamp._posing.entry import Given
from torchamp._posing.scale import starting_power
from torchamp.channels import OneBit
from torchamp.channels._base import Channel, Estimates, Observed
from torchamp.operators import Operator
from torchamp.operators._inspection import resolution
from torchamp.operators._rows import real_parts, without_padding
from torchamp.operators._simple import Scaled
from torchamp.priors import BernoulliGaussianMixture, Prior

_NEAR_EDGE = 4.0  # measurements that must lie within a deviation of an edge


class Problem(NamedTuple):
    """What stays the same through the iterations. Every tensor starts with the batch axes.

    Attributes:
        A: The matrix over `unit`, as a `Scaled`. `Layer.init` puts it in the form that the
            method uses: GAMP's `Products`, GVAMP's `Factors` or EP's `System`.
        observed: The measurements, in the form that the channel uses.
        unit: ‖A‖/√M (..., 1). In multiples of it, z has the same power as x.
        power: The signal's mean square (..., 1) as guessed beforehand.
        finest: The least relative error in x that the measurements can resolve.
        resolution: The relative rounding error of a product with A.
        stacked: Whether the rows are the I and Q of complex measurements of a real signal.
        taken: 1 for each measurement (..., M) that was taken and 0 for a gap, if there are gaps.
    """

    A: Any
    observed: Observed
    unit: Tensor
    power: Tensor
    finest: float
    resolution: float
    stacked: bool = False
    taken: Tensor | None = None

    def start(self, channel: Channel, q: Tensor) -> Estimates:
        """The channel's starting estimates. A stacked row has half of the noise that was given."""
        dtype = torch.promote_types(q.dtype, torch.complex64) if self.stacked else q.dtype
        estimates = channel.start(self.power, self.unit, dtype)
        if self.stacked and channel.noise_var is not None:
            return estimates._replace(noise_var=estimates.noise_var / 2)
        return estimates

    def report(self, channel: Channel, estimates: Estimates) -> Estimates:
        """The channel's estimates in the caller's terms."""
        if self.stacked:
            estimates = estimates._replace(noise_var=estimates.noise_var * 2)
        return channel.rescale(estimates, self.unit)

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
        if mask.ndim == 1:
            return self.map(lambda t: t.index_select(0, chosen), state)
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


def pose(given: Given, prior: Prior, channel: Channel) -> tuple[Guess, Problem]:
    """The starting point and the problem. Gaps stay in it, without weight."""
    if (unpadded := without_padding(given.A)) is None:
        unit = given.unit(given.size, given.A)
        observed, taken = given.observe(channel, unit.expand(*given.y.shape[:-1], 1)), given.taken
        guess, problem = assemble(given, observed, unit, prior, channel)
    else:
        live, kept, rows = unpadded
        taken = None if given.taken is None else given.taken[..., kept]
        given = given._replace(taken=live if given.taken is None else live & given.taken)
        guess, problem = pose_rows(given, kept, rows, prior, channel)
    if taken is None:
        return guess, problem
    taken = taken.expand(*given.y.shape[:-1], -1).repeat_interleave(1 + given.stacked, -1)
    return guess, problem._replace(taken=taken.to(problem.unit))


def pose_rows(
    given: Given, kept: Tensor, rows: Operator, prior: Prior, channel: Channel
) -> tuple[Guess, Problem]:
    """`pose` for only the measurements at the places `kept`, which have these `rows` of A."""
    unit = given.unit(rows.norm()[..., None], rows)
    whole = given.y, given.observe(channel, unit.expand(*given.y.shape[:-1], 1))
    y, observed = map_tensors(lambda part: part[..., kept], whole)
    return assemble(given._replace(y=y, A=rows), observed, unit, prior, channel)


def assemble(
    given: Given, observed: Observed, unit: Tensor, prior: Prior, channel: Channel
) -> tuple[Guess, Problem]:
    """`pose`, once y has been `observed` in multiples of `unit`, which has A's batch axes."""
    y, A, stacked = given.y, given.A, given.stacked
    if y.is_complex():
        observed = tuple(interleave(part.to(y.dtype)) for part in observed)
    if stacked:
        y, A = interleave(y), real_parts(A)
    scaled, unit, (m, n) = Scaled(A, 1 / unit), unit.expand(*y.shape[:-1], 1), A.shape[-2:]
    rounding = 4 * torch.finfo(unit.dtype).eps
    finest = max(min(_NEAR_EDGE / (m * (channel.levels - 1)), 0.1), rounding)
    unknown, blur = torch.ones_like(unit), max(rounding, resolution(A) / 2)
    problem = Problem(scaled, observed, unit, unknown, finest, blur, stacked)
    guess, problem = guessed(Guess(y.new_zeros(*y.shape[:-1], n), y), problem, prior, channel)
    if given.check:
        _check_range(problem.power)
    return guess, problem


def guessed(like: Guess, problem: Problem, prior: Prior, channel: Channel) -> tuple[Guess, Problem]:
    """The starting point that suits this prior and channel, and the problem with their `power`."""
    (x, q), measured = map_tensors(torch.zeros_like, like), None
    if channel.carries_scale:
        sums = problem.A(x.new_ones(x.shape[-1]))
        parts = interleave(sums) if x.is_complex() else sums
        mean, measured = channel.guess(problem.observed, problem.unit, parts)
        x, q, measured = x + mean, mean * sums, measured * (1 + x.is_complex())
    power = starting_power(prior, channel, measured, problem.unit, x.shape[-1])
    return Guess(x, q), problem._replace(power=power)


def _check_range(power: Tensor) -> None:
    largest = torch.finfo(power.dtype).max ** 0.65
    if not ((power < largest) & (power > 1 / largest)).all():
        raise ValueError(
            f"In these units the variance of x is beyond the range of {power.dtype}. Rescale A "
            f"so that x is nearer to 1, or use float64."
        )
