"""Generalised vector AMP (Schniter, Rangan and Fletcher, 2016), with the same estimation."""

from typing import Any, NamedTuple

import torch
from torch import Tensor

from torchamp._tensors import blend
from torchamp.layers._base import Layer
from torchamp.layers._problem import Problem
from torchamp.layers._state import State
from torchamp.operators import Operator
from torchamp.operators._balance import balance
from torchamp.operators._base import Scaled

_LEAST_SHARE = 1e-6  # of a posterior's precision that either of its two messages is given
_MOST_KEPT = 0.99  # of r's variance that the denoiser is taken to leave


class Factors(NamedTuple):
    """A = diag(row)·U·diag(values)·Vᴴ·diag(column). Messages live between the gains."""

    row: Tensor
    U: Operator
    values: Tensor
    V: Operator
    column: Tensor

    @property
    def shape(self) -> tuple[int, ...]:
        return *self.values.shape[:-1], self.U.shape[-2], self.V.shape[-2]

    def weigh(self, var: Tensor, precision: Tensor, size: int) -> tuple[Tensor, Tensor, Tensor]:
        """The Wiener gain over each singular value, for x of variance `var` and z measured with
        `precision`; and the shares of `size` dimensions that z and x then determine."""
        snr = self.values.square() * (var * precision)
        kept = (1 + snr).reciprocal()
        measured = (snr * kept).sum(-1, keepdim=True) / size
        rest = (kept.sum(-1, keepdim=True) + (size - self.values.shape[-1])) / size
        gain = self.values * (var * precision) * kept
        return gain, measured.clamp(min=_LEAST_SHARE**2), rest.clamp(min=_LEAST_SHARE)


class Memory(NamedTuple):
    """The damped messages to the linear step: the channel's on z, the prior's on x."""

    weighted_z: Tensor  # the mean times the precision
    precision: Tensor
    x: Tensor
    x_var: Tensor
    image: Tensor  # diag(values)·Vᴴ·x


class GVAMPLayer(Layer):
    """One iteration of GVAMP. It needs the SVD of A, and two products with each of U and V.

    An exact linear estimate takes the place of GAMP's linear updates, so it suits matrices of any
    conditioning. See `Layer` for the arguments.
    """

    def forward(self, state: State, problem: Problem) -> State:
        A, old, step = problem.A, state.memory, self._step(state)
        m, n = A.shape[-2:]

        # What the measurements say of z beyond q, as a Gaussian message.
        s, s_var, noise = self._measure(state, problem)
        curvature = (s_var * A.row.square()).mean(-1, keepdim=True)
        q_var = (state.q_var / A.row.square()).mean(-1, keepdim=True)
        curvature = curvature + _LEAST_SHARE / (problem.power + state.channel.noise_var[..., None])
        kept = (1 - curvature * q_var).clamp(min=_LEAST_SHARE)
        weighted_z = blend(old.weighted_z, (curvature * state.q / A.row + s * A.row) / kept, step)
        precision = blend(old.precision, curvature / kept, step)
        z = weighted_z / precision
        rotated = A.U.H(z)

        # The linear estimate of x, less what the prior said.
        gain, measured, rest = A.weigh(old.x_var, precision, n)
        r = old.x + A.V(gain * (rotated - old.image) / measured)
        r_var = old.x_var * rest / measured

        # EM steps on the prior, and what it says of x beyond r.
        belief = self._denoise(r / A.column, r_var / A.column.square(), state, problem)
        k = belief.factor
        r, r_var, z, rotated, precision = r * k, r_var * k**2, z * k, rotated * k, precision / k**2
        x_var = ((belief.x_var + problem.floor) * A.column.square()).mean(-1, keepdim=True)
        kept = (x_var / r_var).clamp(max=_MOST_KEPT)
        x = blend(old.x * k, (belief.x * A.column - kept * r) / (1 - kept), step)
        x_var = blend(old.x_var * k**2, r_var * kept / (1 - kept), step)
        image = A.values * A.V.H(x)

        # The linear estimate of z, less what the measurements said.
        gain, measured, rest = A.weigh(x_var, precision, m)
        q = (A.U(image + A.values * gain * (rotated - image)) - measured * z) * (A.row / rest)
        q_var = measured / (rest * precision) * A.row.square()

        memory = Memory(z * precision, precision, x, x_var, image)
        return self._advance(state, belief, q, q_var, noise, memory)

    def _prepare(self, A: Scaled, x: Tensor, power: Tensor) -> tuple[Any, Tensor, Tensor, Any]:
        row = column = power.new_ones(1)
        if self.per_entry:
            row, even, column = balance(A.inner)
            A = Scaled(even, A.factor)
        U, values, V = A.svd()
        batch, nothing = x.shape[:-1], torch.zeros_like(power)
        z, image = x.new_zeros(*batch, A.shape[-2]), x.new_zeros(*batch, values.shape[-1])
        memory = Memory(z, nothing, x.clone(), power.clone(), image)
        return Factors(row, U, values, V, column), x, power * row.square(), memory
