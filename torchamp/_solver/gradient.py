"""Give the search's answers a gradient. The problem of each winning try is posed again with a
graph, and that try's last state is differentiated as a fixed point."""

from collections.abc import Callable, Iterator
from functools import partial
from itertools import chain
from typing import NamedTuple, cast

import torch
from torch import Tensor

from torchamp._numerics.modules import are_alike
from torchamp._numerics.trees import leaves, map_tensors, select
from torchamp._posing.design import Model
from torchamp._posing.gaps import without_gaps
from torchamp._posing.given import Given
from torchamp._solution import Outcome, Status
from torchamp._solver.fixed_point import Series, at_fixed_point
from torchamp._solver.task import Options, Task, Try
from torchamp.layers._state import has_blown_up

_MOST_GROWN = 2.0  # bounds the factor for an entry that was next to zero


def with_gradient(
    found: Outcome, options: Options, given: Given, warn: Callable[[Tensor], None]
) -> Outcome:
    """What was `found`, with a gradient in the `given` problem and in the weights of its parts.

    A signal that has diverged gets none. `warn` is told the signals (...) whose gradient is missing
    or is not that of a fixed point, both now and in the backward pass.
    """
    batch, flat = found.status.shape, select(found, torch.ones_like(found.status, dtype=torch.bool))
    places = torch.arange(batch.numel(), device=flat.x.device)
    origin = cast(Tensor, flat.origin).masked_fill(flat.status == Status.DIVERGED.value, -1)
    is_rough = torch.ones_like(places, dtype=torch.bool)

    def report(own: Tensor, is_meant: Tensor) -> None:
        warn(torch.isin(places, own[is_meant]).view(batch))

    for part in without_gaps(given._replace(places=places.view(batch)), options.channel):
        for wins, (task, layer, state, _), is_at_rest in _Replay(options, part, report).each(
            part.places, origin[part.places]
        ):
            live = layer.solution(state, task.problem, task.places, 0)
            live = task.posed.restore(live._replace(origin=task.places), layer.prior)
            # The checks may have shrunk some entries, and their gradients shrink with them.
            kept = flat.x.detach()[task.places].abs() / live.x.detach().abs()
            live = live._replace(x=live.x * kept.nan_to_num(1).clamp(max=_MOST_GROWN))
            flat = map_tensors(partial(_grafted, task.places[wins], wins), flat, live)
            is_rough[task.places[wins]] = ~is_at_rest[wins]
    if options.stop.tol:
        is_rough |= flat.status != Status.CONVERGED.value
    warn(is_rough.view(batch))
    # The answer has a graph even if no signal has a gradient, and DDP needs one in every weight.
    parts = options.prior, options.channel, *options.layers
    inputs = (
        given.y,
        given.A(given.size.new_zeros(given.A.shape[-1])),
        *chain(*(p.parameters() for p in parts)),
    )
    flat = flat._replace(
        x=flat.x + sum(each.flatten()[:0].sum().real.to(flat.x_var) for each in inputs)
    )
    return map_tensors(lambda t: t.view((*batch, *t.shape[1:])), flat)


class _Replay(NamedTuple):
    """Goes back to the tries in the log, on signals that were `given` with a graph."""

    options: Options
    given: Given
    report: Callable[[Tensor, Tensor], None]

    def each(self, places: Tensor | None, origin: Tensor) -> Iterator[tuple[Tensor, Try, Tensor]]:
        """The tries that are the `origin` of the signals at these `places`. Each comes after a mask
        of those among its own signals, and before whether each of its own is at rest."""
        for number in origin[origin >= 0].unique().tolist():
            task, layer, state, iterations = cast(list[Try], self.options.log)[number]
            wins = torch.isin(task.places, cast(Tensor, places)[origin == number])
            chosen = ~has_blown_up(state, task.problem)[..., 0] if task.problem.pool else wins
            task, (state, iterations) = (
                self._task(task, chosen),
                select((state, iterations), chosen),
            )
            (start, problem), options = layer.init(task.posed.guess, task.problem), self.options
            if options.start is not None and are_alike(options.layers[0].prior, layer.prior):
                start = options.start(layer, start, problem)
            with torch.no_grad():
                state = layer.rebased(state, problem)
            series = Series(
                problem, options.stop.tol, iterations, partial(self.report, task.places)
            )
            state, is_at_rest = at_fixed_point(layer, state, start, series)
            yield wins[chosen], Try(task, layer, state, iterations), is_at_rest

    def _task(self, task: Task, chosen: Tensor) -> Task:
        own, model = task.places[chosen], select(task.posed.model, chosen)
        given = self.given.select(torch.isin(cast(Tensor, self.given.places), own))
        model = self._fitted(model, own)._replace(projects=task.posed.design.is_projected)
        return Task.of(self.options, given._replace(pool=task.problem.pool), model)

    def _fitted(self, model: Model, places: Tensor) -> Model:
        """The model, with the gradient of what was fitted to an earlier answer."""
        if model.source is None or not leaves(model.fits):
            return model
        widen, origin = model.source
        for wins, earlier, _ in self.each(places, origin):
            if (task := earlier.task).problem.pool:  # whose estimates hardly depend on one signal
                continue
            ended = torch.zeros_like(task.places), earlier.iterations
            live = widen(task, task.assessed(*task.outcome(*earlier[1:3], *ended)))
            graft = partial(_grafted, torch.searchsorted(places, task.places), wins)
            largest, sigma, reflections = map_tensors(graft, model.fits, live.fits)
            model = model._replace(largest=largest, sigma=sigma, reflections=reflections)
        return model


def _grafted(places: Tensor, wins: Tensor, values: Tensor, live: Tensor) -> Tensor:
    """The same `values`, with the gradient of the `live` ones that win at their `places`."""
    return (
        values.index_add(0, places, (live - live.detach())[wins]) if live.requires_grad else values
    )
