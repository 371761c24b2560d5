"""Repeat one layer until each signal has stopped."""

import copy
import sys
from collections.abc import Callable, Iterable, Iterator
from typing import NamedTuple

import torch
from torch import Tensor

from torchamp._kernels.gamp import NativeGAMP
from torchamp._numerics.trees import Tree, map_tensors
from torchamp._solution import Solution, Status
from torchamp._solver.progress import Bar
from torchamp._solver.residual import Prediction
from torchamp.layers import GAMPLayer, Layer, Problem, State
from torchamp.layers._state import cap_damping

_QUORUM = 0.8  # the share of a pool's signals that must have converged to freeze its estimates


class Result(NamedTuple):
    """A solution, and what the other measurements predict of each: q, τq and the estimates."""

    solution: Solution
    left_out: Prediction


Piece = tuple[Tensor, Result]  # some signals' places in the flat batch, and their results


def advance(layer: Layer, state: State, problem: Problem, tol: Tensor) -> tuple[State, Tensor]:
    """The next state and its status. As a number, each `tol` would be compiled separately."""
    state = layer(state, problem)
    return state, layer.status(state, problem, tol, final=False)


class Loop(NamedTuple):
    """How to take a step, which is `advance` or its compiled form, and when to stop."""

    step: Callable[[Layer, State, Problem, Tensor], tuple[State, Tensor]]
    max_iterations: int
    tol: float
    bar: Bar = Bar()

    def run(
        self,
        layer: Layer,
        state: State,
        problem: Problem,
        wanted: Tensor,
    ) -> Iterator[Piece]:
        """The `wanted` signals as they stop, with the channel's estimates in the solver's units."""
        batch = state.x.shape[:-1]
        places = torch.arange(batch.numel(), device=wanted.device).reshape(batch)
        running = wanted.expand(batch)
        shared = len(problem.A.shape) == 2  # dropping one of many matrices would copy the others
        shrink = shared and not (len(batch) == 1 and running.all())
        # The checks work in the solver's units, so `solution` must not convert to the caller's.
        problem = problem.in_own_units()
        if self.step is advance and isinstance(layer, GAMPLayer):
            until = float(self.tol), min(int(self.max_iterations), sys.maxsize)
            native = NativeGAMP.of([layer], state, problem, wanted=running, until=until)
            if native is not None:
                del state  # of which `native` has a copy
                yield places[running], self._run_natively(native, layer, problem, running)
                return
        # Tensors from outside inference mode would be compiled for separately.
        state, problem = problem.map(lambda t: t if t.is_inference() else t.clone(), state)
        tol = problem.unit.new_full((), self.tol)
        self.bar.expect(running)
        for count in range(1, self.max_iterations + 1):
            if shrink:
                state, problem = problem.select(running, state)
                places, running, shrink = places[running], running[running], False
            state = cap_damping(state, count) if layer.damping is None else state
            state, status = self.step(layer, state, problem, tol)
            if final := count == self.max_iterations or batch.numel() == 0:
                status = layer.status(state, problem, tol, final=True)
            if problem.pool and layer.estimate and not final:
                # No signal may stop while the estimates move. Once settled, they are held.
                if (status != Status.MAX_ITERATIONS.value).to(tol).mean() >= _QUORUM:
                    layer = copy.copy(layer)
                    layer.estimate = False
                self.bar.show(count, 0)
                continue
            stopping = running if final else running & (status != Status.MAX_ITERATIONS.value)
            self.bar.show(count, stopping)
            if final or stopping.any():  # the iteration's one synchronisation with the host
                last, theirs = problem.select(stopping, state._replace(memory=None))
                solution = layer.solution(last, theirs, status[stopping], count)
                left_out = Prediction(*layer.prediction(last), last.channel, theirs.profile)
                yield places[stopping], Result(solution, left_out)
                running, shrink = running & ~stopping, shared
                if not running.any():
                    return

    def _run_natively(
        self, native: NativeGAMP, layer: Layer, problem: Problem, wanted: Tensor
    ) -> Result:
        self.bar.expect(wanted)
        count = 0
        while running := native.running:
            count += 1
            native.advance(layer)
            self.bar.show(count, running - native.running)
        ended = native.state._replace(memory=None), native.status, native.iterations
        if wanted.ndim != 1 or not wanted.all():
            ended, problem = problem.select(wanted, ended)
        state, status, iterations = ended
        solution = layer.solution(state, problem, status, iterations)
        return Result(solution, Prediction(*layer.prediction(state), state.channel))


def gather(pieces: Iterable[tuple[Tensor, Tree]], batch: torch.Size) -> Tree:
    """The pieces as one, for the whole batch."""
    places, trees = zip(*pieces, strict=True)
    if len(trees) == 1 and len(batch) == 1:  # one piece is in order
        return trees[0]
    order = torch.cat(places).argsort().reshape(batch)
    return map_tensors(lambda *parts: torch.cat(parts)[order], *trees)
