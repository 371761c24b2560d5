"""What all channels share: Gaussian noise before the measurement, and its Newton estimate."""

import math
from abc import ABC, abstractmethod
from collections.abc import Mapping
from typing import Any, NamedTuple

import torch
from torch import Tensor, nn

from torchamp._numerics.complex import interleave
from torchamp._numerics.inputs import as_number
from torchamp._numerics.trees import end_to_end, exportable, in_cache, map_tensors

Observed = tuple[Tensor, ...]
Estimates = Any  # a named tuple of tensors that start with the batch axes; one is `noise_var`

_STARTING_NOISE = 0.03  # as a fraction of the power of z


class Score(NamedTuple):
    """Derivatives of ℓ = log p(y | q, σ), made dimensionless. Each is (..., M).

    Attributes:
        slope: σ·∂ℓ/∂q, which is σ·s.
        curvature: −σ²·∂²ℓ/∂q², which is σ²·τs.
        scale_curvature: −a²·∂²ℓ/∂a² with a = 1/σ, for the Newton step on the noise. Without it
            the step uses the squared gradient, which has the same expectation.
    """

    slope: Tensor
    curvature: Tensor
    scale_curvature: Tensor | None = None


@exportable
class Noise(NamedTuple):
    """A channel's estimate: the variance (...) of the noise before the quantiser."""

    noise_var: Tensor


class Channel(nn.Module, ABC):
    """A measurement y of u = z + w, where w ~ N(0, noise_var).

    A subclass defines `observe` and `score` for real data. Noise estimation and complex data,
    whose I and Q are measured separately, follow from those. To estimate more, it adds fields in
    `start`, uses and updates them in `infer`, and converts those that have units in `rescale`.

    Args:
        noise_var: Where the estimate of the noise variance starts.
        fixed: Hold `noise_var` instead of estimating it.

    Attributes:
        carries_scale: False if z and 2z give the same y when there is no noise.
        levels: How many values y can take. Coarse measurements bound what can be resolved.
    """

    carries_scale: bool = True
    levels: float = math.inf

    def __init__(self, *, noise_var: float | None = None, fixed: bool = False) -> None:
        super().__init__()
        noise_var = None if noise_var is None else as_number(noise_var, "noise_var")
        if noise_var is not None and not 0 <= noise_var < math.inf:
            raise ValueError(
                f"noise_var is a variance, so it must be finite and not negative, but it is "
                f"{noise_var}. Leave it out to have it estimated."
            )
        if fixed and noise_var is None:
            raise ValueError("fixed=True needs the value to hold: pass noise_var too.")
        self.noise_var = noise_var
        self.fixed = bool(fixed)

    def check(self, y: Tensor) -> None:
        """Raise a ValueError unless this channel can produce `y`, which is known to be finite."""

    @abstractmethod
    def observe(self, y: Tensor, unit: Tensor) -> Observed:
        """What `score` needs to know of `y`, as tensors that broadcast to (..., M).

        The solver measures z in multiples of `unit` (..., 1), so that a matrix in any units stays
        within floating point. Divide every level of z, such as a threshold, by it. Complex
        tensors in the result reach `score` as real ones, with I and Q as separate measurements.
        The first tensor's mean square is the first guess at the power of z.
        """

    @abstractmethod
    def score(self, observed: Observed, q: Tensor, std: Tensor) -> Score:
        """The score of the observations when u ~ N(q, std²), where std² = τq + noise_var."""

    def measure(self, u: Tensor, *, differentiable: bool = False) -> Tensor:
        """The y that is recorded of the noisy analogue values `u`, for training's simulation.

        If `differentiable`, y has the same values, and a network's loss has through it about the
        gradient of its expectation, with respect to `u` and to the channel's thresholds.
        """
        raise ValueError(
            f"Cannot simulate a {type(self).__name__}. Give it a method measure(u) that turns "
            f"noisy analogue values into y, or set data.measurements to a file of recorded ones."
        )

    def spoil(self, y: Tensor, generator: torch.Generator) -> Tensor:
        """A wrong value for each of the real measurements `y`, for training's simulation."""
        raise ValueError(
            f"Cannot simulate the faults of a {type(self).__name__}. Give it a method "
            f"spoil(y, generator) that returns a wrong value for each of y, or add them in measure."
        )

    def start(self, power: Tensor, unit: Tensor, dtype: torch.dtype) -> Estimates:
        """The starting estimates, for y of type `dtype` and z of `power` (..., 1) in `unit`s."""
        if self.noise_var is None:
            return Noise(_STARTING_NOISE * power[..., 0])
        return Noise((self.noise_var**0.5 / unit).square().expand_as(power)[..., 0])

    def infer(
        self, observed: Observed, q: Tensor, std: Tensor, estimates: Estimates
    ) -> tuple[Score, Estimates]:
        """The score under `estimates`, and better ones.

        If their `noise_var` is not the tensor that came in, it takes the place of the Newton step.
        """
        return self.score(observed, q, std), estimates

    def rescale(self, estimates: Estimates, factor: Tensor) -> Estimates:
        """The estimates for z times `factor` (..., 1)."""
        noise_var = estimates.noise_var * factor[..., 0] * factor[..., 0]
        return estimates._replace(noise_var=noise_var.clamp(max=torch.finfo(factor.dtype).max))

    @property
    def finds_baseline(self) -> bool:
        """Whether an offset is estimated, and all that is observed are levels of z."""
        return False

    def centred(self, observed: Observed, estimates: Estimates) -> tuple[Observed, Estimates]:
        """`observed` without any offset that is to be estimated, for `guess`; and the starting
        `estimates` with a first guess at that offset."""
        return observed, estimates

    def holds(self) -> tuple[str, ...]:
        """The names of the estimates that stay as they are when the signal's scale is corrected."""
        return ("noise_var",) if self.fixed else ()

    def doubts(
        self, observed: Observed, q: Tensor, std: Tensor, estimates: Estimates
    ) -> list[tuple[Tensor, "Channel"]]:
        """Wider models for `recover` to try, each with about the log-likelihood (...) it gains.

        They observe as this one does, and have estimates of the same type.
        """
        return []

    def log_likelihood(
        self, observed: Observed, q: Tensor, std: Tensor, estimates: Estimates
    ) -> Tensor:
        """log p(y) of shape (..., M), up to a constant, under this or a wider model's estimates."""
        raise NotImplementedError(f"{type(self).__name__} has doubts, so it needs log_likelihood.")

    @property
    def has_likelihood(self) -> bool:
        """Whether `log_likelihood` describes this model. If not, `recover` integrates the score."""
        return type(self).log_likelihood is not Channel.log_likelihood

    def start_offsets(self) -> dict[str, Tensor]:
        """Zeros, one for each starting value that a network can learn to move."""
        return {} if self.fixed else {"noise_var": torch.zeros(())}

    def move_start(self, estimates: Estimates, offsets: Mapping[str, Tensor]) -> Estimates:
        """The starting estimates moved by `offsets`, and still valid."""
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
        """s and τs, (..., M), and the estimates after one step, all from one pass over `q`.

        The noise of a measurement has `noise_var` times its `profile`. With the places of some
        signals in the flat batch as `pool`, all take the one step on it that those call for.
        """
        if profile is None and pool is None:
            return in_cache(self._pass, observed, q, q_var, estimates, like=q)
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
        score, new = self.infer(observed, parts, std, estimates)
        if q.is_complex():
            s = torch.view_as_complex((score.slope / (2 * std)).unflatten(-1, (-1, 2)))
            s_var = (score.curvature[..., ::2] + score.curvature[..., 1::2]) / (2 * var)
        else:
            s, s_var = score.slope / std, score.curvature / var
        if not self.fixed and new.noise_var is not estimates.noise_var:
            return s, s_var, new
        if not self.fixed:
            spread = spread if profile is None else as_real(q, var / profile)[1]
            if pool is not None:  # then those signals are one long one
                whole = score, spread.expand_as(parts)
                score, spread = map_tensors(lambda part: end_to_end(part, pool)[0], whole)
            noise_var = (noise_var + newton_step(score, spread) * (1 + q.is_complex())).clamp(min=0)
        return s, s_var, new._replace(noise_var=noise_var[..., 0])

    def extra_repr(self) -> str:
        return "" if self.noise_var is None else f"noise_var={self.noise_var}, fixed={self.fixed}"

    def guess(self, observed: Observed, unit: Tensor, row_sums: Tensor) -> tuple[Tensor, Tensor]:
        """First guesses (..., 1) at the mean and the power of x, from the levels in `observed`.

        The mean matters where A has one, as when a 0/1 mask and a comparator see a positive scene.
        For other matrices the row sums are small, and the ridge keeps the guess near zero.
        """
        levels, ridge = observed[0], 3 * row_sums.shape[-1]
        mean = (levels * row_sums).sum(-1, keepdim=True)
        mean = mean / (row_sums.square().sum(-1, keepdim=True) + ridge)
        power = (levels - mean * row_sums).square().mean(-1, keepdim=True) + 2 * mean.square()
        return mean, power.where(levels.abs().amax(-1, keepdim=True) > 0, 1.0)


