"""Expectation propagation (Minka, 2001), with a variance for each entry and each measurement.

The prior of each entry and the likelihood of each measurement are replaced by Gaussians, called
sites, and that Gaussian model is solved exactly. Dividing one site out of the posterior leaves its
cavity, which is (r, τr) for an entry and (q, τq) for a measurement. The prior and the channel then
refit each site to its cavity.
"""

import math
from functools import partial
from typing import Any, NamedTuple

import torch
from torch import Tensor

from torchamp._numerics.complex import abs2, blend
from torchamp._posing.problem import Guess, Problem
from torchamp.channels._base import FINE_LEVELS
from torchamp.layers._base import OutputUpdate
from torchamp.layers._exact import ExactLayer, Gaussian, WithSolver
from torchamp.layers._gaussian_model import Factorised, Iterated, Model, Posterior
from torchamp.layers._scale import Belief
from torchamp.layers._state import State, convergence_status
from torchamp.layers._windows import Windowed
from torchamp.operators import Operator
from torchamp.operators._balance import row_energy
from torchamp.operators._band import band_of
from torchamp.operators._inspection import can_factorise, dense_without_underflow

_NEGLIGIBLE = 1e-8  # the share of a precision or a variance that counts as none
_ITERATED_TOL_FACTOR = 300  # widens `tol`, as conjugate gradients never bring x fully to rest
_ITERATED_NOISE_FLOOR = 0.03  # the share of τq added as noise, so that a few steps converge
_FINEST = 1e-5  # the relative error below which the model's matrix could not be factorised

Solved = tuple[Tensor, Gaussian, Gaussian, Any]  # x, (r, τr), (q, τq) and the solver's memory


class System(NamedTuple):
    """A, the solver of the Gaussian model, and the squared norms of A's rows."""

    A: Operator
    solver: Factorised | Windowed | Iterated
    rows: Tensor

    @property
    def shape(self) -> tuple[int, ...]:
        return self.A.shape


class Sites(NamedTuple):
    """The Gaussian sites of the entries (..., N) and of the measurements (..., M)."""

    mean: Tensor
    var: Tensor
    weighted_z: Tensor  # the mean times the precision, which is zero before any information
    precision: Tensor

    def scaled(self, k: Tensor) -> "Sites":
        return Sites(self.mean * k, self.var * k**2, self.weighted_z / k, self.precision / k**2)


class Memory(NamedTuple):
    """The damped sites, the floor that was added to τq, the warm start for conjugate gradients,
    and what the denoiser was given."""

    sites: Sites
    floor: Tensor
    solver: Any
    r: Tensor
    r_var: Tensor


