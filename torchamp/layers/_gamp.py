"""Generalised approximate message passing with parameter estimation: the paper's Algorithm 1."""

from typing import Any, NamedTuple

import torch
from torch import Tensor

from torchamp._kernels.eligibility import has_native_kernel
from torchamp._kernels.iteration import gamp_iteration
from torchamp._numerics.complex import blend, real_dtype
from torchamp._posing.problem import Guess, Problem
from torchamp.layers._base import Layer
from torchamp.layers._scale import Belief
from torchamp.layers._state import State
from torchamp.operators import Operator
from torchamp.operators._simple import Scaled

# A row or a column of zeros would cause a division by zero, so each gets a floor.
_LEAST_GAIN = 1e-8  # the squared norm of a row
_LEAST_PRECISION = 1e-6  # 1/τr, times the signal's power


class Products(NamedTuple):
    """A, which propagates means, and the operator with entries |Aₘₙ|², which propagates
    variances."""

    mean: Operator
    var: Operator

    @property
    def shape(self) -> tuple[int, ...]:
        return self.mean.shape


class Memory(NamedTuple):
    """The damped s, 1/τr and x."""

    s: Tensor
    precision: Tensor
    x: Tensor


@has_native_kernel
class GAMPLayer(Layer):
    """One iteration of generalised approximate message passing (GAMP): the paper's Algorithm 1.

    It costs one product with A and one with its adjoint, and suits matrices whose entries are
    roughly independent and of zero mean. The arguments are those of `Layer`.

    A subclass may replace the four steps of `Layer` and the three below. The A that they are given
    has been scaled so that its rows have unit norm on average, and `s` and `q_var` are in the same
    units.
    """

    unit_free = True
    solves_exactly = False

    def forward(self, state: State, problem: Problem) -> State:
        if native := gamp_iteration(self, state, problem):
            return native
        A, old, step = problem.A, state.memory, self.damping_weight(state)

        # Output nonlinear update.
        output = self._measure(state, problem)

        # Input linear update, from damped messages. A.var carries the paper's factors of ‖A‖².
        s = blend(old.s, output.s, step)
        precision = blend(old.precision, A.var.H(output.s_var), step)
        mean = blend(old.x, state.x, step)
        r, r_var = self._cavity(Memory(s, precision, mean), problem)

        # Estimate the input parameters.
        prior = self._estimate_prior(r, r_var, state, problem)

        # Input nonlinear update.
        x, x_var = self._denoise(r, r_var, prior)

        # Estimate the output parameters, from the pass that gave s.
        channel = self._estimate_channel(output, state, problem)

        # Correct the signal's overall scale. This step is not in the paper.
        belief = Belief(x, x_var, prior, channel)
        belief, power, k = self._rescale(belief, r, r_var, output, state, problem, step)
        memory = Memory(s / k, precision / k.square(), mean * k)

        # Output linear update. The Onsager correction removes each measurement's own influence
        # on x from its prediction.
        floor = problem.floor(power)
        q_var = torch.add(A.var(belief.x_var + floor), floor, alpha=_LEAST_GAIN)
        q = self.output_linear(belief.x, A.mean) - self.onsager(memory.s, q_var)

        return self._advance(state, step, belief, power, q, q_var, memory)

    def input_linear(self, x: Tensor, s: Tensor, r_var: Tensor, A: Operator) -> Tensor:
        """Return the pseudo-measurements r `(..., N)`, which are the signal plus Gaussian noise.

        Args:
            x: The damped estimate `(..., N)` from the previous iteration.
            s: The damped slope `(..., M)`. For analogue values it is the residual over its
                variance.
            r_var: The variance of the noise in r.
            A: The scaled operator.
        """
        return torch.addcmul(x, r_var, A.H(s))

    def output_linear(self, x: Tensor, A: Operator) -> Tensor:
        """Return the prediction `(..., M)` of A·x, before the Onsager correction.

        Args:
            x: The new estimate `(..., N)`.
            A: The scaled operator.
        """
        return A(x)

    def onsager(self, s: Tensor, q_var: Tensor) -> Tensor:
        """Return the Onsager correction `(..., M)`, which is subtracted from that prediction.

        Args:
            s: The damped slope `(..., M)`.
            q_var: The variance of the new prediction.
        """
        return q_var * s

    def cavity(self, state: State, problem: Problem) -> tuple[Tensor, Tensor]:
        return self._cavity(state.memory, problem)

    def _cavity(self, memory: Memory, problem: Problem) -> tuple[Tensor, Tensor]:
        r_var = problem.power / (memory.precision * problem.power).clamp(min=_LEAST_PRECISION)
        return self.input_linear(memory.x, memory.s, r_var, problem.A.mean), r_var

    def _prepare(self, problem: Problem, guess: Guess) -> tuple[Any, Guess, Tensor, Any]:
        products, guess = self._system(problem.A, guess)
        x, q, var, *_ = guess
        if problem.covariates is not None and problem.is_projected:
            products = products._replace(var=_Crowded(products.var, problem.covariates))
        q_var = products.var(var.expand_as(x)) + _LEAST_GAIN * var
        memory = Memory(torch.zeros_like(q), torch.zeros_like(products.var.H(q_var)), x.clone())
        return products, guess, q_var, memory

    def _system(self, A: Scaled, guess: Guess) -> tuple[Products, Guess]:
        """The linear system that `forward` solves, and the guess in its terms."""
        if not self.per_entry:
            return Products(A, UniformSquares(A.shape[-2:], real_dtype(A.dtype), A.device)), guess
        if (squared := A.squared()) is None:
            raise ValueError(
                f"Per-entry variances need the squared entries of A, which {A.inner} lacks. "
                f"Give it a `squared` method, or set per_entry=False."
            )
        return Products(A, Scaled(squared, torch.full_like(A.factor, A.shape[-2]))), guess


class _Crowded(Operator):
    """The squared entries of a matrix from which K covariates were projected out. The error of A·x
    then lies in M − K directions, and the Onsager correction needs its variance along those."""

    def __init__(self, squares: Operator, covariates: Tensor) -> None:
        super().__init__(squares.shape, squares.dtype, squares.device)
        m, count = covariates.shape[-2:]
        self.squares, self.factor = squares, m / max(m - count, 1)

    def forward(self, x: Tensor) -> Tensor:
        return self.squares(x) * self.factor

    def adjoint(self, z: Tensor) -> Tensor:
        return self.squares.H(z)


class UniformSquares(Operator):
    """The paper's approximation to |Aₘₙ|², in which every entry is 1/N. All entries of a product
    are equal, so it is returned as (..., 1)."""

    def forward(self, x: Tensor) -> Tensor:
        return x.mean(-1, keepdim=True)

    def adjoint(self, z: Tensor) -> Tensor:
        return z.mean(-1, keepdim=True) * (self.shape[-2] / self.shape[-1])
