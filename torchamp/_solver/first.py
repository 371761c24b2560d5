"""The first try, which may start from the answer under a simpler prior.

A prior that needs white noise does not get it where A misses whole regions or frequencies: the
error there is picture and no noise, so the prior keeps it, and is sure of it.
"""

from typing import Any, cast

from torchamp._calibration.assess import Answer
from torchamp._posing.given import Earlier
from torchamp._posing.scale import Anchor
from torchamp._solver.task import Task

_LEAST_SHARE = 0.5  # of the simpler answer's variance: such a prior gains about 3 dB on it there


def first_answer(task: Task) -> tuple[Task, Answer]:
    """The task with the start that it took, and its answer."""
    options, choice, prior = task.options, task.choice, cast(Any, task.options.prior)
    is_open = hasattr(prior, "simpler") and task.given.earlier is None and not options.layers
    if not (is_open and (choice.has_similar_columns or choice.has_uneven_columns)):
        return task, task.answer(warm=True)
    # This run costs next to nothing beside the other, so it counts as no try.
    simpler = options._replace(prior=prior.simpler, algorithm="auto", tries=None, log=None)
    other = Task.of(simpler, task.given, task.posed.model)
    found, is_free = other.answer().solution, other.posed.anchor is Anchor.NOTHING
    is_free = is_free and not prior.scale_free
    k = (prior.power * choice.n) ** 0.5 if is_free else 1.0
    x_var, noise_std = k**2 * found.x_var, k * found.channel.noise_var[..., None].sqrt()
    earlier = Earlier(k * found.x, x_var.mean(-1, keepdim=True), noise_std)
    task = task._replace(given=task.given._replace(earlier=earlier))
    best = task.answer(warm=True)
    x_var = best.solution.x_var.maximum(_LEAST_SHARE * x_var)
    return task, best._replace(solution=best.solution._replace(x_var=x_var))
