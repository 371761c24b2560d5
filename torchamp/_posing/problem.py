"""The problem that a layer is given: the measurements and the matrix in the solver's units."""

import math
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

_GAP_VARIANCE = 1e10  # the noise variance of a missing measurement, over the signal's power
_WIDEST_PROFILE = 1e12  # the factor by which a noise variance may differ from the usual one
_NOISIEST_IN_GUESS = 1e3  # the factor beyond which it would spoil the guess at the power
_NEAR_EDGE = 4.0  # measurements that must lie within a deviation of an edge


class Problem(NamedTuple):
    """The measurements and the matrix, which stay the same through the iterations.

    Pass it on to the layers without reading it: its fields are private. Every tensor in it starts
    with the batch axes.

    Attributes:
        A: The matrix divided by `unit`, as a `Scaled`. `Layer.init` puts it in the form that the
            method uses: GAMP's `Products`, GVAMP's `Factors` or EP's `System`.
        observed: The measurements, in the form that the channel uses.
        unit: ‖A‖/√M (..., 1). In multiples of it, z has the same power as x.
        power: The signal's mean square (..., 1) as guessed beforehand.
        finest: The least relative error in x that the measurements can resolve.
        resolution: The relative rounding error of a product with A.
        stacked: Whether the rows are the I and Q of complex measurements of a real signal.
        taken: 1 for each measurement (..., M) that was taken and 0 for a gap, if there are gaps.
        profile: Each measurement's noise variance (..., M) over the channel's `noise_var`, if they
            differ. Its geometric mean is 1.
        noise_unit: If there is a profile, the unit (..., 1) of the noise's deviation.
        pool: Whether the signals share their prior and their noise level.
    """

    A: Any
    observed: Observed
    unit: Tensor
    power: Tensor
    finest: float
    resolution: float
    stacked: bool = False
    taken: Tensor | None = None
    profile: Tensor | None = None
    noise_unit: Tensor | None = None
    pool: bool = False

    def measure(
        self,
        channel: Channel,
        q: Tensor,
        q_var: Tensor,
        estimates: Estimates,
        members: Tensor | None = None,
    ) -> tuple[Tensor, Tensor, Estimates]:
        """Run the channel on these measurements. Return s, τs and the channel's next estimates."""
        # A released subclass may define `forward` without the last two arguments.
        more = () if self.profile is members is None else (self.profile, members)
        s, s_var, new = channel(self.observed, q, self.with_gaps(q_var), estimates, *more)
        return (s, s_var, new) if self.taken is None else (s * self.taken, s_var * self.taken, new)

    def with_gaps(self, q_var: Tensor) -> Tensor:
        """τq with a huge variance for each missing measurement, so that the channel ignores it."""
        return (
            q_var if self.taken is None else q_var + _GAP_VARIANCE * self.power * (1 - self.taken)
        )

    def noise(self, estimates: Estimates) -> Tensor:
        """The variance of the noise, (..., 1) or (..., M)."""
        noise_var = estimates.noise_var[..., None]
        return noise_var if self.profile is None else noise_var * self.profile

    def offsets(self, estimates: Estimates) -> Tensor:
        """The estimated offset of each row, (..., 1) or (..., M)."""
        offset = estimates.offset[..., None]
        return interleave(offset).tile(self.A.shape[-2] // 2) if self.stacked else offset

    def pooled(self, values: Tensor, members: Tensor | None = None) -> Tensor:
        """`values`, or if the signals pool, their mean over the batch or over its `members`."""
        if not self.pool:
            return values
        flat = values.flatten(0, self.power.ndim - 2)
        return (flat if members is None else flat[members]).mean(0).expand(values.shape)

    def start(self, channel: Channel, q: Tensor) -> Estimates:
        """The channel's starting estimates. If I and Q are separate rows, each has half of the
        given noise variance."""
        dtype = torch.promote_types(q.dtype, torch.complex64) if self.stacked else q.dtype
        estimates = channel.start(self.power, self.unit, dtype)
        if channel.noise_var is not None and self.noise_unit is not None:
            own = channel.start(self.power, self.noise_unit, dtype)
            estimates = estimates._replace(noise_var=own.noise_var)
        if channel.noise_var is not None and self.stacked:
            estimates = estimates._replace(noise_var=estimates.noise_var / 2)
        return channel.centred(self.observed, estimates)[1]

    def report(self, channel: Channel, estimates: Estimates) -> Estimates:
        """The channel's estimates in the caller's terms."""
        if self.stacked:
            estimates = estimates._replace(noise_var=estimates.noise_var * 2)
        reported = channel.rescale(estimates, self.unit)
        if self.noise_unit is None:
            return reported
        return reported._replace(noise_var=channel.rescale(estimates, self.noise_unit).noise_var)

    def in_own_units(self) -> "Problem":
        """The problem for a caller who works in the solver's units: `report` does nothing."""
        return self._replace(unit=torch.ones_like(self.unit), noise_unit=None, stacked=False)

    def floor(self, power: Tensor) -> Tensor:
        """The floor that is added to τx for a signal of this power, so that τq never reaches
        zero."""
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
    """The prior and the channel, with the defaults filled in."""
    prior = BernoulliGaussianMixture() if prior is None else prior
    channel = OneBit() if channel is None else channel
    for part, kind in (prior, Prior), (channel, Channel):
        if not isinstance(part, kind):
            raise TypeError(f"Expected an instance of a {kind.__name__} class, not {part!r}.")
    return prior, channel


def pose(given: Given, prior: Prior, channel: Channel) -> tuple[Guess, Problem]:
    """The starting point and the problem. Missing measurements stay in it, with zero weight."""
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
    whole = given.y, given.sigma, given.observe(channel, unit.expand(*given.y.shape[:-1], 1))
    y, sigma, observed = map_tensors(lambda part: part[..., kept], whole)
    return assemble(given._replace(y=y, A=rows, sigma=sigma), observed, unit, prior, channel)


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
    problem = Problem(scaled, observed, unit, unknown, finest, blur, stacked, pool=given.pool)
    if given.sigma is not None or (given.pool and len(A.shape) > 2):
        problem = _with_profile(problem, given.sigma)
    guess, problem = with_first_guess(
        Guess(y.new_zeros(*y.shape[:-1], n), y), problem, prior, channel
    )
    if given.check:
        _check_range(problem.power)
    return guess, problem


def _with_profile(problem: Problem, sigma: Tensor | None) -> Problem:
    """The problem with noise of deviation ∝ `sigma` in the caller's units."""
    log_std = -problem.unit.log()
    if sigma is not None:
        log_std = log_std + sigma.log().repeat_interleave(1 + problem.stacked, -1)
    usual = problem.pooled(log_std.mean(-1, keepdim=True))
    profile = (
        (2 * (log_std - usual)).clamp(-math.log(_WIDEST_PROFILE), math.log(_WIDEST_PROFILE)).exp()
    )
    return problem._replace(profile=profile, noise_unit=(-usual).exp())


def with_first_guess(
    like: Guess, problem: Problem, prior: Prior, channel: Channel
) -> tuple[Guess, Problem]:
    """The starting point for this prior and channel, and the problem with their first guess at
    the signal's power."""
    (x, q), measured = map_tensors(torch.zeros_like, like), None
    if channel.carries_scale:
        sums = problem.A(x.new_ones(x.shape[-1]))
        parts = interleave(sums) if x.is_complex() else sums
        observed, parts = _informative(problem, channel, q, parts)
        mean, measured = channel.guess(observed, problem.unit, parts)
        x, q, measured = x + mean, mean * sums, problem.pooled(measured) * (1 + x.is_complex())
    unit = problem.unit if problem.noise_unit is None else problem.noise_unit
    power = starting_power(prior, channel, measured, unit, x.shape[-1])
    return Guess(x, q), problem._replace(power=power)


def _informative(
    problem: Problem, channel: Channel, q: Tensor, row_sums: Tensor
) -> tuple[Observed, Tensor]:
    """The measurements and row sums from which to guess the size of x. Any offset is removed,
    and very noisy measurements are replaced."""
    observed = problem.observed
    if channel.finds_baseline:
        observed = channel.centred(observed, problem.start(channel, q))[0]
        row_sums = torch.zeros_like(row_sums)  # the offset has taken the mean
    if (profile := problem.profile) is None or profile.shape[-1] == 1:
        return observed, row_sums
    profile = profile.repeat_interleave(1 + q.is_complex(), -1)
    places = torch.arange(profile.shape[-1], device=q.device)
    places = places.where(profile < _NOISIEST_IN_GUESS, profile.argmin(-1, keepdim=True))
    return map_tensors(lambda t: t.expand(places.shape).gather(-1, places), (observed, row_sums))


def _check_range(power: Tensor) -> None:
    largest = torch.finfo(power.dtype).max ** 0.65
    if not ((power < largest) & (power > 1 / largest)).all():
        raise ValueError(
            f"In these units the variance of x is beyond the range of {power.dtype}. Rescale A "
            f"so that x is nearer to 1, or use float64."
        )
