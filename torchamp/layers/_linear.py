"""GVAMP's linear step: the LMMSE estimate of x and z = A·x from Gaussian messages about both."""

from collections.abc import Callable
from typing import NamedTuple

import torch
from torch import Tensor

from torchamp._numerics.complex import abs2, blend
from torchamp._numerics.iterative import inner
from torchamp._numerics.tensors import TINY
from torchamp.layers._exact import Gaussian, WithSolver
from torchamp.operators import SVD, Operator
from torchamp.operators._inspection import detached

LEAST_SHARE = 1e-6  # the least share that either message has in a posterior's precision


class Message(NamedTuple):
    """A Gaussian about x or z, with its mean also in the basis of the singular vectors."""

    mean: Tensor
    var: Tensor
    image: Tensor  # diag(values)·Vᴴ·mean for x, Uᴴ·mean for z

    def scaled(self, k: Tensor) -> "Message":
        return Message(self.mean * k, self.var * k**2, self.image * k)


class LinearStep(NamedTuple):
    """A = U·diag(values)·Vᴴ.

    The gradient of singular vectors is infinite where singular values repeat, as they do in an
    orthogonal matrix, though that of the estimate is not. So if A is being trained, U and V are
    held constant, and `live`, which is A itself, supplies the gradient that they would carry.
    """

    A: Operator
    U: Operator
    values: Tensor
    V: Operator
    live: Operator | None

    @classmethod
    def of(cls, A: Operator) -> "LinearStep":
        U, values, V = A.svd()
        if values.requires_grad:
            held = detached(U), detached(V)
            if not any(side(values.detach()).requires_grad for side in held):
                return cls(A, held[0], values, held[1], A)
        return cls(A, U, values, V, None)

    def about_x(self, mean: Tensor, var: Tensor) -> Message:
        return Message(mean, var, self._held_values * self.V.H(mean))

    def about_z(self, mean: Tensor, var: Tensor) -> Message:
        return Message(mean, var, self.U.H(mean))

    def arguments(
        self, step: Callable[[Message, Message], Gaussian], x: Message, z: Message
    ) -> tuple[Tensor, Tensor, Tensor, Tensor, Operator]:
        """What a layer's linear step is given, so that by default it is `step(x, z)`. A mean that
        comes back unchanged needs no product."""

        def solve(mean: Tensor, var: Tensor, z_mean: Tensor, z_var: Tensor) -> Gaussian:
            return step(
                Message(mean, var, x.image) if mean is x.mean else self.about_x(mean, var),
                Message(z_mean, z_var, z.image)
                if z_mean is z.mean
                else self.about_z(z_mean, z_var),
            )

        factors = SVD(self.U, self.values, self.V) if self.live is None else None
        return x.mean, x.var, z.mean, z.var, WithSolver(self.A, solve, factors)

    def to_x(self, x: Message, z: Message) -> tuple[Tensor, Tensor]:
        """The extrinsic mean and variance of x: its LMMSE estimate, with the message `x` divided
        out."""
        gain, measured, rest = self._weigh(x, z, self.V.shape[-2])
        step = self.V(gain * (z.image - x.image))
        if self.live is not None:
            step = step + self._through_matrix(self.live, x, z, gain)[0]
        return torch.addcdiv(x.mean, step, measured), x.var * rest / measured

    def to_z(self, x: Message, z: Message) -> tuple[Tensor, Tensor]:
        """The extrinsic mean and variance of z: its LMMSE estimate, with the message `z` divided
        out."""
        gain, measured, rest = self._weigh(x, z, m := self.U.shape[-2])
        gap, held = z.image - x.image, self._held_values
        if gap.shape[-1] == m:  # without noise the estimate is nearly z.mean, and would cancel
            step = -self.U(gap / (1 + held.square() * x.var / z.var))
        else:
            step = self.U(torch.addcmul(x.image, held * gain, gap)) - z.mean
        if self.live is not None:
            step = step + self._through_matrix(self.live, x, z, gain)[1]
        return torch.addcdiv(z.mean, step, rest), z.var * measured / rest

    def without_overshoot(self, old: Message, new: Message, z: Message) -> Message:
        """The message `new`, moved back towards `old` if a shorter step fits `z` clearly better.

        `to_x` scales up the measured part of an error, on the assumption that the unmeasured part
        is as large. That overshoots if A measures just the directions in which the errors lie, as a
        camera does with a picture. For a random A the whole step is the best one (Liu, Huang and
        Kurkoski, 2022).
        """
        change, residual = new.image - old.image, z.image - old.image
        size = inner(change, change) + TINY
        chance = 3 * (size * abs2(residual).mean(-1, keepdim=True) + TINY).sqrt()
        safe = self._weigh(old, z, self.V.shape[-2])[1]
        step = ((inner(change, residual) + chance) / size).maximum(safe).clamp(max=1).detach()
        return Message(blend(old.mean, new.mean, step), new.var, blend(old.image, new.image, step))

    @property
    def _held_values(self) -> Tensor:
        return self.values if self.live is None else self.values.detach()

    def _weigh(self, x: Message, z: Message, size: int) -> tuple[Tensor, Tensor, Tensor]:
        """The Wiener gain for each singular value, and the shares of `size` dimensions that `z`
        and `x` then determine. The shares sum to 1; each is computed without cancellation."""
        ratio = x.var / z.var
        pull = self.values * ratio
        snr = self.values * pull
        whole = 1 + snr
        measured = (snr / whole).sum(-1, keepdim=True) / size
        rest = (whole.reciprocal().sum(-1, keepdim=True) + (size - snr.shape[-1])) / size
        if self.live is not None:  # the gain's gradient in A comes from `_through_matrix`
            pull = self._held_values * ratio
            whole = 1 + self._held_values * pull
        return pull / whole, measured.clamp(min=LEAST_SHARE**2), rest.clamp(min=LEAST_SHARE)

    def _through_matrix(
        self, A: Operator, x: Message, z: Message, gain: Tensor
    ) -> tuple[Tensor, Tensor]:
        """Zeros whose gradients are those of the estimates of x and z with respect to A."""
        with torch.no_grad():
            estimate = x.mean + self.V(gain * (z.image - x.image))
        forward = A(estimate)
        backward = A.H((z.mean - forward).detach())
        forward, backward = forward - forward.detach(), backward - backward.detach()
        push, values = x.var / z.var * backward, self._held_values
        dx = push - self.V(gain * (values * self.V.H(push) + self.U.H(forward)))
        return dx, forward + self.U(values * self.V.H(dx))
