"""The one loop over layers. `UnrolledAMP` gives it a depth, and `recover` a rule for stopping."""

import copy
import sys
from collections.abc import Callable, Iterator, Sequence
from typing import Any, NamedTuple

import torch
from torch import Tensor

from torchamp._kernels.gamp import NativeGAMP
from torchamp._numerics.tensors import full_precision
from torchamp._numerics.trees import gather, select
from torchamp._posing.problem import Guess
from torchamp._solution import Status
from torchamp._solver.progress import Bar
from torchamp.layers import GAMPLayer, Layer, Problem, State
from torchamp.layers._stack import check_stack, hand_over
from torchamp.layers._state import cap_damping

_QUORUM = 0.8  # the share of a pool's signals that must have converged to hold its estimates

Start = Callable[[Layer, State, Problem], State]


class Stop(NamedTuple):
    """When a signal stops, and the bar that counts those that have."""

    tol: float
    max_iterations: int
    bar: Bar = Bar()


def advance(layer: Layer, state: State, problem: Problem, tol: Tensor) -> tuple[State, Tensor]:
    """The next state and its status. As a number, each `tol` would be compiled separately."""
    state = layer(state, problem)
    return state, layer.status(state, problem, tol, final=False)


def drive(
    layers: Sequence[Layer],
    guess: Guess,
    posed: Problem,
    *,
    step: Callable[..., Any],
    is_eager: bool,
    start: Start | None = None,
    stop: Stop | None = None,
) -> Iterator["TorchRun | NativeGAMP"]:
    """Run the layers in order, and yield the run after each.

    With `stop`, the last layer then repeats until every signal has stopped, and the `step` is
    `advance` or its compiled form. Without it, the `step` returns only the next state. If it
    `is_eager`, the kernels may take its place. `start` moves the starting state.
    """
    state, problem = layers[0].init(guess, posed)
    state, device = state if start is None else start(layers[0], state, problem), guess.x.device
    until = stop and (float(stop.tol), min(int(stop.max_iterations), sys.maxsize))
    with full_precision(device):
        is_native = is_eager and isinstance(layers[0], GAMPLayer)
        native = NativeGAMP.of(layers, state, problem, until=until) if is_native else None
    run = native or TorchRun(layers, state, problem, posed, step, stop)
    del state  # which the run replaces
    if stop is not None:
        stop.bar.expect(run.running)
    count = 0
    while count < len(layers) or (stop is not None and run.running):
        before, count = run.running, count + 1
        with full_precision(device):
            run.advance(layers[min(count, len(layers)) - 1], count >= len(layers))
        if stop is not None:
            stop.bar.show(count, before - run.running)
        yield run


class TorchRun:
    """Layers at work in torch. `NativeGAMP` is the same on the kernels, and has the attributes.

    A signal that stops leaves the batch, unless that would copy the others' matrices.
    """

    status: Tensor
    iterations: Tensor

    def __init__(
        self,
        layers: Sequence[Layer],
        state: State,
        problem: Problem,
        posed: Problem,
        step: Callable[..., Any],
        stop: Stop | None,
    ) -> None:
        check_stack(layers)
        self.state, self.problem, self._posed = state, problem, posed
        self._step, self._stop, self._batch = step, stop, state.x.shape[:-1]
        self._last, self._count, self.running = layers[0], 0, 1
        if stop is not None:
            self.running = self._batch.numel()
            self._places = torch.arange(self.running, device=state.x.device).view(self._batch)
            self._active = torch.ones_like(self._places, dtype=torch.bool)
            self._tol, self._holds = problem.power.new_full((), stop.tol), False
            self._stopped: list[tuple[Tensor, tuple[State, Tensor, Tensor]]] = []

    def advance(self, layer: Layer, may_stop: bool) -> None:
        if layer is not self._last:
            handed = hand_over(self.state, self.problem, self._posed, self._last, layer)
            self.state, self.problem = handed
        self._last, self._count = layer, self._count + 1
        if self._stop is None:
            self.state = self._step(layer, self.state, self.problem)
            return
        if self._count == 1:  # tensors from outside inference mode would be compiled for separately
            self.state, self.problem = self.problem.map(_in_this_mode, self.state)
        if may_stop and len(self.problem.A.shape) == 2 and self._active.shape != (self.running,):
            self.state, self.problem = self.problem.select(self._active, self.state)
            self._places, self._active = self._places[self._active], self._active[self._active]
        if may_stop and layer.damping is None:
            self.state = cap_damping(self.state, self._count)
        if may_stop and self._stop.tol and (self._holds or self._count > layer.patience):
            layer = copy.copy(layer)
            layer.estimate = False
        self.state, status = self._step(layer, self.state, self.problem, self._tol)
        if may_stop:
            self._test(layer, status, self._count == self._stop.max_iterations or not self.running)

    def _test(self, layer: Layer, status: Tensor, final: bool) -> None:
        """Set aside the signals that have stopped. This is where the host waits for the device."""
        if final:
            status = layer.status(self.state, self.problem, self._tol, final=True)
        stopping = self._active & (final | (status != Status.MAX_ITERATIONS.value))
        if self.problem.pool and layer.estimate and not final:
            # No signal may stop while the estimates move. Once settled, they are held.
            self._holds = bool(stopping.to(self._tol).mean() >= _QUORUM)
            return
        if not (count := int(stopping.sum())) and not final:
            return
        ended = self.state._replace(memory=None), status, torch.full_like(status, self._count)
        places, ended = select((self._places, ended), stopping)
        self._stopped.append((places, ended))
        self._active, self.running = self._active & ~stopping, self.running - count
        if not self.running:
            self.state, self.status, self.iterations = gather(self._stopped, self._batch)


def _in_this_mode(tensor: Tensor) -> Tensor:
    return tensor.clone() if torch.is_inference_mode_enabled() > tensor.is_inference() else tensor
