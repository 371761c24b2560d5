"""GAMP for matrices whose entries do not have zero mean (Vila et al., 2015).

The row and column means are split off as A = B + L·Rᴴ, where L and R have two columns each. With
ξ = Rᴴ·x as two more unknowns, and Rᴴ·x − ξ = 0 as two more measurements, the system is

    [z]   [B    L] [x]
    [0] = [Rᴴ  −I] [ξ]

and GAMP with per-entry variances handles it, because the means have become mere gains.
"""

from typing import Any

import torch
from torch import Tensor

from torchamp._numerics.complex import abs2, real_dtype
from torchamp._posing.problem import Guess, Problem
from torchamp._solution import Outcome
from torchamp.layers._base import OutputUpdate
from torchamp.layers._gamp import GAMPLayer, Products
from torchamp.layers._state import State
from torchamp.operators import Operator
from torchamp.operators._simple import Scaled


class MeanRemovalLayer(GAMPLayer):
    """`GAMPLayer` on the (M + 2) × (N + 2) system. B's entries count as equally large."""

    unit_free = True

    def _system(self, A: Scaled, guess: Guess) -> tuple[Products, Guess]:
        *batch, m, n = A.shape
        flat = torch.full((*batch, n), n**-0.5, dtype=A.dtype, device=A.device)
        row_means = A(flat)
        column_means = A.H(torch.ones_like(row_means)) / m
        column_means = column_means - column_means.mean(-1, keepdim=True)
        size = (abs2(column_means).sum(-1, keepdim=True) + 1e-12).sqrt()
        left = torch.stack([row_means, size.expand_as(row_means).to(A.dtype)], -1)
        right = torch.stack([flat, column_means / size], -1)
        entry = ((m - abs2(left).sum((-2, -1))) / (m * n)).clamp(min=1e-6 / n)[..., None]
        squares = _BorderedSquares(entry, abs2(left), abs2(right))
        x, q = (
            torch.cat([guess.x, _project(right, guess.x)], -1),
            torch.nn.functional.pad(guess.q, (0, 2)),
        )
        return Products(_Bordered(A, left, right), squares), guess._replace(x=x, q=q)

    def _measure(self, state: State, problem: Problem) -> OutputUpdate:
        output = super()._measure(_measured(state), problem)
        exact = state.q_var[..., -2:].reciprocal()
        s = torch.cat([output.s, -state.q[..., -2:] * exact], -1)
        return output._replace(s=s, s_var=torch.cat([output.s_var, exact], -1))

    def _estimate_prior(self, r: Tensor, r_var: Tensor, state: State, problem: Problem) -> Any:
        return super()._estimate_prior(*self._signal(r, r_var), state, problem)

    def _estimate_channel(self, output: OutputUpdate, state: State, problem: Problem) -> Any:
        return super()._estimate_channel(_without_border(output), _measured(state), problem)

    def _denoise(self, r: Tensor, r_var: Tensor, prior: Any) -> tuple[Tensor, Tensor]:
        x, x_var = super()._denoise(*self._signal(r, r_var), prior)
        return torch.cat([x, r[..., -2:]], -1), torch.cat([x_var, r_var[..., -2:]], -1)

    def _signal(self, r: Tensor, r_var: Tensor) -> tuple[Tensor, Tensor]:
        """r and τr without the two unknowns that were added. Only the means make τr vary."""
        r, r_var = r[..., :-2], r_var[..., :-2]
        return r, r_var.mean(-1, keepdim=True) if self._entry_prior.needs_white_noise else r_var

    def _scale_step(self, output: OutputUpdate, state: State, problem: Problem) -> Tensor:
        return super()._scale_step(_without_border(output), _measured(state), problem)

    def cavity(self, state: State, problem: Problem) -> tuple[Tensor, Tensor]:
        return self._signal(*super().cavity(state, problem))

    def prediction(self, state: State, problem: Problem) -> tuple[Tensor, Tensor, Tensor | None]:
        return super().prediction(_measured(state), problem)

    def solution(
        self, state: State, problem: Problem, status: Tensor, count: Tensor | int
    ) -> Outcome:
        signal = state._replace(x=state.x[..., :-2], x_var=state.x_var[..., :-2])
        return super().solution(signal, problem, status, count)


def _measured(state: State) -> State:
    """The state without the two measurements that were added."""
    return state._replace(q=state.q[..., :-2], q_var=state.q_var[..., :-2])


def _without_border(output: OutputUpdate) -> OutputUpdate:
    return output._replace(s=output.s[..., :-2], s_var=output.s_var[..., :-2])


class _Bordered(Operator):
    def __init__(self, A: Operator, left: Tensor, right: Tensor) -> None:
        super().__init__((*A.shape[:-2], A.shape[-2] + 2, A.shape[-1] + 2), A.dtype, A.device)
        self.A, self.left, self.right = A, left, right

    def forward(self, x: Tensor) -> Tensor:
        slack = _project(self.right, x[..., :-2]) - x[..., -2:]
        return torch.cat([self.A(x[..., :-2]) - _combine(self.left, slack), slack], -1)

    def adjoint(self, z: Tensor) -> Tensor:
        slack = z[..., -2:] - _project(self.left, z[..., :-2])
        return torch.cat([self.A.H(z[..., :-2]) + _combine(self.right, slack), -slack], -1)


class _BorderedSquares(Operator):
    def __init__(self, entry: Tensor, left: Tensor, right: Tensor) -> None:
        shape = *left.shape[:-2], left.shape[-2] + 2, right.shape[-2] + 2
        super().__init__(shape, real_dtype(left.dtype), left.device)
        self.entry, self.left, self.right = entry, left, right

    def forward(self, x: Tensor) -> Tensor:
        return self._spread(x, self.left, self.right)

    def adjoint(self, z: Tensor) -> Tensor:
        return self._spread(z, self.right, self.left)

    def _spread(self, var: Tensor, outer: Tensor, inner: Tensor) -> Tensor:
        core, border = var[..., :-2], var[..., -2:]
        spread = self.entry * core.sum(-1, keepdim=True) + _combine(outer, border)
        return torch.cat([spread, _project(inner, core) + border], -1)


def _combine(columns: Tensor, pair: Tensor) -> Tensor:
    return (columns * pair[..., None, :]).sum(-1)


def _project(columns: Tensor, vector: Tensor) -> Tensor:
    return (columns.conj() * vector[..., None]).sum(-2)
