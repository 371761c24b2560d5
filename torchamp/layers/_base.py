"""What all methods share: the start, the two parameter updates, the stop and the solution."""

from abc import ABC, abstractmethod
from typing import Any, NamedTuple, cast

import torch
from torch import Tensor, nn

from torchamp._numerics.complex import blend
from torchamp._numerics.tensors import finite, full_precision
from torchamp._numerics.trees import choose_each, end_to_end, leading, map_tensors
from torchamp._posing.entry import accept
from torchamp._posing.problem import Guess, Problem, parts, pose
from torchamp._posing.scale import Anchor, Belief, hold, shrink, stretch
from torchamp._posing.warm import Earlier, warmed
from torchamp._solution import Solution
from torchamp.channels import Channel
from torchamp.layers._basis import in_basis
from torchamp.layers._damping import Damping, adapt
from torchamp.layers._estimator import Estimator
from torchamp.layers._state import LOUDEST_NOISE, Progress, State, assess, pool_members, ran_away
from torchamp.operators import as_operator
from torchamp.priors import Prior


class Evidence(NamedTuple):
    """What the measurements say of z: s and τs, and the channel's estimates that suit them."""

    s: Tensor
    s_var: Tensor
    proposal: Any


class Layer(nn.Module, ABC):
    """One iteration of message passing, with the updates of the prior and the noise inside it.

    A subclass of any of the three layers may replace `damping_weight`, `update_prior`, `denoise`
    and `update_channel`. `GAMPLayer` has three more such steps.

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

    always_per_entry = False
    least_damping = 0.01  # that adaptation may reach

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
        self.estimate, self.per_entry = estimate, per_entry
        self.use(*parts(prior, channel))
        self.damping = None if damping is None else Damping(damping, learn_damping)
        self.update_damping = Damping(1.0, learn_damping and estimate)
        self.estimator: Estimator | None = None

    def use(self, prior: Prior, channel: Channel) -> None:
        """Take these parts in place of any others."""
        if (
            (self.per_entry or self.always_per_entry)
            and prior.needs_white_noise
            and not prior.has_basis
        ):
            raise ValueError(
                f"A {type(prior).__name__} needs one noise level for all entries. Use "
                f"GAMP or GVAMP{', without per_entry' * (not self.always_per_entry)}."
            )
        self.prior, self.channel = prior, channel

    @property
    def anchor(self) -> Anchor:
        """What fixes the signal's scale."""
        return Anchor.of(self.prior, self.channel)

    @property
    def in_basis(self) -> bool:
        """Whether the unknowns are the coefficients of x in the prior's basis."""
        return self.prior.needs_white_noise and (self.per_entry or self.always_per_entry)

    # What a driver calls: `start` (or `pose`, then `init`), `forward` until `status` says to stop,
    # and `solution`.

    def start(
        self,
        y: Any,
        A: Any,
        *,
        check: bool = True,
        mask: Any = None,
        real: bool = False,
        sigma: Any = None,
        pool: bool = False,
    ) -> tuple[State, Problem]:
        """The state before the first iteration, and the problem that every iteration is given."""
        options = {"check": check, "mask": mask, "real": real, "sigma": sigma, "pool": pool}
        return self.init(*self.pose(y, A, **options))

    def pose(
        self, y: Any, A: Any, *, check: bool, mask: Any, real: bool, sigma: Any, pool: bool
    ) -> tuple[Guess, Problem]:
        """The first half of `start`, which is the same for every method."""
        A = as_operator(A)
        with full_precision(A.device):
            real = real or (self.prior.is_real and A.dtype.is_complex)
            return pose(accept(y, A, mask, real, check, sigma, pool), self.prior, self.channel)

    def init(
        self, guess: Guess, problem: Problem, earlier: Earlier | None = None
    ) -> tuple[State, Problem]:
        """`start`, for a problem that has been posed, and maybe from an `earlier` solution."""
        var = power = problem.power
        with full_precision(power.device):
            prior = self.prior.start(guess.x, power)
            channel = problem.start(self.channel, guess.q)
            if earlier is not None:
                free = self.anchor is Anchor.NOTHING
                *warm, usable = warmed(earlier, problem, self.channel, channel, free)
                cold = *guess, var, channel.noise_var[..., None]
                x, q, var, noise_var = choose_each(usable[..., 0], tuple(warm), cold)
                guess, channel = Guess(x, q), channel._replace(noise_var=noise_var[..., 0])
            if self.in_basis:
                problem = problem._replace(A=in_basis(problem.A, self.prior))
                guess = guess._replace(x=cast(Any, self.prior).to_basis(guess.x))
            A, (x, q), q_var, memory = self._prepare(problem, guess, var)
        x_var, variances = var.expand_as(x).contiguous(), torch.cat([var, var], -1)
        growth, damping, pace = (torch.ones_like(like) for like in (variances, power, power))
        progress = Progress(torch.zeros_like(x), pace, damping, power.clone(), variances, growth)
        return State(x, x_var, q, q_var, prior, channel, memory, progress), problem._replace(A=A)

    def resume(self, state: State, problem: Problem) -> tuple[State, Problem]:
        """The `state` that a layer of another method left, and the posed `problem`, in this one's
        terms."""
        var = state.x_var.mean(-1, keepdim=True) + problem.floor(state.progress.power)
        with full_precision(var.device):
            A, _, q_var, memory = self._prepare(problem, Guess(state.x, state.q), var)
        return state._replace(q_var=q_var, memory=memory), problem._replace(A=A)

    @abstractmethod
    def forward(self, state: State, problem: Problem) -> State:
        """The state after one more iteration."""

    def status(self, state: State, problem: Problem, tol: Tensor | float, *, final: bool) -> Tensor:
        """Each signal's `Status` (...). Until the `final` iteration, MAX_ITERATIONS means go on."""
        return assess(state, problem, tol, final=final)

    def prediction(self, state: State) -> tuple[Tensor, Tensor]:
        """The mean and variance (..., M) of each measurement's z, according to all the others."""
        return state.q, state.q_var.expand(state.q.shape)

    def solution(
        self, state: State, problem: Problem, status: Tensor, count: Tensor | int
    ) -> Solution:
        """The state in the caller's units. A signal that has diverged is left finite."""
        belief, n = Belief(state.x, state.x_var, state.prior, state.channel), state.x.shape[-1]
        if self.in_basis:
            x_var = state.x_var.mean(-1, keepdim=True).expand(state.x.shape)
            belief = belief._replace(x=cast(Any, self.prior).from_basis(state.x), x_var=x_var)
        unknown: Tensor | float = problem.power
        if self.anchor is Anchor.NOTHING:
            factor = (n * belief.power()).rsqrt()
            own, unknown = belief.times(factor, self.prior, self.channel), 1 / n
            if problem.pool:  # each signal gets unit norm, and the estimates that of the usual one
                shared = belief.times((n * problem.power).rsqrt(), self.prior, self.channel)
                own = own._replace(prior=shared.prior, channel=shared.channel)
            belief = own
        lost = ran_away(state, problem)
        x = self.prior.constrain(belief.x.masked_fill(lost, 0))
        x_var = torch.where(lost, unknown, belief.x_var)
        channel = problem.report(self.channel, belief.channel)
        reported = x_var, self.prior.report(belief.prior), channel
        x_var, prior, channel = map_tensors(finite, reported)
        return Solution(x, x_var, status, torch.zeros_like(status) + count, prior, channel)

    # The steps that a subclass may replace.

    def damping_weight(self, state: State) -> Tensor | float:
        """The weight in (0, 1] of this iteration's new messages: a number, or (..., 1)."""
        adapted = state.progress.damping
        return adapted if self.damping is None else self.damping(adapted)

    def update_prior(self, r: Tensor, r_var: Tensor, estimates: Any) -> Any:
        """The prior's next estimates, before they are damped, given r = x + N(0, r_var)."""
        if self.estimator is not None:
            return self.estimator.fit_prior(self._entry_prior, r, r_var)
        return self._entry_prior.update(r, r_var, estimates)

    def denoise(self, r: Tensor, r_var: Tensor, estimates: Any) -> tuple[Tensor, Tensor]:
        """The mean and the variance (..., N) of x, given r and the prior's `estimates`.

        The Onsager term takes that variance to be `r_var` times the derivative of the mean by r.
        """
        return self._entry_prior.posterior(r, r_var, estimates)

    def update_channel(
        self, s: Tensor, s_var: Tensor, q_var: Tensor, estimates: Any, proposal: Any
    ) -> Any:
        """The channel's next estimates, before they are damped.

        `s` and `s_var` (..., M) are the slope and the curvature of the log-likelihood under the
        old `estimates`. The same pass has made the `proposal`, by Newton steps.
        """
        if self.estimator is None or self.channel.fixed:
            return proposal
        noise_var = self.estimator.fit_noise(s, s_var, q_var, estimates.noise_var)
        return proposal._replace(noise_var=noise_var)

    # The pieces from which a method builds its `forward`.

    @abstractmethod
    def _prepare(
        self, problem: Problem, guess: Guess, var: Tensor
    ) -> tuple[Any, Guess, Tensor, Any]:
        """A and the guess, whose error is `var`, as `forward` needs them; then τq and memory."""

    @property
    def _entry_prior(self) -> Prior:
        """The prior of the unknowns that this layer solves for."""
        return cast(Any, self.prior).coefficients if self.in_basis else self.prior

    def _measure(self, state: State, problem: Problem) -> Evidence:
        """The output nonlinear update."""
        members = pool_members(state, problem) if self.estimate else None
        return Evidence(
            *problem.measure(self.channel, state.q, state.q_var, state.channel, members)
        )

    def _estimate_prior(self, r: Tensor, r_var: Tensor, state: State, problem: Problem) -> Any:
        """The paper's estimate of the input parameters λ: a damped EM step."""
        old = state.prior
        if not self.estimate:
            return self.prior.record(r, r_var, old)
        members = pool_members(state, problem)
        if members is not None and self.prior.is_exchangeable:  # they are one long signal
            first = map_tensors(lambda t: t.flatten(0, r.ndim - 2)[:1], old)
            long = end_to_end(r, members), end_to_end(r_var.expand(r.shape), members)
            new = self.update_prior(*long, first)
            new = map_tensors(lambda t, like: t[0].expand(like.shape), new, old)
        else:
            new = map_tensors(
                lambda t: problem.pooled(t, members), self.update_prior(r, r_var, old)
            )
        return self.prior.record(r, r_var, self._damp(old, new, state, problem))

    def _denoise(self, r: Tensor, r_var: Tensor, prior: Any) -> tuple[Tensor, Tensor]:
        """The input nonlinear update."""
        x, x_var = self.denoise(r, r_var, prior)
        return x, x_var.expand(x.shape)

    def _estimate_channel(self, evidence: Evidence, state: State, problem: Problem) -> Any:
        """The paper's estimate of the output parameters θ: a damped Newton step."""
        if not self.estimate:
            return state.channel
        old, (s, s_var, proposal) = state.channel, evidence
        new = self.update_channel(s, s_var, state.q_var, old, proposal)
        if not self.channel.fixed:
            # Noise far below τq cannot be told from none, and a sudden zero would be trusted.
            bounds = old.noise_var / 8, LOUDEST_NOISE * problem.power[..., 0]
            noise_var = problem.pooled(new.noise_var, pool_members(state, problem))
            new = new._replace(noise_var=noise_var.clamp(*bounds))
        return self._damp(old, new, state, problem)

    def _rescale(
        self,
        belief: Belief,
        r: Tensor,
        r_var: Tensor,
        evidence: Evidence,
        state: State,
        problem: Problem,
        step: Tensor | float,
    ) -> tuple[Belief, Tensor, Tensor]:
        """The belief with its scale corrected, its power, and the factor (..., 1) that did it."""
        power, members = belief.power(), pool_members(state, problem)
        if self.anchor is Anchor.NOTHING and (self.estimate or not problem.pool):
            k = hold(problem.pooled(power, members), problem.power)
        elif self.estimate and self.anchor is Anchor.MEASUREMENTS:
            k = problem.pooled(self._stretch(evidence, state, problem) * step, members).exp()
        elif self.estimate and self.anchor is Anchor.WIDTHS:
            k = problem.pooled(shrink(r, r_var, belief.x, belief.x_var) * step, members).exp()
        else:
            return belief, power, torch.ones_like(power)
        return belief.times(k, self.prior, self.channel), power * k.square(), k

    def _stretch(self, evidence: Evidence, state: State, problem: Problem) -> Tensor:
        var = usual = state.q_var
        if not self.channel.fixed:
            var, usual = (
                var + problem.noise(state.channel),
                var + state.channel.noise_var[..., None],
            )
        return stretch(state.q, var, usual, evidence.s, evidence.s_var)

    def _damp(self, old: Any, new: Any, state: State, problem: Problem) -> Any:
        """Estimates part of the way from `old` to `new`."""
        adapted = problem.pooled(state.progress.damping)
        if self.damping is None:  # each signal's own step, for estimates of any shape
            return map_tensors(lambda a, b: blend(a, b, leading(adapted, a)), old, new)
        step = self.update_damping(adapted)
        return map_tensors(lambda a, b: blend(a, b, step), old, new)

    def _advance(
        self,
        state: State,
        step: Tensor | float,
        belief: Belief,
        power: Tensor,
        q: Tensor,
        q_var: Tensor,
        memory: Any,
    ) -> State:
        """The next state, with the damping adapted."""
        x, x_var, prior, channel = belief
        last, change = state.progress, x - state.x
        if self.damping is None:
            damping, pace = adapt(last.damping, last.change, change)
            damping = damping.clamp(min=self.least_damping)
        else:
            pace = torch.ones_like(last.pace)
            damping = pace * step
        variances = torch.stack([x_var.mean(-1), q_var.mean(-1) + channel.noise_var], -1).detach()
        progress = Progress(change, pace, damping, power, variances, variances / last.variances)
        return State(x, x_var, q, q_var, prior, channel, memory, progress)
