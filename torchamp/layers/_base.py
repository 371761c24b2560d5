"""What GAMP and GVAMP share: the start, the two nonlinear steps, and the solution."""

from abc import ABC, abstractmethod
from typing import Any, NamedTuple

import torch
from torch import Tensor, nn

from torchamp._numerics.complex import blend
from torchamp._numerics.tensors import full_precision
from torchamp._numerics.trees import leading, map_tensors
from torchamp._solution import Solution
from torchamp.channels import Channel, OneBit
from torchamp.channels._base import Noise
from torchamp.layers._damping import Damping, adapt
from torchamp.layers._problem import Guess, Problem, pose
from torchamp.layers._scale import shrink, stretch
from torchamp.layers._state import LOUDEST_NOISE, Progress, State, mean_square, ran_away
from torchamp.operators import as_operator
from torchamp.operators._simple import Scaled
from torchamp.priors import BernoulliGaussianMixture, Prior


class Evidence(NamedTuple):
    """What the measurements say: s and τs, the noise, and the log of a factor on the scale."""

    s: Tensor
    s_var: Tensor
    noise: Noise
    stretch: Tensor | None


class Belief(NamedTuple):
    """The posterior of x, with all estimates, after its scale was corrected by `factor`."""

    x: Tensor
    x_var: Tensor
    prior: Any
    noise: Noise
    power: Tensor
    factor: Tensor | None


