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
from torchamp._solver.residual import blurred, in_range
from torchamp._solver.selection import EP
from torchamp._solver.support import pursue
from torchamp.layers import EPLayer, Layer, Problem, State
from torchamp.layers._gaussian_model import can_factorise
from torchamp.priors import Prior

_FAIR_CHANCE = 50  # iterations, with fewer of which running out is no sign of failure
_TRIAL = 30  # iterations, in which a signal that is sampled unevenly must show itself sparse


class Remedy(NamedTuple):
    doubts: Callable[[Task, Answer], Tensor]
    retry: Callable[[Task, Answer], Answer]


def failed(task: Task, answer: Answer) -> Tensor:
    if task.options.loop.max_iterations < _FAIR_CHANCE:
        return answer.solution.status == Status.DIVERGED.value
    return ~answer.trusted


def better(new: Answer, old: Answer, preferred: Tensor | bool) -> Answer:
    """Each signal's answer with the better status; if both are trusted, `new` if `preferred`."""
    ours, theirs = new.solution.status, old.solution.status
    return choose_each((ours < theirs) | ((ours == theirs) & new.trusted & preferred), new, old)


def _likelier(task: Task, new: Answer, old: Answer, preferred: Tensor | None = None) -> Answer:
    """The `better` answer, by default that with the higher odds. The loser adds to its variance."""
    odds = task.log_ratio(new, old) - new.cost + old.cost
    best = better(new, old, odds > 0 if preferred is None else preferred)
    # An answer that did not settle can still show that the other is not the only one.
    unsettled = torch.where(old.trusted, odds, -odds).clamp(max=0)
    losing = torch.where(new.trusted == old.trusted, -odds.abs(), unsettled)
    rival = new.solution.status.maximum(old.solution.status) != Status.DIVERGED.value
    chance = (losing / 2).sigmoid().nan_to_num() * rival
    doubt = chance[..., None] * abs2(new.solution.x - old.solution.x)
    return best._replace(solution=task.widened(best.solution, doubt))


def _is_picture(task: Task, answer: Answer) -> Tensor:
    """Whether a signal that is sampled unevenly seems to go on below the entries that were found.

    It does if they fade out and `crowd` into the strongest columns, if they leave much unexplained,
    or if they are too many to tell.
    """
    if not task.survey.sampled_unevenly.any():
        return torch.zeros_like(answer.trusted)
    count = answer.found.sum(-1)
    fading = (5 * (answer.found & (answer.excess < 4)).sum(-1) > count) | (count < HANDFUL)
    unsparse = (answer.explained < 0.9) | (3 * count > task.survey.m)
    return task.survey.sampled_unevenly & ((fading & crowd(task, answer)) | unsparse)


def crowd(task: Task, answer: Answer) -> Tensor:
    """Whether the largest entries have stronger columns than chance would give them."""
    energy, size = task.survey.column_energy, abs2(answer.solution.x) * answer.found
    as_strong = 1 - torch.searchsorted(energy.sort().values, 0.9 * energy) / task.survey.n
    top, places = size.topk(min(FEW, task.survey.n))
    surprise = -as_strong.log().expand_as(size).gather(-1, places)  # by chance, 1 ± 1 each
    return ((surprise - 1) * (top > 0)).sum(-1) > 2 * (top > 0).sum(-1).sqrt()


def _few(task: Task, answer: Answer) -> Tensor:
    """With many more rows than columns, and none tangled, only a handful of entries are too few."""
    if task.options.prior.has_structure:
        return torch.zeros_like(answer.trusted)
    count = answer.found.sum(-1)
    if task.survey.m < 2 * task.survey.n or not (count <= FEW).any():
        return count <= FEW
    return count <= torch.where(task.tangled, FEW, HANDFUL)


def _may_use_ep(task: Task) -> bool:
    return task.options.algorithm in ("auto", "ep")


def _starved(task: Task, answer: Answer) -> Tensor:
    """Far fewer rows than columns cannot show that only a few entries are not zero."""
    wide = 2 * task.survey.m < task.survey.n and task.sparse_prior is not task.options.prior
    if not wide or EP in task.methods:
        return torch.zeros_like(answer.trusted)
    return answer.vague & _few(task, answer) & ~task.tangled


def _start_sparse(task: Task, old: Answer) -> Answer:
    new = task.attempt(next(iter(task.methods)), task.sparse_prior)
    return better(new, old, new.found.any(-1))


