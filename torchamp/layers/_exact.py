"""The steps that GVAMP and EP share. Both solve a Gaussian model of x and z = A·x exactly."""

from abc import abstractmethod
from collections.abc import Callable

from torch import Tensor

from torchamp._posing.problem import Problem
from torchamp.layers._base import Layer
from torchamp.layers._state import State
from torchamp.operators import SVD, Operator

Gaussian = tuple[Tensor, Tensor]  # a mean and a variance


class ExactLayer(Layer):
    """A layer in which the channel and the prior exchange extrinsic messages with a linear step."""

    def channel_extrinsic(
        self, q: Tensor, q_var: Tensor, s: Tensor, s_var: Tensor, noise_var: Tensor
    ) -> Gaussian:
        """Return the channel's message `(z, z_var)` about A·x, which the layer then damps.

        It is the channel's posterior with the prediction q divided out. For analogue values that is
        y and the noise variance.

        Args:
            q: The prediction `(..., M)` of A·x from the last iteration.
            q_var: Its variance. All variances are `(..., 1)` in GVAMP, and for each entry in EP.
            s: The slope `(..., M)` of each measurement's log-likelihood in q.
            s_var: Minus the second derivative of that log-likelihood.
            noise_var: The present estimate of the noise variance, `(..., 1)` or `(..., M)`.
        """
        return q.addcdiv(s, s_var), self._unexplained(q_var, s_var, noise_var) / s_var

    def linear_estimate(
        self, x: Tensor, x_var: Tensor, z: Tensor, z_var: Tensor, A: Operator
    ) -> Gaussian:
        """Return the pseudo-measurements `(r, r_var)`, which are the signal plus Gaussian noise.

        By default r is the LMMSE estimate of the signal, with the prior's message divided out.

        Args:
            x: The mean `(..., N)` of the prior's damped message.
            x_var: Its variance.
            z: The mean `(..., M)` of the channel's damped message.
            z_var: Its variance.
            A: The operator, scaled so that its rows have unit norm on average. `A.svd()` has its
                singular values and vectors. Pass this same A on to `super()`.
        """
        return _solver(A)(x, x_var, z, z_var)

    @abstractmethod
    def prior_extrinsic(self, r: Tensor, r_var: Tensor, x: Tensor, x_var: Tensor) -> Gaussian:
        """Return the mean and the variance of the prior's message, which the layer then damps.

        It is the denoiser's posterior with r divided out, which is the Onsager correction.

        Args:
            r: The pseudo-measurements `(..., N)`.
            r_var: The variance of their noise.
            x: The denoiser's mean `(..., N)`.
            x_var: Its variance.
        """

    def linear_prediction(
        self, x: Tensor, x_var: Tensor, z: Tensor, z_var: Tensor, A: Operator
    ) -> Gaussian:
        """Return the prediction `(q, q_var)` of A·x for the next iteration.

        By default it is the LMMSE estimate of A·x, with the channel's message divided out. The
        arguments are those of `linear_estimate`.
        """
        return _solver(A)(x, x_var, z, z_var)

    def cavity(self, state: State, problem: Problem) -> Gaussian:
        return state.memory.r, state.memory.r_var

    @abstractmethod
    def _unexplained(self, q_var: Tensor, s_var: Tensor, noise_var: Tensor) -> Tensor:
        """1 − τs·τq, the share of τq that a measurement leaves."""


class WithSolver(Operator):
    """A as a linear step is given it: with the layer's own way to `solve` that step, which reuses
    what the layer has already computed."""

    def __init__(
        self, inner: Operator, solve: Callable[..., Gaussian], svd: SVD | None = None
    ) -> None:
        self.shape, self.dtype, self.device = inner.shape, inner.dtype, inner.device
        self.inner, self.solve, self._svd = inner, solve, svd

    def forward(self, x: Tensor) -> Tensor:
        return self.inner.forward(x)

    def adjoint(self, z: Tensor) -> Tensor:
        return self.inner.adjoint(z)

    def norm(self) -> Tensor:
        return self.inner.norm()

    def svd(self) -> SVD:
        return self.inner.svd() if self._svd is None else self._svd


def _solver(A: Operator) -> Callable[..., Gaussian]:
    if not isinstance(A, WithSolver):
        raise TypeError(
            "The built-in linear step takes only the A that your step was given. For another "
            "matrix, write out the estimate from its `svd()`."
        )
    return A.solve