class Layer(nn.Module, ABC):
    """One iteration of message passing, with the updates of the prior and the noise inside it.

    Args:
        prior: By default `BernoulliGaussianMixture()`.
        channel: By default `OneBit()`.
        damping: The weight of the new messages, in (0, 1]; None adapts it for each signal.
        learn_damping: Make that weight, and the weight of the parameter updates, trainable.
        estimate: Run the EM and Newton updates. If not, the starting values stay.
        per_entry: Give each row and column of A its own variance, as uneven gains require.

    Example:
        >>> from torchamp import GAMPLayer
        >>> A, layer = torch.randn(40, 10), GAMPLayer()
        >>> state, problem = layer.start(A[:, 0].sign(), A)
        >>> for _ in range(5):
        ...     state = layer(state, problem)
        >>> int(state.x.argmax())
        0
    """

    def __init__(
        self,
        prior: Prior | None = None,
        channel: Channel | None = None,
        *,
        damping: float | None = 1.0,
        learn_damping: bool = False,
        estimate: bool = True,
        per_entry: bool = False,
    ) -> None:
        super().__init__()
        self.prior = BernoulliGaussianMixture() if prior is None else prior
        self.channel = OneBit() if channel is None else channel
        for part, kind in (self.prior, Prior), (self.channel, Channel):
            if not isinstance(part, kind):
                raise TypeError(f"Expected an instance of a {kind.__name__} class, not {part!r}.")
        self.estimate, self.per_entry = estimate, per_entry
        self.damping = None if damping is None else Damping(damping, learn_damping)
        self.update_damping = Damping(1.0, learn_damping and estimate)
        if per_entry and self.prior._needs_white_noise:
            raise ValueError("A Denoiser needs one noise level for all entries: drop per_entry.")
        # Whether neither part, by what it measures or holds, fixes the signal's scale.
        self._scale_free = self.prior.scale_free and self.channel._scale_free

    def start(self, y: Any, A: Any, *, check: bool = True) -> tuple[State, Problem]:
        """The state before the first iteration, and the problem that every iteration is given."""
        return self._begin(*self._pose(y, A, check))

    @abstractmethod
    def forward(self, state: State, problem: Problem) -> State:
        """The state after one more iteration."""

    @abstractmethod
    def _prepare(self, A: Scaled, guess: Guess, power: Tensor) -> tuple[Any, Guess, Tensor, Any]:
        """A and the guess in the form that `forward` uses, and the starting q_var and memory."""

    def _pose(self, y: Any, A: Any, check: bool) -> tuple[Guess, Problem]:
        A = as_operator(A)
        with full_precision(A.device):
            return pose(y, A, self.prior, self.channel, check)

    def _begin(self, guess: Guess, problem: Problem) -> tuple[State, Problem]:
        power = problem.power
        with full_precision(power.device):
            prior = self.prior.start(guess.x, power)
            noise = self.channel._start(power, problem.unit)
            A, (x, q), q_var, memory = self._prepare(problem.A, guess, power)
        x_var = power.expand_as(x).contiguous()
        variances = torch.cat([power, power], -1)
        growth, damping = torch.ones_like(variances), torch.ones_like(power)
        progress = Progress(torch.zeros_like(x), damping, power.clone(), variances, growth)
        return State(x, x_var, q, q_var, prior, noise, memory, progress), problem._replace(A=A)

    def _step(self, state: State) -> Tensor | float:
        """The weight of this iteration's new messages."""
        adapted = state.progress.damping
        return adapted if self.damping is None else self.damping(adapted)

    def _measure(self, state: State, problem: Problem) -> Evidence:
        """The output nonlinear update (s, τs), and the Newton steps on the noise and the scale."""
        q, var, noise = state.q, state.q_var, state.channel
        s, s_var, update = self.channel(problem.observed, q, var, noise)
        if self.estimate and not self.channel.fixed:
            var = var + noise.noise_var[..., None]
            # Noise far below τq cannot be told from none, and a sudden zero would be trusted.
            bounds = noise.noise_var / 8, LOUDEST_NOISE * problem.power[..., 0]
            noise = self._damp(noise, Noise(update.noise_var.clamp(*bounds)), state)
        seeks_scale = self.estimate and self.prior.scale_free and not self._scale_free
        return Evidence(s, s_var, noise, stretch(q, var, s, s_var) if seeks_scale else None)

    def _estimate(self, r: Tensor, r_var: Tensor, state: State) -> tuple[Tensor, Tensor, Any]:
        """The EM estimate of the prior, and with it the input nonlinear update (x, τx)."""
        prior = state.prior
        if self.estimate:
            prior = self._damp(prior, self.prior.update(r, r_var, prior), state)
        return *self.prior.posterior(r, r_var, prior), prior

    def _denoise(
        self, r: Tensor, r_var: Tensor, evidence: Evidence, state: State, problem: Problem
    ) -> Belief:
        """`_estimate`, with the scale corrected wherever it is open."""
        x, x_var, prior = self._estimate(r, r_var, state)
        noise, power = evidence.noise, mean_square(x, x_var)
        if self._scale_free:  # (x, γw) and (kx, k²γw) explain the same signs, so k would drift
            k = (problem.power / power).sqrt()
            k = k.clamp(0.25, 2.0)  # so that a blow-up still shows as one
        elif evidence.stretch is not None:
            k = (evidence.stretch * self._step(state)).exp()
        elif self.estimate and self.prior._holds_widths_only and self.channel._scale_free:
            k = (shrink(r, r_var, x, x_var) * self._step(state)).exp()
        else:
            return Belief(x, x_var, prior, noise, power, None)
        k2 = k.square()
        noise = noise if self.channel.fixed else Noise(noise.noise_var * k2[..., 0])
        prior = self.prior.rescale(prior, k) if self.prior.scale_free else prior
        return Belief(x * k, x_var * k2, prior, noise, power * k2, k)

    def _damp(self, old: Any, new: Any, state: State) -> Any:
        """Estimates part of the way from `old` to `new`."""
        adapted = state.progress.damping
        if self.damping is None:  # each signal's own step, for estimates of any shape
            return map_tensors(lambda a, b: blend(a, b, leading(adapted, a)), old, new)
        step = self.update_damping(adapted)
        return map_tensors(lambda a, b: blend(a, b, step), old, new)

    def _advance(
        self, state: State, belief: Belief, q: Tensor, q_var: Tensor, memory: Any
    ) -> State:
        """The next state, with the damping adapted."""
        x, x_var, prior, noise, *_ = belief
        last, change = state.progress, x - state.x
        if self.damping is None:
            damping = adapt(last.damping, last.change, change)
        else:
            damping = torch.ones_like(last.damping) * self._step(state)
        variances = torch.stack([x_var.mean(-1), q_var.mean(-1) + noise.noise_var], -1).detach()
        progress = Progress(change, damping, belief.power, variances, variances / last.variances)
        return State(x, x_var, q, q_var, prior, noise, memory, progress)

    def _solution(self, state: State, problem: Problem, status: Tensor, count: int) -> Solution:
        """The state in the caller's units. A signal that has diverged is left finite."""
        x, x_var, prior, unit = state.x, state.x_var, state.prior, problem.unit
        if self._scale_free:
            factor = (x.shape[-1] * mean_square(x, x_var)).rsqrt()
            x, x_var, unit = x * factor, x_var * factor.square(), unit * factor
            prior = self.prior.rescale(prior, factor)
        noise_var = state.channel.noise_var * unit[..., 0] * unit[..., 0]
        noise = Noise(noise_var.clamp(max=torch.finfo(unit.dtype).max))
        lost = ran_away(state, problem)
        unknown = 1 / x.shape[-1] if self._scale_free else problem.power
        x, x_var = x.masked_fill(lost, 0), torch.where(lost, unknown, x_var)
        reported = x_var, self.prior.report(prior), noise
        x_var, prior, noise = map_tensors(lambda value: value.where(value.isfinite(), 0), reported)
        return Solution(x, x_var, status, torch.full_like(status, count), prior, noise)
