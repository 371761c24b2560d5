"""Signals that share a model and a kind of matrix, and one try on them."""

import logging
import math
from collections import deque
from collections.abc import Callable, Iterator, Sequence
from typing import Any, NamedTuple, Self

import torch
from torch import Tensor

from torchamp._calibration.assess import Answer, assess
from torchamp._calibration.residual import Prediction
from torchamp._numerics.trees import select
from torchamp._posing.design import Design, Model, gives_each_a_matrix
from torchamp._posing.given import Given
from torchamp._posing.scale import are_unit_free
from torchamp._posing.terms import Posed, pose
from torchamp._posing.warm import warm_start
from torchamp._solution import Outcome
from torchamp._solver.choose import Choice, Method
from torchamp._solver.driver import Start, Stop, advance, drive
from torchamp.channels import Channel
from torchamp.channels._base import FINE_LEVELS
from torchamp.layers import EPLayer, Layer, Problem, State
from torchamp.layers._stack import are_all_unit_free
from torchamp.operators._inspection import can_form, is_held
from torchamp.priors import Prior

_LOG = logging.getLogger("torchamp")
_TRIAL_ITERATIONS = 40  # for a sparse prior on what may be a picture, unless it wins
_COPIED_ENTRIES = 2**24  # of the signals' own matrices, which are copied at one time


class Options(NamedTuple):
    """The arguments that `recover` was given.

    Attributes:
        layers: The user's own layers, if any, and `start` is how a network moves their start.
        tries: How many runs each signal of the flat batch has left, if they are limited.
        log: A list that gets every try, if one is to be gone back to.
    """

    prior: Prior
    channel: Channel
    algorithm: str
    damping: float | None
    stop: Stop
    step: Callable[..., Any] = advance
    layers: Sequence[Layer] = ()
    start: Start | None = None
    tries: Tensor | None = None
    log: list["Try"] | None = None


class Try(NamedTuple):
    """A run that has ended: its task, its last layer, and each signal's state and iterations."""

    task: "Task"
    layer: Layer
    state: State
    iterations: Tensor