def _unsuited(task: Task, answer: Answer) -> Tensor:
    """Message passing failed, or had alike columns and too few entries to average over.

    Alike columns also share their errors, which a prior with structure would take for evidence.
    """
    if EP in task.methods or not _may_use_ep(task):
        return torch.zeros_like(answer.trusted)
    prior = task.options.prior
    misled = _few(task, answer) | (prior.has_structure and not prior.prefers_white_noise)
    return failed(task, answer) | (task.tangled & misled if misled.any() else misled)


def _use_ep(task: Task, old: Answer) -> Answer:
    new = task.attempt(EP, task.sparse_prior)
    return _likelier(task, new, old, new.found.any(-1))


def _may_be_stuck(task: Task, answer: Answer) -> Tensor:
    """With a few entries among alike or very many columns, there are other answers to compare."""
    m, n = task.survey.m, task.survey.n
    allowed = _may_use_ep(task) and task.options.prior.scale_free and m >= 3
    if not (few := _few(task, answer) & ~answer.dense & allowed).any():
        return few
    return few & (task.tangled | (8 * m < n) | (answer.vague & (2 * m < n)))


def _start_greedily(task: Task, old: Answer, barred: Tensor | None = None) -> Answer:
    """Start EP from a greedy pursuit, which may not use the column at the place `barred`."""
    survey, channel, at = task.survey, task.options.channel, old.at
    # A clipped peak would pass for a wider and lower one, so a fine converter's flanks must tell.
    usable = in_range(at, task.problem, channel) if 8 <= channel.levels < math.inf else True
    regression = blurred(at, task.problem, channel, bins=0.25).regression(survey, 0.02, usable)
    if barred is not None:
        regression = regression._replace(energy=regression.energy.scatter(-1, barred, math.inf))
    rival = pursue(regression, old.found.sum(-1), min(survey.m // 3, survey.n, FEW))
    x, z_var = rival.spread(rival.values, survey.n), abs2(rival.residual).mean(-1, keepdim=True)
    worth = rival.used.any(-1) & (((x != 0) != old.found).any(-1) | old.vague)
    if not worth.any():
        return old
    task, (was, x, z_var) = task.select(worth, (old, x, z_var))

    def start(layer: Layer, state: State, problem: Problem) -> State:
        return cast(EPLayer, layer).near(state, problem, x, z_var)

    return put(old, worth, _likelier(task, task.attempt(EP, task.sparse_prior, start), was))


def _may_be_ambiguous(task: Task, answer: Answer) -> Tensor:
    """Signs do not tell the envelope of A·x, so quite another set of alike columns may fit too."""
    if task.options.channel.levels > 2:
        return torch.zeros_like(answer.trusted)
    return _may_be_stuck(task, answer) & task.tangled & (answer.found.sum(-1) > 1)


def _start_elsewhere(task: Task, old: Answer) -> Answer:
    weakest = old.excess.masked_fill(~old.found, math.inf).argmin(-1, keepdim=True)
    return _start_greedily(task, old, barred=weakest)


def _may_be_sparse(task: Task, answer: Answer) -> Tensor:
    """Uneven sampling was first taken for a picture's. A large one is not worth a second try."""
    if not task.expects_picture:
        return torch.zeros_like(answer.trusted)
    return ~crowd(task, answer) | can_factorise(task.problem.A)


def _try_sparse(task: Task, old: Answer) -> Answer:
    loop = task.options.loop
    trial = task.options._replace(
        loop=loop._replace(max_iterations=min(loop.max_iterations, _TRIAL))
    )
    new = task._replace(options=trial).attempt(EP, task.sparse_prior)
    sharper = new.at.z_var.sum(-1) < old.at.z_var.sum(-1)
    # A flat picture on a quantiser's edge is sharp too, but predicts no better than a coin.
    fits = task.log_ratio(new, old) > -math.log(task.survey.n)
    return choose_each(new.trusted & sharper & fits & ~_is_picture(task, new), new, old)


def _not_sparse(task: Task, answer: Answer) -> Tensor:
    allowed = _may_use_ep(task) and task.dense_prior is not None and not task.expects_picture
    return failed(task, answer) & allowed


def _expect_compressible(task: Task, old: Answer) -> Answer:
    return better(
        task.attempt(EP, cast(Prior, task.dense_prior), task.quietly, dense=True), old, True
    )


REMEDIES = (
    Remedy(_starved, _start_sparse),
    Remedy(_may_be_sparse, _try_sparse),
    Remedy(_unsuited, _use_ep),
    Remedy(_may_be_stuck, _start_greedily),
    Remedy(_may_be_ambiguous, _start_elsewhere),
    Remedy(_not_sparse, _expect_compressible),
)
