"""Start from the answer under a simpler prior, where A does not suit the user's.

A prior that needs white noise does not get it if A misses whole regions or frequencies. The error
there looks like picture and not like noise, so the prior keeps it, and is sure of it.
"""

from typing import Any, cast

import torch
from torch import Tensor

from torchamp._posing.given import Earlier
from torchamp._posing.scale import Anchor
from torchamp._solution import Outcome
from torchamp._solver.task import Task

_LEAST_SHARE = 0.5  # of the simpler answer's variance: a good prior gains up to 3 dB on it there
_OVERCONFIDENCE = 30.0  # the error over the layer's own variance, by which `tol` is widened


def needs_simpler_start(task: Task) -> bool:
    options, choice = task.options, task.choice
    is_open = hasattr(options.prior, "simpler") and options.stop.tol and not options.layers
    return bool(is_open and task.places.numel()) and (
        choice.has_similar_columns or choice.has_uneven_columns
    )


def with_simpler_start(task: Task) -> tuple[Task, Tensor]:
    """The task with that start, unless the user gave one, and the least variance (..., N) that its
    answers may claim. The run costs next to nothing beside the others, so it counts as no try."""
    options, prior = task.options, cast(Any, task.options.prior)
    simpler = options._replace(prior=prior.simpler, algorithm="auto", tries=None, log=None)
    other = Task.of(simpler, task.given, task.posed.model)
    found, is_free = other.answer().solution, other.posed.anchor is Anchor.NOTHING
    k = (prior.power * task.choice.n) ** 0.5 if is_free and not prior.scale_free else 1.0
    x_var, noise_std = k**2 * found.x_var, k * found.channel.noise_var[..., None].sqrt()
    earlier = task.given.earlier or Earlier(k * found.x, x_var.mean(-1, keepdim=True), noise_std)
    options = options._replace(stop=options.stop._replace(tol=_OVERCONFIDENCE * options.stop.tol))
    task = task._replace(options=options, given=task.given._replace(earlier=earlier))
    return task, _LEAST_SHARE * x_var


def no_surer(task: Task, least: Tensor, places: Tensor, found: Outcome) -> tuple[Tensor, Outcome]:
    """A piece of the task's answers, with at least that variance."""
    own, order = task.places.flatten().sort()
    rows = order[torch.searchsorted(own, places)]
    return places, found._replace(x_var=found.x_var.maximum(least.reshape(len(own), -1)[rows]))
