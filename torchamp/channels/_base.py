"""The base class of all channels: Gaussian noise before the measurement, and its estimate by
Newton steps."""

import math
import reprlib
from abc import ABC, abstractmethod
from collections.abc import Mapping
from typing import Any, NamedTuple

import torch
from torch import Tensor, nn
from torch.nn.functional import hardshrink

from torchamp._numerics.complex import interleave
from torchamp._numerics.inputs import broadcast
from torchamp._numerics.tensors import constant
from torchamp._numerics.trees import exportable, map_in_cache_blocks
from torchamp._solution import extendable
from torchamp.channels._settings import as_noise_var

# From this many levels, a quantiser's values are nearly analogue, unless they saturate.
FINE_LEVELS = 8

Observed = tuple[Tensor, ...]
Estimates = Any  # a named tuple of tensors that start with the batch axes; one is `noise_var`

_STARTING_NOISE = 0.03  # as a fraction of the power of z


class Score(NamedTuple):
    """The derivatives of ℓ = log p(y given q and σ), made dimensionless. Each is `(..., M)`.

    Attributes:
        slope: σ·∂ℓ/∂q, which is σ·s.
        curvature: −σ²·∂²ℓ/∂q², which is σ²·τs.
        scale_curvature: −a²·∂²ℓ/∂a² with a = 1/σ, for the Newton step on the noise. Without it the
            step uses the squared gradient, which has the same expectation.
    """

    slope: Tensor
    curvature: Tensor
    scale_curvature: Tensor | None = None


@extendable
@exportable
class Noise(NamedTuple):
    """A channel's estimate: the variance (...) of the noise before the quantiser."""

    noise_var: Tensor


