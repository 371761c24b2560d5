"""The base class of all layers: the start, the parameter updates, the stopping test and the
result."""

import math
from abc import ABC, abstractmethod
from typing import Any, NamedTuple, cast

import torch
from torch import Tensor, nn

from torchamp._numerics.complex import blend
from torchamp._numerics.tensors import finite, full_precision
from torchamp._numerics.trees import Tree, broadcast_like, concatenate_rows, leaves, map_tensors
from torchamp._posing.design import Design, Model
from torchamp._posing.entry import accept
from torchamp._posing.gaps import with_gaps
from torchamp._posing.problem import Guess, Problem
from torchamp._posing.scale import Anchor, scales_covariates
from torchamp._posing.terms import Posed, parts, pose
from torchamp._solution import Outcome
from torchamp.channels import Channel
from torchamp.layers._basis import in_basis
from torchamp.layers._covariates import Cavity, Exactness, Measure, output_update
from torchamp.layers._damping import Damping, adapt
from torchamp.layers._estimator import Estimator
from torchamp.layers._scale import (
    Belief,
    likelihood_scale_step,
    normalising_factor,
)
from torchamp.layers._state import (
    LOUDEST_NOISE,
    Progress,
    State,
    convergence_status,
    has_blown_up,
    pool_members,
)
from torchamp.layers._steps import is_replaced, warn_of_idle_steps
from torchamp.operators import as_operator
from torchamp.priors import Prior


class OutputUpdate(NamedTuple):
    """The result of the output nonlinear update: the slope s, its curvature τs, the channel's
    proposed estimates, and the coefficients of any covariates."""

    s: Tensor
    s_var: Tensor
    proposal: Any
    coefficients: Tensor | None = None


