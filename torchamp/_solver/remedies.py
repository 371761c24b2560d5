"""Other ways to try, each for the answers that give a certain kind of doubt.

A remedy is a pair of functions. The first says which signals it may help. The second gets those
alone, with one matrix, and returns the better answer for each.
"""

import math
from collections.abc import Callable
from typing import NamedTuple, cast

import torch
from torch import Tensor

from torchamp._numerics.complex import abs2
from torchamp._numerics.trees import choose_each, put
from torchamp._solution import Status
from torchamp._solver.attempt import Task
from torchamp._solver.audit import FEW, HANDFUL, Answer
from torchamp._solver.residual import Prediction, blurred, log_ratio
from torchamp._solver.selection import EP
from torchamp._solver.support import pursue
from torchamp.layers import EPLayer, Layer, Problem, State
from torchamp.priors._tilted import Tilted

_FAIR_CHANCE = 50  # iterations, with fewer of which running out is no sign of failure
_QUIET = 0.01  # of the usual starting noise, which would swallow a picture's detail


class Remedy(NamedTuple):
    doubts: Callable[[Task, Answer], Tensor]
    retry: Callable[[Task, Answer], Answer]


def failed(task: Task, answer: Answer) -> Tensor:
    if task.options.loop.max_iterations < _FAIR_CHANCE:
        return answer.solution.status == Status.DIVERGED.value
    return ~answer.trusted


def better(new: Answer, old: Answer, preferred: Tensor | bool) -> Answer:
    """Each signal's answer with the better status, or with equal ones `new` if it is `preferred`."""
    ours, theirs = new.solution.status, old.solution.status
    return choose_each((ours < theirs) | ((ours == theirs) & new.trusted & preferred), new, old)


def is_picture(task: Task, answer: Answer) -> Tensor:
    """Whether the entries that were found crowd into the strongest columns, and fade out.

    Then the sampling was designed for a signal that goes on below them, and the rest is no noise.
    """
    if not task.survey.sampled_unevenly.any():
        return torch.zeros_like(answer.trusted)
    energy, found, count = task.survey.column_energy, answer.found, answer.found.sum(-1)
    as_strong = 1 - torch.searchsorted(energy.sort().values, 0.9 * energy) / task.survey.n
    crowded = (-as_strong.log() * found).sum(
        -1
    ) > count + 2 * count.sqrt()  # as by chance, and more
    fading = (5 * (found & (answer.excess < 4)).sum(-1) > count) | (count < HANDFUL)
    return task.survey.sampled_unevenly & (
        (crowded & fading) | (answer.explained < 0.9) | (3 * count > task.survey.m)
    )


def _few(task: Task, answer: Answer) -> Tensor:
    """With many more rows than columns, message passing copes with all but a handful of entries."""
    return answer.found.sum(-1) <= (FEW if task.survey.m < 2 * task.survey.n else HANDFUL)


def _may_use_ep(task: Task) -> bool:
    return task.options.algorithm in ("auto", "ep")


def _starved(task: Task, answer: Answer) -> Tensor:
    """Far fewer rows than columns cannot show that only a few entries are not zero."""
    wide = 2 * task.survey.m < task.survey.n and task.sparse_prior is not task.options.prior
    return answer.vague & _few(task, answer) & ~task.alike & (wide and EP not in task.methods)


def _start_sparse(task: Task, old: Answer) -> Answer:
    new = task.attempt(next(iter(task.methods)), task.sparse_prior)
    return better(new, old, new.found.any(-1))


def _unsuited(task: Task, answer: Answer) -> Tensor:
    """Message passing failed, or had alike columns and too few entries to average over."""
    if EP in task.methods:  # then only a signal that had not finished its trial
        unfinished = answer.solution.status == Status.MAX_ITERATIONS.value
        return (
            failed(task, answer)
            & unfinished
            & ~is_picture(task, answer)
            & (task.options.algorithm == "auto")
        )
    alike = task.alike
    channel = task.options.channel
    if (
        channel.levels < math.inf and channel.carries_scale and not task.by_gamp
    ):  # a 0/1 mask repeats values of z
        alike = alike | (task.survey.offset & (answer.found.sum(-1) <= HANDFUL))
    return (failed(task, answer) | (alike & _few(task, answer))) & _may_use_ep(task)


def _use_ep(task: Task, old: Answer) -> Answer:
    new = task.attempt(EP, task.sparse_prior)
    return better(new, old, new.found.any(-1))


def _may_be_stuck(task: Task, answer: Answer) -> Tensor:
    """With a few entries among alike or very many columns, there are other answers to compare."""
    m, n = task.survey.m, task.survey.n
    rivals = task.alike | (8 * m < n) | (answer.vague & (2 * m < n))
    allowed = _may_use_ep(task) and task.options.prior.scale_free and m >= 3
    return rivals & _few(task, answer) & ~is_picture(task, answer) & allowed


def _start_greedily(task: Task, old: Answer) -> Answer:
    """Start EP from a greedy pursuit. The answer that loses still counts towards the variance."""
    survey, channel = task.survey, task.options.channel
    at = Prediction.of(old.solution, task.problem, survey)
    regression = blurred(at, task.problem, channel).regression(survey, even=0.02)
    rival = pursue(regression, old.found.sum(-1), min(survey.m // 3, survey.n, FEW))
    x, z_var = rival.spread(rival.values, survey.n), abs2(rival.residual).mean(-1, keepdim=True)
    worth = rival.used.any(-1) & (((x != 0) != old.found).any(-1) | old.vague)
    if not worth.any():
        return old
    task, (was, at, x, z_var) = task.select(worth, (old, at, x, z_var))

    def start(layer: Layer, state: State, problem: Problem) -> State:
        return cast(EPLayer, layer).near(state, problem, x, z_var)

    new = task.attempt(EP, task.sparse_prior, start)
    odds = log_ratio(Prediction.of(new.solution, task.problem, survey), at, task.problem, channel)
    odds = odds - new.cost + was.cost
    chance = (-odds.abs() / 2).sigmoid().nan_to_num() * (new.trusted & was.trusted)
    doubt = chance[..., None] * abs2(new.solution.x - was.solution.x)
    best = better(new, was, odds > 0)
    return put(old, worth, best._replace(solution=task.widened(best.solution, doubt)))


def _not_sparse(task: Task, answer: Answer) -> Tensor:
    prior = task.options.prior
    allowed = _may_use_ep(task) and prior.expecting(1) is not prior
    return (failed(task, answer) | is_picture(task, answer)) & allowed


def _expect_compressible(task: Task, old: Answer) -> Answer:
    prior, channel = task.options.prior.expecting(1), task.options.channel
    if prior.scale_free and task.survey.uneven_columns:
        prior = Tilted(prior, task.survey.column_energy)

    def start(layer: Layer, state: State, problem: Problem) -> State:
        noise_var = state.channel.noise_var * (_QUIET if channel.noise_var is None else 1)
        return state._replace(channel=state.channel._replace(noise_var=noise_var))

    new = task.attempt(EP, prior, start)
    still_going = new.solution.status == Status.MAX_ITERATIONS.value
    return choose_each(still_going & is_picture(task, old), new, better(new, old, True))


REMEDIES = (
    Remedy(_starved, _start_sparse),
    Remedy(_unsuited, _use_ep),
    Remedy(_may_be_stuck, _start_greedily),
    Remedy(_not_sparse, _expect_compressible),
)
