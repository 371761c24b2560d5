"""The gradient of a layer's fixed point, in memory that does not grow with the iterations.

If the state u = f(u, θ), a gradient g in u gives that in θ as (g + Jᵀg + JᵀJᵀg + …)·∂f/∂θ, where
J = ∂f/∂u. So one iteration keeps its graph, and the backward pass sums that series on it.
"""

from collections.abc import Callable, Sequence
from functools import partial
from typing import Any, NamedTuple

import torch
from torch import Tensor
from torch.autograd.function import once_differentiable

from torchamp._numerics.complex import abs2, blend
from torchamp._numerics.trees import choose_each, leaves, map_tensors, rebuilder
from torchamp.layers import Layer, Problem, State

# The series is damped, since adaptive damping leaves J with an eigenvalue close to −1.
_DAMPING = 0.7
# It stops at a term whose squared size, over that of the sum, is this share of the solver's `tol`.
_SHARE_OF_TOL, _FINEST = 0.03, 1e-8
_FEWEST_TERMS = 30  # since a run from a good start says little of the rate of convergence
_FILLING = 3  # terms, in which a gradient first spreads to all of the messages
_GROWING = 1e4  # the squared size of a term, over the least so far, at which it is given up
_ROUGH = 1e-3  # the least squared size of a term, over that of the sum, for a trusted gradient
_AT_REST = 0.05  # the squared step of a fixed point, over its predicted error

Tensors = tuple[Tensor, ...]


class Series(NamedTuple):
    """`report` is told which signals (...) have no sum within the terms that they are allowed.

    Those follow the `iterations` (...) of each signal's run. An estimate that was too slow to move
    in these has not affected the answer either, and may not be at a stable point.
    """

    problem: Problem
    tol: float
    iterations: Tensor
    report: Callable[[Tensor], None]


def at_fixed_point(
    layer: Layer, state: State, start: State, series: Series
) -> tuple[State, Tensor]:
    """The `state` with the gradient of a fixed point, and whether (...) it is one.

    An estimate that the layer holds has no equation, and keeps the value of the `start`. What is
    left of the series goes there, as it would in a network of that many layers.
    """
    old = map_tensors(lambda t: t.detach().requires_grad_(_can_have_gradient(t)), state)
    new = layer(old._replace(progress=state.progress), problem := series.problem)
    held = map_tensors(_in_proportion, _estimates(state), _estimates(start))
    estimates, messages = zip(*((_estimates(s), _messages(s)) for s in (old, new)), strict=True)
    old_parts, new_parts = (leaves(pair) for pair in zip(estimates, messages, strict=True))
    parts = _FixedPoint.apply(series, tuple(old_parts), *new_parts, *leaves(held))
    (prior, channel), (x, x_var, q, q_var, *rest) = rebuilder((estimates[0], messages[0]))(parts)
    step, (_, _, damping, power, *_) = abs2(new.x.detach() - state.x).mean(-1), state.progress
    allowed = _AT_REST * damping.square() * (state.x_var.mean(-1, True) + problem.floor(power))
    is_at_rest = step <= (allowed + problem.resolution**2 * power)[..., 0]
    return State(x, x_var, q, q_var, prior, channel, rest[0], state.progress, rest[1]), is_at_rest


def _estimates(state: State) -> tuple[Any, ...]:
    return state.prior, state.channel


def _messages(state: State) -> tuple[Any, ...]:
    return *state[:4], state.memory, state.coefficients


def _can_have_gradient(tensor: Tensor) -> bool:
    return tensor.is_floating_point() or tensor.is_complex()


def _in_proportion(value: Tensor, start: Tensor) -> Tensor:
    """A tensor that changes with `start` as `value` would, if it were a multiple of that."""
    if not start.requires_grad:
        return value
    size = start.detach()
    return start * (value / size).where(size != 0, 1)


class _FixedPoint(torch.autograd.Function):
    """Takes the tensors of the old state, then those of the new one and of the held estimates."""

    @staticmethod
    def forward(ctx: Any, series: Series, old: Tensors, *tensors: Tensor) -> Tensors:
        ctx.series, ctx.held = series, len(tensors) - len(old)
        ctx.save_for_backward(*old, *tensors[: len(old)])
        return tuple(part.clone() for part in old)

    @staticmethod
    @once_differentiable
    def backward(ctx: Any, *term: Tensor) -> tuple[Tensor | None, ...]:
        (problem, tol, iterations, report), held = ctx.series, ctx.held
        enough = min(max(_SHARE_OF_TOL * tol, _FINEST), _ROUGH)
        old, new = ctx.saved_tensors[: len(term)], ctx.saved_tensors[len(term) :]
        shape = *problem.power.shape[:-1], -1
        units = [abs2(part).reshape(shape).mean(-1) for part in old[held:] if part.numel()]

        def size(parts: Tensors) -> Tensor:
            """The squared change (...) in the loss, if each message changed by its own size."""
            sums = (abs2(part).reshape(shape).sum(-1) for part in parts[held:] if part.numel())
            return problem.pooled(torch.stack([*map(torch.mul, sums, units)]).sum(0))

        total = map_tensors(torch.zeros_like, term)
        best, least = (term, total), torch.full_like(units[0], torch.inf)
        most, left = (iterations / _DAMPING).clamp(min=_FEWEST_TERMS), least
        for count in range(int(most.max())):
            total = map_tensors(lambda a, b: a + _DAMPING * b, total, term)
            term = map_tensors(partial(blend, step=_DAMPING), term, _pulled_back(new, old, term))
            if count < _FILLING:
                continue
            # A series that diverges is cut at its smallest term, as an asymptotic one is.
            is_open, latest = (count < most) & (left >= enough), size(term)
            ratio = latest / size(total).clamp(min=torch.finfo(least.dtype).tiny)
            kept = (total, term), latest, ratio
            best, least, left = choose_each(is_open & (latest <= least), kept, (best, least, left))
            if not (is_open & (latest < _GROWING * least)).any():
                break
        report(~(left < _ROUGH))
        return None, None, *best[0], *best[1][:held]


def _pulled_back(new: Sequence[Tensor], old: Sequence[Tensor], term: Tensors) -> Tensors:
    """Jᵀ times the `term`."""
    pairs = [(part, by) for part, by in zip(new, term, strict=True) if part.requires_grad]
    outputs, by_outputs = zip(*pairs, strict=True)
    inputs = [part for part in old if part.requires_grad]
    options: Any = {"retain_graph": True, "materialize_grads": True}
    found = iter(torch.autograd.grad(outputs, inputs, by_outputs, **options))
    return tuple(next(found) if part.requires_grad else torch.zeros_like(part) for part in old)