class EPLayer(ExactLayer):
    """One iteration of expectation propagation (EP), which makes no assumption about A.

    It suits matrices with high mutual coherence, such as blurs and fine grids, and uneven sampling.
    GAMP and GVAMP fail on those. For each signal it takes a Cholesky factorisation, at a cost of
    M·N·min(M, N). A long record of three bits or more through a short pulse is solved in
    overlapping windows. Otherwise, if that cost exceeds 2³⁰, it uses conjugate gradients, at 200 to
    700 products.

    The arguments are those of `Layer`, and `per_entry` is always in effect. A subclass may replace
    the same steps as one of `GVAMPLayer`. One solve gives both linear steps and the layer's x, so
    here `linear_prediction` comes before `prior_extrinsic`.
    """

    always_per_entry = True
    least_damping = 0.25
    unit_free = True
    # A site and the component of the prior that it belongs to can chase each other in a small
    # cycle, which no damping ends.
    patience = 200

    def forward(self, state: State, problem: Problem) -> State:
        old, step = state.memory.sites, self.damping_weight(state)

        # Refit the sites of the measurements.
        output = self._measure(state, problem)
        noise_var = problem.noise(state.channel)
        s_var = _floored_curvature(output, state.q_var + noise_var)
        z, z_var = self.channel_extrinsic(state.q, state.q_var, output.s, s_var, noise_var)
        z_var = z_var + state.memory.floor
        sites = old._replace(
            weighted_z=blend(old.weighted_z, z / z_var, step),
            precision=blend(old.precision, z_var.reciprocal(), step),
        )

        # Solve the Gaussian model, and form the cavities.
        x, (r, r_var), (q, q_var), solved = self._linear_steps(sites, state, problem)

        # The parameters and the denoiser, and with them the sites of the entries.
        prior = self._estimate_prior(r, r_var, state, problem)
        channel = self._estimate_channel(output, state, problem)
        denoised, x_var = self._denoise(r, r_var, prior)
        mean, var = self.prior_extrinsic(r, r_var, denoised, x_var)
        var = var.maximum(_NEGLIGIBLE * r_var.minimum(problem.power))

        # All sites are updated at once, so entries with coherent columns would overshoot together.
        # They take half a step. An entry that is well determined alone takes the whole step.
        weight = torch.lerp((old.var / (old.var + r_var)) ** 4, torch.ones_like(var), step / 2)
        if self.damping is None and not self.estimate:  # unless a long run shows that it cycles
            adapted = state.progress.damping
            weight = weight.where(adapted >= self.least_damping, adapted / 2)
        mean, var = blend(old.mean, mean, weight), old.var * (var / old.var) ** weight

        # The two means agree in the end. Until then, only the Gaussian model's fits y.
        # The denoiser's stays in the graph, as DDP needs a gradient for the last layer's weights.
        belief = Belief(x + 0 * denoised, x_var + abs2(denoised - x), prior, channel)
        belief, power, k = self._rescale(belief, r, r_var, output, state, problem, step)

        floor = problem.A.rows * (problem.floor(power) + _FINEST**2 * problem.power)
        if isinstance(problem.A.solver, Iterated):
            floor = floor + _ITERATED_NOISE_FLOOR * k**2 / (q_var + floor).reciprocal().mean(
                -1, keepdim=True
            )
        memory = Memory(
            sites._replace(mean=mean, var=var).scaled(k), floor, solved, r * k, r_var * k**2
        )
        return self._advance(state, step, belief, power, q * k, q_var * k**2 + floor, memory)

    def prior_extrinsic(self, r: Tensor, r_var: Tensor, x: Tensor, x_var: Tensor) -> Gaussian:
        """Return the mean and the variance of a Gaussian site under which r gives the mean `x`.

        Matching the variance too, as Minka does, needs negative site variances for uncertain
        entries, and diverges if the columns are coherent. A zero-mean site that shrinks r as much
        as the prior does is always stable. The site's mean leaves zero only if the prior's
        posterior is narrower than such a site would make it, as for known symbols.
        """
        shrinkage = ((abs2(x) + _NEGLIGIBLE**2 * x_var) / (abs2(r) + _NEGLIGIBLE**2 * r_var)).sqrt()
        gain = shrinkage.minimum(x_var / (0.9 * r_var))
        rest, var = 1 - gain - 8 * torch.finfo(gain.dtype).eps, r_var * gain
        widest = 4 * (abs2(x) + x_var).amax(-1, keepdim=True)
        pinned = (10 * (1 - gain / shrinkage)).clamp(0, 1)
        return (x - gain * r) * (pinned / rest.clamp(min=0.1)), var / rest.maximum(var / widest)

    def near(self, state: State, problem: Problem, x: Tensor, z_var: Tensor) -> State:
        """Move the starting `state` to a sparse guess `x`, whose residual has the variance
        `z_var` (..., 1)."""
        sites = state.memory.sites._replace(var=abs2(x) + _NEGLIGIBLE * problem.power)
        q_var, noise_var = z_var.expand_as(state.q_var) / 2, z_var[..., 0] / 2
        return state._replace(
            x=x,
            q=problem.A.A(x),
            q_var=q_var + state.memory.floor,
            channel=state.channel
            if self.channel.fixed
            else state.channel._replace(noise_var=noise_var),
            memory=state.memory._replace(sites=sites),
        )

    def status(self, state: State, problem: Problem, tol: Tensor | float, *, final: bool) -> Tensor:
        """The strict test, which waits for the variances: EP solves for x afresh in each
        iteration, so x settles long before the sites do."""
        sampled = isinstance(problem.A.solver, Iterated)
        return convergence_status(
            state, problem, tol * (_ITERATED_TOL_FACTOR if sampled else 1), final=final, strict=True
        )

    def _unexplained(self, q_var: Tensor, s_var: Tensor, noise_var: Tensor) -> Tensor:
        """It would suffer cancellation, so it is summed from the quantiser's and noise's parts."""
        left = 1 - s_var * (q_var + noise_var) - 8 * torch.finfo(s_var.dtype).eps
        return left.relu() + s_var * noise_var

    def _linear_steps(self, sites: Sites, state: State, problem: Problem) -> Solved:
        """`_solve`, through the two public steps. If one changes a message, it gets a new solve."""
        solved = self._solve(sites, state, problem)
        own = sites.mean, sites.var, sites.weighted_z / sites.precision, 1 / sites.precision

        def solve(part: int, *given: Tensor) -> Any:
            if all(theirs is ours for theirs, ours in zip(given, own, strict=True)):
                return solved[part]
            mean, var, z, z_var = (a.expand_as(b) for a, b in zip(given, own, strict=True))
            return self._solve(Sites(mean, var, z / z_var, 1 / z_var), state, problem)[part]

        r, r_var = self.linear_estimate(*own, WithSolver(problem.A.A, partial(solve, 1)))
        about_z = self.linear_prediction(*own, WithSolver(problem.A.A, partial(solve, 2)))
        return solved[0], (r, r_var.expand(r.shape)), about_z, solved[3]

    def _solve(self, sites: Sites, state: State, problem: Problem) -> Solved:
        (A, solver, _), (mean, var, weighted_z, precision) = problem.A, sites
        row, column, z = precision.sqrt(), var.sqrt(), weighted_z / precision
        constraint = (
            _scale_constraint(A, state.x, precision)
            if self._is_quantised and not isinstance(solver, Windowed)
            else torch.zeros_like(mean)
        )
        length = (constraint * (state.x - mean)).sum(-1, keepdim=True)
        model = Model(
            row,
            column,
            constraint,
            torch.cat([(z - A(mean)) * row, length], -1),
            (state.x - mean) / column,
        )
        u, noise, solved = solver.solve(model, state.memory.solver)
        noise = Posterior(*(part[..., :-1] for part in noise))

        known = u.known.maximum(_NEGLIGIBLE * var / (var + problem.power))
        seen = noise.known.clamp(min=_NEGLIGIBLE**2)
        r_var = var * u.unknown.clamp(min=_NEGLIGIBLE**2) / known
        if self.estimate and not self.channel.fixed:
            # The noise is estimated one step late. Until it has caught up, τr makes up for it.
            misfit = (precision * abs2(noise.mean)).sum(-1) / (precision * seen).sum(-1)
            r_var = r_var * misfit.clamp(min=1)[..., None]
        about_z = z - noise.mean / (seen * row), noise.unknown.clamp(min=0) / (seen * precision)
        return mean + column * u.mean, (mean + column * u.mean / known, r_var), about_z, solved

    def _estimate_channel(self, output: OutputUpdate, state: State, problem: Problem) -> Any:
        """Let the noise estimate rise no faster than it may fall.

        In the first iterations the largest entries are still shrunk too much, and their residual
        looks like noise.
        """
        most = 8 * state.channel.noise_var + 1e-4 * state.q_var.mean(-1)
        proposal = output.proposal._replace(noise_var=output.proposal.noise_var.minimum(most))
        return super()._estimate_channel(output._replace(proposal=proposal), state, problem)

    def _scale_step(self, output: OutputUpdate, state: State, problem: Problem) -> Tensor:
        """Analogue values need no step, since the exact solve already gives their scale."""
        return super()._scale_step(output, state, problem) * float(self._is_quantised)

    def _prepare(self, problem: Problem, guess: Guess) -> tuple[Any, Guess, Tensor, Any]:
        # One solve finds any mean, so only a warm start's guess is of use: for the entries' sizes.
        A, var = problem.A, guess.var
        x, q = (part * (var < problem.power) for part in guess[:2])
        system = System(
            A, _solver_for(A, self.channel.levels), row_energy(A.inner).clamp(min=_NEGLIGIBLE)
        )
        q_var = system.rows * var
        sites = Sites(torch.zeros_like(x), abs2(x) + var, torch.zeros_like(q), _NEGLIGIBLE / q_var)
        unseen = torch.zeros_like(x), sites.var.clone()
        memory = Memory(sites, _FINEST**2 * q_var, system.solver.start(q), *unseen)
        return system, guess._replace(x=x, q=q), q_var, memory

    @property
    def _is_quantised(self) -> bool:
        return self.channel.levels < math.inf


