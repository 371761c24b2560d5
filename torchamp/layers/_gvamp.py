"""Generalised vector AMP (Schniter, Rangan and Fletcher, 2016), with the same estimation."""

from typing import Any, NamedTuple

import torch
from torch import Tensor

from torchamp._numerics.complex import blend
from torchamp._posing.problem import Guess, Problem
from torchamp.layers._base import OutputUpdate
from torchamp.layers._exact import ExactLayer, Gaussian
from torchamp.layers._linear import LEAST_SHARE, LinearStep, Message
from torchamp.layers._scale import Belief
from torchamp.layers._state import State
from torchamp.operators._balance import balance
from torchamp.operators._simple import Scaled

MOST_KEPT = 0.99  # the ceiling on the denoiser's divergence, τx/τr, as 1 would divide by zero


class Factors(NamedTuple):
    """A = diag(row)·B·diag(column), with the LMMSE step for B. The messages are about B's input
    and output."""

    row: Tensor
    linear: LinearStep
    column: Tensor
    shape: tuple[int, ...]


class Memory(NamedTuple):
    """The damped messages to the linear step, which are the channel's about z and the prior's about
    x, and what the denoiser was given."""

    weighted_z: Tensor  # the mean times the precision, which is zero before any information
    precision: Tensor
    x: Message
    r: Tensor
    r_var: Tensor


class GVAMPLayer(ExactLayer):
    """One iteration of generalised vector approximate message passing (GVAMP).

    An exact LMMSE estimate takes the place of GAMP's linear updates, so it suits matrices of any
    condition number. It needs the SVD of A, and takes two products with each of U and V. The
    arguments are those of `Layer`.

    A subclass may replace the four steps of `Layer` and the four below. With `per_entry`, those
    below see A without the gains of its rows and columns, and x and z in the units of that matrix.
    """

    unit_free = True

    def forward(self, state: State, problem: Problem) -> State:
        (row, linear, column, _), old, step = problem.A, state.memory, self.damping_weight(state)

        # The channel's extrinsic message about z.
        output = self._measure(state, problem)
        q, q_var, s, s_var = state.q, state.q_var, output.s, output.s_var
        if self.per_entry:
            q, q_var, s, s_var = q / row, q_var / row.square(), s * row, s_var * row.square()
        noise_var = state.channel.noise_var[..., None]
        s_var = s_var.mean(-1, keepdim=True).maximum(LEAST_SHARE / (problem.power + noise_var))
        mean, var = self.channel_extrinsic(q, q_var.mean(-1, keepdim=True), s, s_var, noise_var)
        z_var = blend(old.precision, var.reciprocal(), step).reciprocal()
        z = linear.about_z(blend(old.weighted_z, mean / var, step) * z_var, z_var)

        # The linear estimate of x, then the parameters, the denoiser and the scale.
        r, r_var = self.linear_estimate(*linear.arguments(linear.to_x, old.x, z))
        entry_var = torch.addcdiv(LEAST_SHARE / problem.power, column.square(), r_var).reciprocal()
        r = r * (column * entry_var / r_var)
        prior = self._estimate_prior(r, entry_var, state, problem)
        channel = self._estimate_channel(output, state, problem)
        belief = Belief(*self._denoise(r, entry_var, prior), prior, channel)
        seen = r, entry_var, belief
        belief, power, k = self._rescale(belief, r, entry_var, output, state, problem, step)
        r, r_var, z, last = r * k, r_var * (gain := k.square()), z.scaled(k), old.x.scaled(k)

        # The prior's extrinsic message about x, then the linear estimate of z.
        x_var = ((belief.x_var + problem.floor(power)) * column.square()).mean(-1, keepdim=True)
        noisy, denoised = (r * column, belief.x * column) if self.per_entry else (r, belief.x)
        mean, var = self.prior_extrinsic(noisy, r_var, denoised, x_var)
        x = linear.about_x(blend(last.mean, mean, step), blend(last.var, var, step))
        if self.prior.has_structure:
            x = linear.without_overshoot(last, x, z)
        q, q_var = self._predict(linear, x, z, *seen)
        if self.per_entry:
            q, q_var = q * row, q_var * row.square()

        memory = Memory(z.mean / z.var, z.var.reciprocal(), x, r, entry_var * gain)
        return self._advance(state, step, belief, power, q, q_var, memory)

    def prior_extrinsic(self, r: Tensor, r_var: Tensor, x: Tensor, x_var: Tensor) -> Gaussian:
        kept = (x_var / r_var).clamp(max=MOST_KEPT)
        rest = 1 - kept
        return torch.addcmul(x, kept, r, value=-1) / rest, r_var * kept / rest

    def rebased(self, state: State, problem: Problem) -> State:
        x = problem.A.linear.about_x(*state.memory.x[:2])
        return state._replace(memory=state.memory._replace(x=x))

    def _unexplained(self, q_var: Tensor, s_var: Tensor, noise_var: Tensor) -> Tensor:
        return (1 - s_var * q_var).clamp(min=LEAST_SHARE)

    def _estimate_channel(self, output: OutputUpdate, state: State, problem: Problem) -> Any:
        """Keep the noise estimate above a floor, for a smooth signal of which all is measured.

        With less noise, a Gaussian prior would pass more of r than `MOST_KEPT`. The Onsager
        correction would then be too small, and each q would repeat its own measurement.
        """
        is_complete = problem.A.shape[-2] >= MOST_KEPT * problem.A.shape[-1]
        if is_complete and self.prior.has_basis and not self.channel.fixed:
            least = 2 * (1 - MOST_KEPT) * state.q_var.mean(-1)
            noise_var = output.proposal.noise_var.maximum(least)
            output = output._replace(proposal=output.proposal._replace(noise_var=noise_var))
        return super()._estimate_channel(output, state, problem)

    def _predict(
        self, linear: LinearStep, x: Message, z: Message, r: Tensor, r_var: Tensor, belief: Belief
    ) -> tuple[Tensor, Tensor]:
        """The cavity q and its variance τq, once the denoiser has turned `r` into `belief`."""
        return self.linear_prediction(*linear.arguments(linear.to_z, x, z))

    def _prepare(self, problem: Problem, guess: Guess) -> tuple[Any, Guess, Tensor, Any]:
        var = guess.var
        A, row, column = problem.A, var.new_ones(1), var.new_ones(1)
        if self.per_entry:
            row, even, column = balance(A.inner)
            A = Scaled(even, A.factor)
        linear = LinearStep.of(A)
        x = linear.about_x(guess.x * column, var.clone())
        unseen = torch.zeros_like(guess.x), var * torch.ones_like(column)
        memory = Memory(torch.zeros_like(guess.q), torch.zeros_like(var), x, *unseen)
        return Factors(row, linear, column, A.shape), guess, var * row.square(), memory