def as_real(q: Tensor, var: Tensor) -> tuple[Tensor, Tensor]:
    """A mean and its variance, with I and Q as measurements that each have half of it."""
    if not q.is_complex():
        return q, var
    return interleave(q), (var if var.shape[-1] == 1 else var.repeat_interleave(2, -1)) / 2


def newton_step(score: Score, var: Tensor) -> Tensor:
    """The change (..., 1) in `var` from one Newton step on the paper's objective g1.

    The step is taken in a = 1/√var, in which g1 is concave. Where `var` differs between
    measurements, a is that of their harmonic mean, and the chain rule weighs each of them.
    """
    gradient = torch.addcmul(score.curvature, score.slope, score.slope, value=-1)  # a·∂ℓ/∂a
    curvature = gradient.square() if score.scale_curvature is None else score.scale_curvature
    if var.shape[-1] > 1:
        weight = var.mean(-1, keepdim=True) / var
        var = var.mean(-1, keepdim=True) / weight.mean(-1, keepdim=True)
        weight = weight / weight.mean(-1, keepdim=True)
        gradient, curvature = weight * gradient, weight.square() * curvature
    # While the data say nothing, as when q is 0, the added 1 keeps the step at zero. But then all
    # measurements round alike, and M such errors would add up to a step.
    total = gradient.sum(-1, keepdim=True)
    rounding = 4 * torch.finfo(total.dtype).eps * gradient.shape[-1]
    total = total - total.detach() * (total.abs() < rounding)
    step = total / (curvature.sum(-1, keepdim=True) + 1)
    return var / (1 + step.clamp(-0.75, 1.0)).square() - var