class Channel(nn.Module, ABC):
    """The model of a measurement y of u = z + w, where z = A·x and w ~ N(0, noise_var).

    A subclass must define `observe` and `score`, for real data. The base class adds the estimate of
    the noise, and handles complex data by measuring I and Q separately. All other methods are
    optional. To estimate more than the noise, a subclass adds fields in `start`, uses and updates
    them in `infer`, and converts those that have units in `rescale`.

    Args:
        noise_var: The starting value of the noise variance: a number, or `(...)` for each signal.
        fixed: Hold `noise_var` at that value, and do not estimate it.

    Attributes:
        carries_scale: False if z and 2z give the same y when there is no noise, as for signs.
        levels: How many values y can take. It sets a floor on the error that the solver will claim.
    """

    carries_scale: bool = True
    levels: float = math.inf

    def __init__(self, *, noise_var: Any = None, fixed: bool = False) -> None:
        super().__init__()
        noise_var = None if noise_var is None else as_noise_var(noise_var)
        if fixed and noise_var is None:
            raise ValueError("fixed=True needs the value to hold: pass noise_var too.")
        self.noise_var = noise_var
        self.fixed = bool(fixed)

    def check(self, y: Tensor) -> None:
        """Raise a `ValueError` if this channel cannot produce `y`. Its values are known to be
        finite."""

    @abstractmethod
    def observe(self, y: Tensor, unit: Tensor) -> Observed:
        """Return what `score` needs to know of `y`, as a tuple of tensors that broadcast to `(...,
        M)`.

        Complex tensors in the result reach `score` as real ones, with I and Q as separate
        measurements. The mean square of the first tensor is the first guess at the power of z.

        Args:
            y: The measurements `(..., M)`.
            unit: The unit `(..., 1)` in which the solver measures z, so that no matrix overflows.
                Divide every level of z, such as a threshold, by it.
        """

    @abstractmethod
    def score(self, observed: Observed, q: Tensor, std: Tensor) -> Score:
        """Return the derivatives of the log-likelihood of the observations when u ~ N(q, std²).

        Args:
            observed: What `observe` returned.
            q: The prediction `(..., M)` of z.
            std: The square root of τq + `noise_var`.
        """

    def measure(self, u: Tensor, *, differentiable: bool = False) -> Tensor:
        """Simulate the converter: return the y that it records.

        A channel of your own needs this only for training on simulated data.

        Args:
            u: The analogue values `(..., M)`, with their noise.
            differentiable: Return the same values, but let a gradient pass to `u` and to the
                thresholds. Through a network, it approximates the gradient of the expected loss.
        """
        raise ValueError(
            f"Cannot simulate a {type(self).__name__}. Give it a method measure(u) that turns "
            f"noisy analogue values into y, or set data.measurements to a file of recorded ones."
        )

    def spoil(self, y: Tensor, generator: torch.Generator) -> Tensor:
        """Return a wrong value for each of the real measurements `y`, so that training can
        simulate faults."""
        raise ValueError(
            f"Cannot simulate the faults of a {type(self).__name__}. Give it a method "
            f"spoil(y, generator) that returns a wrong value for each of y, or add them in measure."
        )

    def start(self, power: Tensor, unit: Tensor, dtype: torch.dtype) -> Estimates:
        """Return the starting estimates, as a named tuple with a field `noise_var`.

        Args:
            power: A first guess `(..., 1)` at the mean square of z, in the solver's units.
            unit: The solver's unit `(..., 1)` of z.
            dtype: The type of y.
        """
        if self.noise_var is None:
            return Noise(_STARTING_NOISE * power[..., 0])
        return Noise(self.given_noise(unit.expand_as(power))[..., 0])

    def given_noise(self, unit: Tensor) -> Tensor:
        """The `noise_var` that was given, as (..., 1) for z in multiples of `unit`."""
        if not isinstance(given := self.noise_var, Tensor):
            return (given**0.5 / unit).square()
        if broadcast(given.shape, batch := tuple(unit.shape[:-1])) != batch:
            raise ValueError(
                f"noise_var is {tuple(given.shape)}, but the signals are {batch}. Give one number, "
                f"or one for each signal. Noise that differs between measurements goes in sigma."
            )
        return (given.sqrt().to(unit)[..., None] / unit).square()

    @property
    def knows_noise(self) -> bool:
        """Whether it holds a noise variance above zero, which then fixes the scale."""
        return self.fixed and (isinstance(self.noise_var, Tensor) or self.noise_var > 0)

    def infer(
        self, observed: Observed, q: Tensor, std: Tensor, estimates: Estimates
    ) -> tuple[Score, Estimates]:
        """Return the slope under the present `estimates`, and better estimates.

        The layer damps the step from the old estimates to the new. If you return a new `noise_var`,
        it takes the place of the built-in Newton step. The other arguments are those of `score`.
        """
        return self.score(observed, q, std), estimates

    def rescale(self, estimates: Estimates, factor: Tensor) -> Estimates:
        """Return the estimates that would hold if z were multiplied by `factor` `(..., 1)`."""
        noise_var = estimates.noise_var * factor[..., 0] * factor[..., 0]
        return estimates._replace(noise_var=noise_var.clamp(max=torch.finfo(factor.dtype).max))

    # What `recover` may ask of a channel's model, before it looks for flaws in the measurements.

    @property
    def observes_levels(self) -> bool:
        """Whether all that `observe` returns are levels of z, which can be shifted with z."""
        return False

    @property
    def treats_signals_alike(self) -> bool:
        """Whether it is sure to hold no thresholds or edges that differ between signals."""
        return False

    @property
    def allows_uneven_noise(self) -> bool:
        """Whether `recover` may fit a noise level to each measurement."""
        return False

    @property
    def finds_outliers(self) -> bool:
        """Whether it allows for measurements that are unrelated to z."""
        return False

    @property
    def finds_offset(self) -> bool:
        """Whether its estimates include an `offset`."""
        return False

    @property
    def finds_offset_in_levels(self) -> bool:
        """Whether this channel estimates an offset under analogue or few-bit measurements."""
        return self.finds_offset and self.observes_levels

    def without_offset_in_levels(self) -> "Channel":
        """Return this channel without the offset that one of its `doubts` added."""
        return self

    def levels_of(self, observed: Observed) -> Tensor:
        """Return a value of z `(..., M)` that would give each measurement, or its threshold."""
        return observed[0]

    def lowered(self, observed: Observed, level: Tensor) -> Observed:
        """Return what `guess` would be given if z were lower by `level` `(..., M)`."""
        return observed[0] - level, *observed[1:]

    def centred(self, observed: Observed, estimates: Estimates) -> tuple[Observed, Estimates]:
        """Return `observed` less any offset that is to be estimated, and the starting
        `estimates` with a first guess at that offset."""
        return observed, estimates

    def holds(self) -> tuple[str, ...]:
        """Return the names of the estimates that must not change when the signal's scale is
        corrected."""
        return ("noise_var",) if self.fixed else ()

    def doubts(
        self, observed: Observed, q: Tensor, std: Tensor, estimates: Estimates
    ) -> list[tuple[Tensor, "Channel"]]:
        """Return more general channels for `recover` to try, such as one that allows for outliers.

        Each comes in a pair after an estimate `(...)` of the log-likelihood that it would gain. It
        must observe y as this channel does, and have estimates of the same type. The arguments are
        those of `infer`.
        """
        return []

    def log_likelihood(
        self, observed: Observed, q: Tensor, std: Tensor, estimates: Estimates
    ) -> Tensor:
        """Return log p(y) for each measurement `(..., M)`, up to a constant.

        `recover` compares its answers by this. Without it, `recover` integrates `score`. The
        arguments are those of `infer`, and the `estimates` may come from one of the channels in
        `doubts`.
        """
        raise NotImplementedError(f"{type(self).__name__} has doubts, so it needs log_likelihood.")

    @property
    def has_likelihood(self) -> bool:
        """Whether `log_likelihood` describes this model. If not, `recover` integrates the slope."""
        return type(self).log_likelihood is not Channel.log_likelihood

    def start_offsets(self) -> dict[str, Tensor]:
        """Return a dict of zeros, one for each starting value that `learn="init"` may train. A
        subclass adds to those of the base class."""
        return {} if self.fixed else {"noise_var": torch.zeros(())}

    def move_start(self, estimates: Estimates, offsets: Mapping[str, Tensor]) -> Estimates:
        """Return the starting estimates, moved by the trained `offsets` in a way that keeps them
        valid."""
        if self.fixed:
            return estimates
        return estimates._replace(noise_var=estimates.noise_var * offsets["noise_var"].exp())

    def forward(
        self,
        observed: Observed,
        q: Tensor,
        q_var: Tensor,
        estimates: Estimates,
        profile: Tensor | None = None,
        pool: Tensor | None = None,
    ) -> tuple[Tensor, Tensor, Estimates]:
        """Return s and τs, each (..., M), and the estimates after one Newton step, from one pass
        over `q`.

        The noise variance of a measurement is `noise_var` times its `profile`. If `pool` holds the
        indices of some signals in the flat batch, one step is computed from those signals together,
        and all signals take it.
        """
        if profile is None and pool is None:
            return map_in_cache_blocks(self._pass, observed, q, q_var, estimates, like=q)
        return self._pass(observed, q, q_var, estimates, profile, pool)

    def _pass(
        self,
        observed: Observed,
        q: Tensor,
        q_var: Tensor,
        estimates: Estimates,
        profile: Tensor | None = None,
        pool: Tensor | None = None,
    ) -> tuple[Tensor, Tensor, Estimates]:
        noise_var = estimates.noise_var[..., None]
        var = q_var + (noise_var if profile is None else noise_var * profile)
        parts, spread = as_real(q, var)
        std = spread.sqrt()
        derivatives, new = self.infer(observed, parts, std, estimates)
        if q.is_complex():
            s = torch.view_as_complex((derivatives.slope / (2 * std)).unflatten(-1, (-1, 2)))
            s_var = (derivatives.curvature[..., ::2] + derivatives.curvature[..., 1::2]) / (2 * var)
        else:
            s, s_var = derivatives.slope / std, derivatives.curvature / var
        if self.fixed:
            return s, s_var, new._replace(noise_var=estimates.noise_var)
        if new.noise_var is not estimates.noise_var:
            return s, s_var, new
        spread = spread if profile is None else as_real(q, var / profile)[1]
        step = newton_step(derivatives, spread, pool)
        noise_var = torch.add(noise_var, step, alpha=1 + q.is_complex()).clamp(min=0)
        return s, s_var, new._replace(noise_var=noise_var[..., 0])

    def extra_repr(self) -> str:
        noise_var = reprlib.repr(self.noise_var)
        return "" if self.noise_var is None else f"noise_var={noise_var}, fixed={self.fixed}"

    def guess(self, observed: Observed, unit: Tensor, row_sums: Tensor) -> tuple[Tensor, Tensor]:
        """Return first guesses `(..., 1)` at the mean and the power of x, from the levels in
        `observed`.

        The mean matters if A has one, as when a 0/1 mask and a comparator see a positive scene. For
        other matrices the `row_sums` are small, and a ridge keeps the guess near zero.
        """
        levels, ridge = observed[0], 3 * row_sums.shape[-1]
        mean = (levels * row_sums).sum(-1, keepdim=True)
        mean = mean / (row_sums.square().sum(-1, keepdim=True) + ridge)
        power = (levels - mean * row_sums).square().mean(-1, keepdim=True) + 2 * mean.square()
        return mean, power.where(levels.abs().amax(-1, keepdim=True) > 0, 1.0)


