"""The problem that a layer is given: the measurements and the matrix in the solver's units."""

import math
from collections.abc import Callable
from typing import Any, NamedTuple, cast

import torch
from torch import Tensor

from torchamp._numerics.complex import interleave
from torchamp._numerics.trees import Tree, map_tensors, select
from torchamp.channels._base import Channel, Estimates, Observed

_GAP_VARIANCE = 1e10  # the noise variance of a missing measurement, over the signal's power


class Problem(NamedTuple):
    """The measurements and the matrix, which stay the same through the iterations.

    Pass it on to the layers without reading it: its fields are private. Every tensor in it starts
    with the batch axes.

    Attributes:
        A: The matrix, with rows of unit norm on average. `Layer.init` puts it in the form that the
            method uses: GAMP's `Products`, GVAMP's `Factors` or EP's `System`.
        observed: The measurements, in the form that the channel uses.
        unit: The unit (..., 1) of z, in which it has the same power as x.
        power: The signal's mean square (..., 1) as guessed beforehand.
        finest: The least relative error in x that the measurements can resolve.
        resolution: The relative rounding error of a product with A.
        stacked: Whether the rows are the I and Q of complex measurements of a real signal.
        taken: 1 for each measurement (..., M) that was taken and 0 for a gap, if there are gaps.
        profile: Each measurement's noise variance (..., M) over the channel's `noise_var`, if they
            differ.
        pool: Whether the signals share their prior and their noise level.
        covariates: Orthogonal columns (..., M, K) whose coefficients have no prior.
        is_projected: Whether A was made orthogonal to them.
        places: The indices (...) of these signals in the user's `batch`, once that is flat.
            It is None unless the prior or the channel holds something for each of those.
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
    pool: bool = False
    covariates: Tensor | None = None
    is_projected: bool = False
    places: Tensor | None = None
    batch: tuple[int, ...] = ()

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

    def for_these(self, start: Callable[..., Tree], *values: Tensor) -> Tree:
        """`start(*values)` for these signals, from a function that knows the user's whole batch."""
        if (places := self.places) is None:
            return start(*values)

        def spread(own: Tensor) -> Tensor:
            whole = own.new_ones(math.prod(self.batch), own.shape[-1])
            return whole.index_put((places.flatten(),), own.reshape(-1, own.shape[-1])).view(
                *self.batch, -1
            )

        axes = len(self.batch)
        return map_tensors(lambda t: t[None].flatten(0, axes)[places], start(*map(spread, values)))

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
        return interleave(offset).tile(self.observed[0].shape[-1] // 2) if self.stacked else offset

    def explained(self, coefficients: Tensor) -> Tensor:
        """The part (..., M) of z that the covariates give."""
        return (cast(Tensor, self.covariates) @ coefficients[..., None])[..., 0]

    def pooled(self, values: Tensor, members: Tensor | None = None) -> Tensor:
        """`values`, or if the signals pool, their mean over the batch or over its `members`."""
        if not self.pool:
            return values
        flat = values.flatten(0, self.power.ndim - 2)
        return (flat if members is None else flat[members]).mean(0).expand(values.shape)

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
        state, problem = select((state, self._replace(A=None)), mask)
        return state, problem._replace(A=self.A)


class Guess(NamedTuple):
    """Where the iterations start: x (..., N), A·x (..., M), the variance (..., 1) of both, the
    channel's estimates, and the coefficients (..., K) of any covariates."""

    x: Tensor
    q: Tensor
    var: Tensor
    channel: Estimates
    coefficients: Tensor | None
