"""The one loop over layers. `UnrolledAMP` gives it a depth, and `recover` a rule for stopping."""

import copy
import math
import sys
from collections.abc import Callable, Iterator, Sequence
from functools import partial
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor

from torchamp._kernels.gamp import NativeGAMP
from torchamp._numerics.host import on_host
from torchamp._numerics.tensors import full_precision
from torchamp._numerics.trees import gather, take
from torchamp._posing.problem import Guess
from torchamp._solution import Status
from torchamp._solver.progress import Bar
from torchamp.layers import GAMPLayer, GVAMPLayer, Layer, Problem, State
from torchamp.layers._mean_removal import MeanRemovalLayer
from torchamp.layers._stack import check_stack, hand_over
from torchamp.layers._state import cap_damping

_QUORUM = 0.8  # the share of a pool's signals that must have converged to hold its estimates
# The host looks at the statuses after these iterations, and then at this interval. A run goes on
# until the next look, so the looks are closer while an iteration is a large share of the whole.
_EARLY_LOOKS, _INTERVAL = (4, 6, 8, 10), 3
_COSTLY = 2**27  # signals·M·N, from which to run an iteration in vain costs far more than to look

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
    for count, layer in enumerate(layers, 1):
        is_last = count == len(layers)
        with full_precision(device):
            while True:
                before = run.running
                run.advance(layer, is_last)
                if stop is not None:
                    stop.bar.show(count, before - run.running)
                if stop is None or not (is_last and run.running):
                    break
                count += 1
        yield run


class TorchRun:
    """Layers at work in torch. `NativeGAMP` is the same on the kernels, and has the attributes.

    Each iteration's state and status stay on the device until the host next looks, so a signal's
    answer is that of the iteration in which it stopped, whenever the look comes. Shapes are fixed
    between looks. At a look, the signals that have stopped leave the batch, unless that would copy
    the others' matrices.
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
            self._has_left: Tensor | None = None  # of signals that have to stay in the batch
            self._tol, self._holds = problem.power.new_full((), stop.tol), False
            self._unseen: list[tuple[State, Tensor]] = []
            self._stopped: list[tuple[Tensor, tuple[State, Tensor, Tensor]]] = []

    def advance(self, layer: Layer, may_stop: bool) -> None:
        if layer is not self._last:
            handed = hand_over(self.state, self.problem, self._posed, self._last, layer)
            self.state, self.problem = handed
        self._last, self._count = layer, self._count + 1
        if self._stop is None:
            self.state = self._step(layer, self.state, self.problem)
            return
        if may_stop and len(self.problem.A.shape) == 2 and self._places.ndim != 1:
            self._keep(self._places.flatten())
        if may_stop and layer.damping is None:
            self.state = cap_damping(self.state, self._count)
        if may_stop and self._stop.tol and (self._holds or self._count > layer.patience):
            layer = copy.copy(layer)
            layer.estimate = False
        self.state, status = self._step(layer, self.state, self.problem, self._tol)
        if not may_stop:
            return
        if final := self._count == self._stop.max_iterations or not self.running:
            status = layer.status(self.state, self.problem, self._tol, final=True)
        elif self.problem.pool and layer.estimate:
            # No signal may stop while the estimates move. Once settled, they are held.
            settled = status != Status.MAX_ITERATIONS.value
            self._holds = bool(settled.to(self._tol).mean() >= _QUORUM)
            return
        self._unseen.append((self.state, status))
        if final or _is_time_to_look(layer, self.problem, self.running, self._count):
            self._look(final)

    def _look(self, final: bool) -> None:
        """Set aside the signals that have stopped since the last look. The host waits here once."""
        unseen, self._unseen = self._unseen, []
        goes_on = torch.stack([status for _, status in unseen]) == Status.MAX_ITERATIONS.value
        # For each signal, the index in `unseen` at which it stopped, or `span` if it goes on.
        span = len(unseen)
        ends = goes_on[: span - final].cumprod(0).sum(0)
        ends = ends if self._has_left is None else ends.masked_fill(self._has_left, span + 1)
        sizes = np.bincount(on_host(ends)[0].ravel(), minlength=span + 2).tolist()
        if sizes[span] == self.running and not final:
            return
        groups = ends.flatten().argsort(stable=True).split(sizes)
        for k, (state, status) in enumerate(unseen):
            if sizes[k] or not self.running:
                ended = state, status, torch.full_like(status, self._count - span + 1 + k)
                self._stopped.append(take((self._places, ended), groups[k], ends.ndim))
        self.running = sizes[span]
        if not self.running:
            self.state, self.status, self.iterations = gather(self._stopped, self._batch)
        elif len(self.problem.A.shape) == 2:
            self._keep(groups[span])
        else:
            self._has_left = ends != span

    def _keep(self, places: Tensor) -> None:
        """Go on with only the signals at these places in the present batch, as a flat batch."""
        kept, own = partial(take, places=places, axes=self._places.ndim), (self.state, self._places)
        (self.state, self._places), self.problem = self.problem.map(kept, own)


def _is_time_to_look(layer: Layer, problem: Problem, running: int, count: int) -> bool:
    """Whether the host looks after iteration `count`.

    It always does unless the iteration is known to be cheap, which that of EP, of a user's layer or
    of a structured prior such as a denoiser is not. A CPU loses nothing by a look, so there only
    the cheapest method counts.
    """
    others = () if problem.power.is_cpu else (GVAMPLayer, MeanRemovalLayer)
    is_light = type(layer) in (GAMPLayer, *others)
    is_small = running * math.prod(problem.A.shape[-2:]) < _COSTLY
    if not (is_light and is_small and not layer.prior.has_structure):
        return True
    return count % _INTERVAL == 0 if count > _EARLY_LOOKS[-1] else count in _EARLY_LOOKS
