"""Keep the better of two answers, and let the other one widen its variance."""

import math

import torch
from torch import Tensor

from torchamp._calibration.assess import Answer
from torchamp._calibration.residual import Residual
from torchamp._numerics.complex import abs2
from torchamp._posing.scale import Anchor, normalised
from torchamp._solution import is_uninformed
from torchamp._solver.score import judge_outliers, score
from torchamp._solver.task import Task

_TEMPERATURE = 4.0  # scores are noisy, so a lead counts for that much less than its log odds
_REQUIRED_LEAD = 12.0  # the lead that a wider model needs, so that clean data never pays for it
# Where y is exactly zero, x = 0 predicts it with no error, and could call all the rest outliers. So
# a wider model gets no credit for errors below this share of the power, of which any entries that
# dwarf the rest are no part.
_FINEST = 1e-5


def combine(
    task: Task, old: Answer, other: Task, new: Answer, penalty: Tensor | None = None
) -> tuple[Answer, Answer, Tensor]:
    """The `old` answer to a task and the `new` one to the `other`, each with the doubt that its
    rival leaves, and whether (...) the new one wins.

    A `penalty` says that the other model is wider. It must then win by that much and a margin.
    """
    problem, k = task.problem, other.problem.unit / task.problem.unit
    floor: Tensor | float = 0
    if penalty is not None:
        model = other.posed.model
        centred = old.at.z - old.at.z.mean(-1, keepdim=True) * model.channel.finds_offset_in_levels
        rest = [new.at.z * k] if model.largest is not None else [new.at.z * k, centred]
        floor = _FINEST * sum(abs2(z).mean(-1, keepdim=True).nan_to_num(0, 0) for z in rest)
    is_uneven = task.choice.samples_unevenly
    ours = score(new, other.problem, other.channel, floor / k.square(), is_uneven)
    theirs = score(old, problem, task.channel, floor, is_uneven)
    lead = (ours - theirs).nan_to_num(-math.inf)
    if problem.pool:  # one model wins for all, and no single signal decides which
        most = _REQUIRED_LEAD * task.choice.m
        lead = (
            problem.pooled(lead.clamp(-most, most).where(ours != theirs, 0)) * lead.numel() ** 0.5
        )
    wins, chance = lead > 0, (-lead.abs() / _TEMPERATURE).sigmoid()
    if penalty is not None:
        wins, chance = lead - penalty > _REQUIRED_LEAD, torch.zeros_like(chance)
        # Through a random matrix, what an answer lacks is spread over all the measurements alike.
        discards = other.channel.finds_outliers and not task.channel.finds_outliers
        if discards and not task.choice.is_random and wins.any():
            if task.channel.observes_levels:
                before = Residual.of(old.left_out, problem, task.channel)
                after = Residual.of(new.left_out, other.problem, task.channel)
                is_signal, may_be = judge_outliers(
                    after, before.s * before.at.var / k, other.problem
                )
                wins, chance = wins & ~is_signal, (wins & may_be & old.is_converged).to(lead) / 2
            wins = wins & ~is_uninformed(new.solution)
    if problem.pool:
        wins = problem.pooled(wins.to(lead)) > 0.5
    if not chance.any():
        return old, new, wins
    return _doubted(task, old, new, chance), _doubted(task, new, old, chance), wins


def _doubted(task: Task, answer: Answer, rival: Answer, chance: Tensor) -> Answer:
    """If the rival is right, the error is their difference and the rival's own variance."""
    (x, x_var, *_), other = answer.solution, rival.solution
    theirs = other.x_var.minimum((abs2(x) + x_var).amax(-1, keepdim=True))
    doubt = (chance[..., None] * (abs2(other.x - x) + (theirs - x_var).relu())).nan_to_num(0, 0)
    solution = answer.solution._replace(x_var=x_var + doubt)
    if task.posed.anchor is Anchor.NOTHING:
        solution = normalised(solution, task.channel, task.problem.pool)[0]
    return answer._replace(solution=solution)