def _solver_for(A: Operator, levels: float) -> Factorised | Windowed | Iterated:
    """Behind a coarse quantiser, a window alone would not know the scale of its entries."""
    if levels >= FINE_LEVELS and (band := band_of(A)):
        return Windowed.of(A, band)
    return Factorised(dense_without_underflow(A)) if can_factorise(A) else Iterated(A)


def _floored_curvature(output: OutputUpdate, var: Tensor) -> Tensor:
    """τs with a floor, since a site with zero precision could not pass on a non-zero slope."""
    return output.s_var.maximum(1e-3 * abs2(output.s).minimum(1 / var)) + _NEGLIGIBLE / var


def _scale_constraint(A: Operator, x: Tensor, precision: Tensor) -> Tensor:
    """An extra row (..., N) for the model, which fixes the norm of A·x as tightly as any other
    direction.

    Behind a quantiser, only measurements near an edge have any precision, and an edge at zero says
    nothing about the norm. Without this row the Gaussian model would leave the scale so uncertain
    that even the largest entry might be zero.
    """
    z = A(x)
    energy = abs2(z) + torch.finfo(precision.dtype).tiny ** 0.5
    total = energy.sum(-1, keepdim=True)
    along = (precision * (energy / total)).sum(-1, keepdim=True)
    lacking = (precision.mean(-1, keepdim=True) - along).maximum(_NEGLIGIBLE * along)
    return A.H(z * total.rsqrt()).conj() * lacking.sqrt()