class Layer(nn.Module, ABC):
    """One iteration of message passing, with the updates of the prior and the noise inside it.

    A subclass of any of the three layers may replace the steps `damping_weight`, `update_prior`,
    `denoise` and `update_channel`. Each layer has further steps of its own. If a subclass defines
    a step that its layer never calls, it gets a warning.

    Args:
        prior: The model of the signal. By default it is `BernoulliGaussianMixture()`.
        channel: The model of the measurements. By default it is `OneBit()`.
        damping: The weight of the new messages, in (0, 1], so that 1 is undamped. With None, it
            adapts to each signal.
        learn_damping: Make that weight, and the weight of the parameter updates, trainable.
        estimate: Run the EM and Newton updates. If False, the prior and the noise keep their
            starting values.
        per_entry: Track a variance for each entry and each measurement, and not one for all. This
            is needed if the rows or columns of A differ in norm.
        detach_estimates: Let no gradient flow through the EM and Newton updates. The answers are
            the same, and training takes less time and memory.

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
    patience = math.inf  # iterations, after which `recover` holds the estimates
    solves_exactly = True  # whether its linear step is an LMMSE estimate

    def __init__(
        self,
        prior: Prior | None = None,
        channel: Channel | None = None,
        *,
        damping: float | None = 1.0,
        learn_damping: bool = False,
        estimate: bool = True,
        per_entry: bool = False,
        detach_estimates: bool = False,
    ) -> None:
        super().__init__()
        self.detach_estimates = detach_estimates
        self.estimate, self.per_entry = estimate, per_entry
        self.use(*parts(prior, channel))
        self.damping = None if damping is None else Damping(damping, learn_damping)
        self.update_damping = Damping(1.0, learn_damping and estimate)
        self.estimator: Estimator | None = None
        warn_of_idle_steps(self)

    def use(self, prior: Prior, channel: Channel) -> None:
        """Replace the layer's prior and channel, if this method can work with them."""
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
        covariates: Any = None,
    ) -> tuple[State, Problem]:
        """Return the state before the first iteration, and the problem that every iteration is
        given.

        The arguments are those of `UnrolledAMP.forward`.
        """
        options = {"check": check, "mask": mask, "sigma": sigma, "covariates": covariates}
        posed = self.pose(y, A, real=real, pool=pool, resizes=False, **options)
        return self.init(posed.guess, posed.problem)

    def pose(self, y: Any, A: Any, *, real: bool, resizes: bool, **options: Any) -> Posed:
        """Check y and A, and convert them to the solver's terms. This is the half of `start`
        that does not depend on the method."""
        A, model = as_operator(A), Model(self.channel)
        with full_precision(A.device):
            real = real or (self.prior.is_real and A.dtype.is_complex)
            given = with_gaps(accept(y, A, real=real, **options), self.channel)
            design = Design.of(given, model, inspects=False)
            return pose(given, self.prior, model, design, resizes=resizes)

    def init(self, guess: Guess, problem: Problem) -> tuple[State, Problem]:
        """Return the starting state for a problem that has been posed."""
        power = problem.power
        with full_precision(power.device):
            prior = problem.for_these(self.prior.start, guess.x, power)
            if self.in_basis:
                problem = problem._replace(A=in_basis(problem.A, self.prior))
                guess = guess._replace(x=cast(Any, self.prior).to_basis(guess.x))
            A, (x, q, var, channel, coefficients), q_var, memory = self._prepare(problem, guess)
        x_var, variances = var.expand_as(x).contiguous(), torch.cat([var, var], -1)
        change, pace, damping = torch.zeros_like(x), torch.ones_like(power), torch.ones_like(power)
        progress = Progress(change, pace, damping, power.clone(), variances, variances.clone())
        state = State(x, x_var, q, q_var, prior, channel, memory, progress, coefficients)
        return state, problem._replace(A=A)

    def resume(self, state: State, problem: Problem) -> tuple[State, Problem]:
        """Take over the `state` that a layer of another method left. `problem` is as it was
        posed, before any method prepared it."""
        var = state.x_var.mean(-1, keepdim=True) + problem.floor(state.progress.power)
        with full_precision(var.device):
            guess = Guess(state.x, state.q, var, state.channel, state.coefficients)
            A, _, q_var, memory = self._prepare(problem, guess)
        return state._replace(q_var=q_var, memory=memory), problem._replace(A=A)

    def __call__(self, state: State, problem: Problem) -> State:
        with full_precision(state.x.device):
            return super().__call__(state, problem)

    @abstractmethod
    def forward(self, state: State, problem: Problem) -> State:
        """Run one iteration, and return the next state."""

    def cavity(self, state: State, problem: Problem) -> tuple[Tensor, Tensor]:
        """Return the pseudo-measurements r `(..., N)` that gave `state.x`, and their variance.

        Args:
            state: The state that this layer returned.
            problem: The problem that it was given.
        """
        raise NotImplementedError(f"{type(self).__name__} does not keep its r.")

    def rebased(self, state: State, problem: Problem) -> State:
        """The state for another factorisation of the same matrix, which `problem` holds."""
        return state

    def status(self, state: State, problem: Problem, tol: Tensor | float, *, final: bool) -> Tensor:
        """Each signal's `Status` (...). Before the `final` iteration, MAX_ITERATIONS means that
        the signal is still running.

        A first fit of covariates can inflate the noise, so then the variances must settle too.
        """
        strict = problem.covariates is not None
        return convergence_status(state, problem, tol, final=final, strict=strict)

    def prediction(self, state: State, problem: Problem) -> tuple[Tensor, Tensor, Tensor | None]:
        """The cavity (..., M) of each entry of z, which is its prediction from all the other
        measurements: the mean of A·x, the variance, and the mean of any covariates' part."""
        if problem.covariates is None:
            return state.q, state.q_var.expand(state.q.shape), None
        measure = self._channel_pass(state, problem, None)
        cavity = Cavity.of(state, problem, measure, self._exactness)
        return state.q, state.q_var + cavity.var, cavity.mean

    def solution(
        self, state: State, problem: Problem, status: Tensor, count: Tensor | int
    ) -> Outcome:
        """The state's answer, still in the solver's terms. A signal that has diverged is zero, and
        never NaN."""
        x, x_var, lost = state.x, state.x_var, has_blown_up(state, problem)
        if self.in_basis:
            x = cast(Any, self.prior).from_basis(x)
            x_var = x_var.mean(-1, keepdim=True).expand(x.shape)
        x, x_var = (
            self.prior.constrain(x.masked_fill(lost, 0)),
            torch.where(lost, problem.power, x_var),
        )
        x_var, channel, found = map_tensors(finite, (x_var, state.channel, state.coefficients))
        prior = state.prior
        if hasattr(self.prior, "following") and is_replaced(self, "denoise"):
            prior = cast(Any, self.prior).following(self.denoise, prior)
        return Outcome(x, x_var, status, torch.zeros_like(status) + count, prior, channel, found)

    # The steps that a subclass may replace.

    def damping_weight(self, state: State) -> Tensor | float:
        """Return the weight in (0, 1] of this iteration's new messages, as a number or as `(...,
        1)`.

        By default it is the layer's `damping`.

        Args:
            state: The state after the previous iteration.
        """
        adapted = state.progress.damping
        return adapted if self.damping is None else self.damping(adapted)

    def update_prior(self, r: Tensor, r_var: Tensor, estimates: Any) -> Any:
        """Return the prior's next estimates, which the layer then damps.

        By default this is one EM step. It is not called if `estimate` is False.

        Args:
            r: The pseudo-measurements `(..., N)`, which are x plus Gaussian noise.
            r_var: The variance of that noise, `(..., 1)` or `(..., N)`.
            estimates: The prior's present estimates, as a named tuple.
        """
        if self.estimator is not None:
            return self.estimator.fit_prior(self._entry_prior, r, r_var)
        return self._entry_prior.update(r, r_var, estimates)

    def denoise(self, r: Tensor, r_var: Tensor, estimates: Any) -> tuple[Tensor, Tensor]:
        """Return the posterior mean and variance `(..., N)` of x.

        By default this is the prior's `posterior`. The variance sets the Onsager correction, so a
        denoiser of your own must return `r_var` times the derivative of its mean with respect to r.

        Args:
            r: The pseudo-measurements `(..., N)`, which are x plus Gaussian noise.
            r_var: The variance of that noise, `(..., 1)` or `(..., N)`.
            estimates: The prior's estimates, as a named tuple.
        """
        return self._entry_prior.posterior(r, r_var, estimates)

    def update_channel(
        self, s: Tensor, s_var: Tensor, q_var: Tensor, estimates: Any, proposal: Any
    ) -> Any:
        """Return the channel's next estimates, which the layer then damps.

        By default this is the `proposal`. Change an estimate by name, as in
        `proposal._replace(noise_var=...)`. It is not called if `estimate` is False.

        Args:
            s: The slope `(..., M)` of each measurement's log-likelihood under the old estimates.
            s_var: Minus the second derivative of that log-likelihood.
            q_var: The variance of the predictions q, `(..., 1)` or `(..., M)`.
            estimates: The channel's present estimates, as a named tuple.
            proposal: Those estimates after one Newton step.
        """
        if self.estimator is None or self.channel.fixed:
            return proposal
        noise_var = self.estimator.fit_noise(s, s_var, q_var, estimates.noise_var)
        return proposal._replace(noise_var=noise_var)

    # The pieces from which a method builds its `forward`.

    @abstractmethod
    def _prepare(self, problem: Problem, guess: Guess) -> tuple[Any, Guess, Tensor, Any]:
        """Return A and the guess in the form that `forward` needs, then the starting τq and the
        starting memory."""

    @property
    def _entry_prior(self) -> Prior:
        """The prior of the unknowns that this layer solves for."""
        return cast(Any, self.prior).coefficients if self.in_basis else self.prior

    def _measure(self, state: State, problem: Problem) -> OutputUpdate:
        """The output nonlinear update."""
        members = pool_members(state, problem) if self.estimate else None
        if problem.covariates is None:
            q, q_var, estimates = state.q, state.q_var, state.channel
            return OutputUpdate(*problem.measure(self.channel, q, q_var, estimates, members))
        measure = self._channel_pass(state, problem, members)
        return OutputUpdate(*output_update(state, problem, measure, self._exactness))

    @property
    def _exactness(self) -> Exactness:
        """Behind signs an exact linear step needs no allowance, as they are less precise than q."""
        if not (self.solves_exactly and self.channel.levels > 2):
            return Exactness.NONE
        return Exactness.EACH_ROW if self.always_per_entry else Exactness.ON_AVERAGE

    def _channel_pass(self, state: State, problem: Problem, members: Tensor | None) -> Measure:
        return lambda q, q_var: problem.measure(self.channel, q, q_var, state.channel, members)

    def _estimate_prior(self, r: Tensor, r_var: Tensor, state: State, problem: Problem) -> Any:
        """The paper's estimate of the input parameters λ: a damped EM step."""
        old = state.prior
        if not self.estimate:
            return self.prior.record(r, r_var, old)
        members = pool_members(state, problem)
        if members is not None and self.prior.is_exchangeable:  # fit them as one long signal
            first = map_tensors(lambda t: t.flatten(0, r.ndim - 2)[:1], old)
            long = concatenate_rows(r, members), concatenate_rows(r_var.expand(r.shape), members)
            new = self._updated_prior(*long, first)
            new = map_tensors(lambda t, like: t[0].expand(like.shape), new, old)
        else:
            new = self._updated_prior(r, r_var, old)
            new = map_tensors(
                lambda t, was: t if t is was else problem.pooled(t, members), new, old
            )
        return self.prior.record(r, r_var, self._damp(old, new, state, problem))

    def _denoise(self, r: Tensor, r_var: Tensor, prior: Any) -> tuple[Tensor, Tensor]:
        """The input nonlinear update."""
        x, x_var = self.denoise(r, r_var, prior)
        return x, x_var.expand(x.shape)

    def _estimate_channel(self, output: OutputUpdate, state: State, problem: Problem) -> Any:
        """The paper's estimate of the output parameters θ: a damped Newton step."""
        if not self.estimate:
            return state.channel
        old, (s, s_var, proposal, _) = state.channel, output
        if self.detach_estimates:  # a noise level that is known stays in the graph
            known = {"noise_var": old.noise_var} if self.channel.fixed else {}
            proposal = self._detached(proposal)._replace(**known)
        new = self.update_channel(*self._detached((s, s_var, state.q_var, old)), proposal)
        if not self.channel.fixed:
            # The data cannot distinguish noise far below τq from none, so a step may propose zero.
            # The next iteration would then trust the measurements too much, so the fall is limited.
            last, power = self._detached((old.noise_var, problem.power))
            bounds = last / 8, LOUDEST_NOISE * power[..., 0]
            noise_var = problem.pooled(new.noise_var, pool_members(state, problem))
            new = new._replace(noise_var=noise_var.clamp(*bounds))
        return self._damp(old, new, state, problem)

    def _rescale(
        self,
        belief: Belief,
        r: Tensor,
        r_var: Tensor,
        output: OutputUpdate,
        state: State,
        problem: Problem,
        step: Tensor | float,
    ) -> tuple[Belief, Tensor, Tensor]:
        """Correct the overall scale of the belief. Return it, its power, and the factor (..., 1)
        that was applied."""
        belief = belief._replace(coefficients=output.coefficients)
        power, members = belief.power(), pool_members(state, problem)
        if self.anchor is Anchor.NOTHING and (self.estimate or not problem.pool):
            k = normalising_factor(problem.pooled(power, members), problem.power)
        elif self.estimate and self.anchor is Anchor.MEASUREMENTS:
            change = self._detached(self._scale_step(output, state, problem))
            k = problem.pooled(change * step, members).exp()
        elif self.estimate and self.anchor is Anchor.WIDTHS:
            change = self._detached(self.prior.scale_step(r, r_var, belief.x, belief.x_var))
            k = problem.pooled(change * step, members).exp()
        else:
            return belief, power, torch.ones_like(power)
        return belief.times(k, self.prior, self.channel), power * k.square(), k

    def _scale_step(self, output: OutputUpdate, state: State, problem: Problem) -> Tensor:
        """The step (..., 1) in the logarithm of the scale that the measurements call for."""
        var = usual = state.q_var
        if not self.channel.fixed:
            var, usual = (
                var + problem.noise(state.channel),
                var + state.channel.noise_var[..., None],
            )
        q = state.q
        if output.coefficients is not None and scales_covariates(self.channel):
            q = q + problem.explained(output.coefficients)
        return likelihood_scale_step(q, var, usual, output.s, output.s_var)

    def _detached(self, tree: Tree) -> Tree:
        return map_tensors(Tensor.detach, tree) if self.detach_estimates else tree

    def _updated_prior(self, r: Tensor, r_var: Tensor, old: Any) -> Any:
        if not self.detach_estimates:
            return self.update_prior(r, r_var, old)
        r, r_var, given = self._detached((r, r_var, old))
        new = self.update_prior(r, r_var, given)
        is_held = all(a is b for a, b in zip(leaves(new), leaves(given), strict=True))
        return old if is_held else new  # a prior that is known stays in the graph

    def _damp(self, old: Any, new: Any, state: State, problem: Problem) -> Any:
        """Move the estimates part of the way from `old` to `new`."""
        adapted = problem.pooled(state.progress.damping)
        if self.damping is None:  # each signal's own step, for estimates of any shape
            return map_tensors(lambda a, b: blend(a, b, broadcast_like(adapted, a)), old, new)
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
        """Assemble the next state, and adapt the damping for the next iteration."""
        x, x_var, prior, channel, coefficients = belief
        last, change = state.progress, x - state.x
        if self.damping is None:
            damping, pace = adapt(last.damping, last.change, change)
            damping = damping.clamp(min=self.least_damping)
        else:
            pace = torch.ones_like(last.pace)
            damping = pace * step
        variances = torch.stack([x_var.mean(-1), q_var.mean(-1) + channel.noise_var], -1).detach()
        progress = Progress(change, pace, damping, power, variances, last.variances)
        return State(x, x_var, q, q_var, prior, channel, memory, progress, coefficients)