def as_real(q: Tensor, var: Tensor) -> tuple[Tensor, Tensor]:
    """Convert a complex mean and its variance to real ones, in which I and Q each have half of
    the variance."""
    if not q.is_complex():
        return q, var
    return interleave(q), (var if var.shape[-1] == 1 else var.repeat_interleave(2, -1)) / 2


def newton_step(derivatives: Score, var: Tensor, pool: Tensor | None = None) -> Tensor:
    """The change (..., 1) in `var` from one Newton step on the paper's objective g1.

    The step is taken in a = 1/√var, in which g1 is concave. Where `var` differs between
    measurements, a is that of their harmonic mean, and the chain rule weighs each of them. The step
    comes from sums over the measurements, and then over the signals at the places `pool`.
    """

    def total(values: Tensor) -> Tensor:
        sums = values.sum(-1, keepdim=True)
        return sums if pool is None else sums.flatten()[pool].sum()

    count = derivatives.slope.shape[-1] * (1 if pool is None else len(pool))
    gradient = torch.addcmul(
        derivatives.curvature, derivatives.slope, derivatives.slope, value=-1
    )  # a·∂ℓ/∂a
    curvature = (
        gradient.square() if derivatives.scale_curvature is None else derivatives.scale_curvature
    )
    if var.shape[-1] > 1 or pool is not None:
        var = var.expand_as(gradient)
        usual = total(var) / count
        weight = usual / var
        var = usual / (mean_weight := total(weight) / count)
        weight = weight / mean_weight
        gradient, curvature = weight * gradient, weight.square() * curvature
    # If the data say nothing about the noise, as when q is 0, the added 1 keeps the step at zero.
    # But all M terms then have the same rounding error, so a sum of that size is discarded.
    slope = hardshrink(total(gradient), 4 * torch.finfo(var.dtype).eps * count)
    growth = torch.addcdiv(constant(1.0, slope), slope, total(curvature) + 1).clamp(0.25, 2.0)
    return var / growth.square() - var