class Task(NamedTuple):
    """Some of the user's signals, posed under one model, and what is known of their matrices."""

    options: Options
    given: Given
    posed: Posed
    choice: Choice

    @classmethod
    def of(cls, options: Options, given: Given, model: Model, last: "Task | None" = None) -> Self:
        """The `last` task of these signals lends its matrix and its survey, if they still hold."""
        if last is not None and model.has_design_of(last.posed.model, last.posed.design):
            design = last.posed.design
        else:
            design = Design.of(given, model, inspects=True)
        resizes = are_unit_free(options.prior, model.channel) and are_all_unit_free(options.layers)
        posed = pose(
            given, options.prior, model, design, resizes=resizes, is_free=not options.layers
        )
        if last is not None and design.A.inner is last.choice.A.inner:
            return cls(options, given, posed, last.choice)
        return cls(options, given, posed, _survey(options, posed))

    @property
    def problem(self) -> Problem:
        return self.posed.problem

    @property
    def channel(self) -> Channel:
        return self.posed.channel

    @property
    def places(self) -> Tensor:
        assert self.given.places is not None
        return self.given.places

    @property
    def can_split(self) -> bool:
        """Whether some of the signals can be taken apart from the others."""
        return len(self.problem.A.shape) == 2 or can_form(self.problem.A)

    def select(self, mask: Tensor) -> Self:
        """The task of the signals in `mask` (...), as a flat batch."""
        posed = self.posed.select(mask)
        choice = self.choice if posed.design.A is self.problem.A else _survey(self.options, posed)
        return self._replace(given=self.given.select(mask), posed=posed, choice=choice)

    def apart(self) -> Self:
        """The task with pooling switched off.

        Outliers that the pool has found may stand for a signal's own offset or uneven noise, and
        would hide those. So its answers are judged under the user's channel again.
        """
        posed, channel = (
            self.posed._replace(problem=self.problem._replace(pool=False)),
            self.options.channel,
        )
        if (
            self.channel is posed.model.channel
            and self.channel.finds_offset == channel.finds_offset
        ):
            posed = posed._replace(channel=channel, model=posed.model._replace(channel=channel))
        return self._replace(given=self.given._replace(pool=False), posed=posed)

    def each(self, flag: Tensor | bool) -> Tensor:
        """A flag of the matrices, as a mask of the signals."""
        if isinstance(flag, Tensor):
            return flag.expand(self.places.shape)
        # The mask is filled in on the device, because a copy from the host would wait.
        return torch.full_like(self.places, flag, dtype=torch.bool)

    def with_tries(self, among: Tensor) -> Tensor:
        """Those `among` the signals (...) that have a try left."""
        tries = self.options.tries
        return among if tries is None else among & (tries[self.places] > 0)

    @property
    def has_tries(self) -> bool:
        """Whether any signal has a try left. If none has, what might call for one is not tested."""
        return self.options.tries is None or bool(self.with_tries(self.each(True)).any())

    @property
    def sparse_prior(self) -> Prior:
        """The prior, started at about as many non-zeros as M measurements are sure to recover."""
        m, n = self.choice.m, self.choice.n
        return self.options.prior.expecting(min(m / (2 * n * math.log(n + 1)), 0.5))

    def run(
        self,
        method: Method | None = None,
        prior: Prior | None = None,
        start: Start | None = None,
        *,
        warm: bool = False,
    ) -> tuple[Outcome, Prediction, Layer]:
        """One try, by default with the user's layers or the method that suits the matrix.

        It returns the answer in the solver's terms, its leave-one-out prediction, and the layer.
        """
        options, problem, guess, stop = (
            self.options,
            self.problem,
            self.posed.guess,
            self.options.stop,
        )
        if not (layers := options.layers):
            kind, per_entry = method or self.choice.method
            _LOG.debug("Running %s%s.", kind.__name__, " with per-entry variances" * per_entry)
            prior = prior or (self.sparse_prior if kind is EPLayer else options.prior)
            layers = [kind(prior, self.channel, damping=options.damping, per_entry=per_entry)]
            if kind is EPLayer and start is None and self._is_trial:
                stop = stop._replace(max_iterations=min(stop.max_iterations, _TRIAL_ITERATIONS))
        if warm and self.given.earlier is not None:
            guess = warm_start(self.given.earlier, self.posed)
        if options.tries is not None:
            options.tries[self.places] -= 1
        how: Any = {"step": options.step, "is_eager": options.step is advance, "stop": stop}
        (run,) = deque(drive(layers, guess, problem, start=start or options.start, **how), maxlen=1)
        found, left_out, layer = self.outcome(layers[-1], run.state, run.status, run.iterations)
        if options.log is not None:
            found = found._replace(origin=torch.full_like(self.places, len(options.log)))
            options.log.append(Try(self, layer, run.state, run.iterations))
        return found, left_out, layer

    def outcome(
        self, layer: Layer, state: State, status: Tensor, count: Tensor | int
    ) -> tuple[Outcome, Prediction, Layer]:
        """What a `run` returns that ends in this state."""
        q, q_var, rest = layer.prediction(state, self.problem)
        left_out = Prediction(q, q_var, state.channel, self.problem.profile, rest)
        return layer.solution(state, self.problem, status, count), left_out, layer

    def answer(
        self, *how: Any, is_dense: bool = False, sees_peaks: bool = False, **more: Any
    ) -> Answer:
        """The checked answer of a `run`. A dense one expects no zeros."""
        return self.assessed(*self.run(*how, **more), is_dense, sees_peaks)

    def assessed(
        self,
        found: Outcome,
        left_out: Prediction,
        layer: Layer,
        is_dense: bool = False,
        sees_peaks: bool = False,
    ) -> Answer:
        kind = {
            "is_dense": is_dense,
            "sees_peaks": sees_peaks,
            "sees_coherence": self.choice.suits_ep,
        }
        return assess(found, left_out, self.posed, self.choice, layer, **kind)

    @property
    def _is_trial(self) -> bool:
        """Whether A samples as a camera does, and the prior's compressible form will be tried."""
        options, prior = self.options, self.options.prior
        is_followed = bool(options.stop.tol) and options.tries is None
        return is_followed and self.choice.samples_unevenly and prior.expecting(1) is not prior


def tasks(options: Options, given: Given, model: Model, last: Task | None = None) -> Iterator[Task]:
    """The signals under this model, in groups whose matrices agree in all that the solver asks."""
    everyone = given.y.new_ones(given.y.shape[:-1], dtype=torch.bool)
    for some in in_turns(given, everyone) if gives_each_a_matrix(given, model) else [None]:
        part = (given, model, last) if some is None else (given.select(some), select(model, some))
        pending = [Task.of(options, *part)]
        while pending:
            task = pending.pop()
            is_open = len(task.problem.A.shape) > 2 and task.can_split and not task.problem.pool
            if not is_open or (mask := task.choice.differences()) is None:
                yield task
            else:
                pending += map(task.select, (*in_turns(given, mask), *in_turns(given, ~mask)))


def in_turns(given: Given, chosen: Tensor) -> Iterator[Tensor]:
    """The `chosen` signals (...), so few at a time that each can have a copy of its matrix."""
    size = max(_COPIED_ENTRIES // math.prod(given.A.shape[-2:]) * is_held(given.A), 1)
    turn = (chosen.flatten().cumsum(0).view_as(chosen) - 1) // size
    yield from (chosen & (turn == k) for k in range(int(turn.max()) + 1))


def _survey(options: Options, posed: Posed) -> Choice:
    is_fine = posed.channel.levels >= FINE_LEVELS
    return Choice(posed.problem, posed.guess.x, options.prior, options.algorithm, is_fine)
