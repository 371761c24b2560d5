"""Repeat one layer until each signal has stopped."""

from collections.abc import Callable, Iterable, Iterator
from typing import Any, NamedTuple

import torch
from torch import Tensor

from torchamp._numerics.trees import Tree, map_tensors
from torchamp._solution import Solution, Status
from torchamp.layers import Layer, Problem, State
from torchamp.layers._state import restrain


class Result(NamedTuple):
    """A solution, and what the other measurements predict of each: q, τq and the estimates."""

    solution: Solution
    left_out: tuple[Tensor, Tensor, Any]


Piece = tuple[Tensor, Result]  # some signals' places in the flat batch, and their results


class Loop(NamedTuple):
    """How to take a step, and when to stop."""

    step: Callable[[Layer, State, Problem], State]
    max_iterations: int
    tol: float

    def run(
        self,
        layer: Layer,
        state: State,
        problem: Problem,
        wanted: Tensor,
        hopeless: Callable[[State], Tensor] | None = None,
    ) -> Iterator[Piece]:
        """The `wanted` signals as they stop, with the channel's estimates in the solver's units.

        Signals that are `hopeless` stop at once, as diverged.
        """
        batch = state.x.shape[:-1]
        places = torch.arange(batch.numel(), device=wanted.device).reshape(batch)
        running = wanted.expand(batch)
        shared = len(problem.A.shape) == 2  # dropping one of many matrices would copy the others
        shrink = shared and not (len(batch) == 1 and running.all())
        problem = problem._replace(unit=torch.ones_like(problem.unit), stacked=False)
        for count in range(1, self.max_iterations + 1):
            if shrink:
                state, problem = problem.select(running, state)
                places, running, shrink = places[running], running[running], False
            state = restrain(state, count) if layer.damping is None else state
            state = self.step(layer, state, problem)
            final = count == self.max_iterations or batch.numel() == 0
            status = layer.status(state, problem, self.tol, final=final)
            if hopeless is not None:
                status = status.masked_fill(hopeless(state), Status.DIVERGED.value)
            stopping = running if final else running & (status != Status.MAX_ITERATIONS.value)
            if final or stopping.any():  # the iteration's one synchronisation with the host
                last, theirs = problem.select(stopping, state._replace(memory=None))
                solution = layer.solution(last, theirs, status[stopping], count)
                yield places[stopping], Result(solution, (*layer.prediction(last), last.channel))
                running, shrink = running & ~stopping, shared
                if not running.any():
                    return


def gather(pieces: Iterable[tuple[Tensor, Tree]], batch: torch.Size) -> Tree:
    """The pieces as one, for the whole batch."""
    places, trees = zip(*pieces, strict=True)
    order = torch.cat(places).argsort().reshape(batch)
    return map_tensors(lambda *parts: torch.cat(parts)[order], *trees)
