"""Try methods in turn, until each signal has an answer that passes its audit.

`solve` chooses the first method. `_best` tries wider models of the channel, each through `_answer`,
which audits the first method's result and goes down the remedies. Every try is a `Task.run`.
"""

import math

import torch
from torch import Tensor

from torchamp._numerics.complex import abs2
from torchamp._numerics.trees import choose_each, map_tensors, put
from torchamp._solution import Solution, Status, is_blind
from torchamp._solver import units
from torchamp._solver.attempt import Options, Task
from torchamp._solver.audit import Answer
from torchamp._solver.remedies import REMEDIES, Remedy, better, crowd, failed
from torchamp._solver.scale_error import normalised
from torchamp._solver.selection import EP, Method, choose
from torchamp._solver.survey import Survey
from torchamp.layers import GAMPLayer, GVAMPLayer, Problem
from torchamp.layers._aligned import AlignedLayer, is_aligned
from torchamp.layers._problem import Guess
from torchamp.layers._scale import Anchor
from torchamp.layers._warm import Earlier
from torchamp.operators import Matrix
from torchamp.operators._inspection import can_form, dense
from torchamp.operators._simple import Scaled
from torchamp.operators._svd import can_decompose

# Gains in log-likelihood. A true flaw gains far more in the end, as x improves along with it.
_SUSPECT = 3.0
_PROVEN = 12.0


def solve(
    options: Options, guess: Guess, problem: Problem, earlier: Earlier | None = None
) -> Solution:
    """The best solution for each signal, with the channel's estimates in the solver's units."""
    task = _task(options, guess, problem)._replace(earlier=earlier)
    if not options.loop.tol or guess.x.numel() == 0:
        return task.first().solution
    if len(problem.A.shape) == 2:
        return _best(task).solution
    if not can_form(problem.A):
        return task.first_answer().solution
    return _one_matrix_at_a_time(task)


def _task(options: Options, guess: Guess, problem: Problem) -> Task:
    prior, A = options.prior, problem.A
    survey = Survey(A, per_entry=not prior.needs_white_noise)
    if prior.prefers_white_noise and survey.sampled_unevenly.all() and can_decompose(A):
        survey = Survey(A, per_entry=options.algorithm == "ep")
    methods, plain = choose(survey, options.algorithm), Method(GVAMPLayer, False)
    if prior.needs_white_noise and plain in methods and survey.m < survey.n and guess.x.numel():
        wanted, aligned = methods.pop(plain), is_aligned(prior, A, guess.x, problem.power)
        masks = {plain: wanted & ~aligned, Method(AlignedLayer, False): wanted & aligned}
        methods |= {method: mask for method, mask in masks.items() if mask.any()}
    return Task(options, guess, problem, survey, methods)


def _best(task: Task) -> Answer:
    """The answer under the channel's model, or under a wider one that predicts clearly better."""
    answer = _answer(task, _ALL)
    # No other measurement predicts a picture's largest values, so they would pass for glitches.
    picture = answer.dense & task.expects_picture
    if not task.expects_picture and task.survey.sampled_unevenly:
        picture = crowd(task, answer)
    if task.options.prior.has_structure and task.options.channel.levels > 2:
        picture = picture | _is_peaky(answer.left_out.z)
    for gain, channel in task.doubts(answer):
        if (which := (gain > _SUSPECT) & ~picture).any():
            part, old = task.select(which, answer)
            new = _best(part.through(channel))
            lost = (new.solution.status == Status.DIVERGED.value) | is_blind(new.solution)
            wins = (part.foresight(new, old) > _PROVEN) & ~lost & (new.trusted | old.trusted)
            answer = put(answer, which, choose_each(wins, new, old))
    return answer


def _is_peaky(z: Tensor) -> Tensor:
    """Whether a few values dwarf the rest. Gaussian ones have a kurtosis of 3, or 2 if complex."""
    energy = abs2(z - z.mean(-1, keepdim=True))
    return (energy / energy.mean(-1, keepdim=True)).square().mean(-1) > 10


def _answer(task: Task, remedies: tuple[Remedy, ...]) -> Answer:
    answer = task.first_answer()
    if task.earlier is not None and (which := failed(task, answer)).any():
        part, warm = task.cold.select(which, answer)
        answer = put(answer, which, better(part.first_answer(), warm, True))
    for doubts, retry in remedies if task.may_retry else ():
        if (which := doubts(task, answer) & ~answer.final).any():
            answer = put(answer, which, retry(*task.select(which, answer)))
    return answer


def _one_matrix_at_a_time(task: Task) -> Solution:
    """The solution for a batch of matrices: those that leave any doubt are solved again alone."""
    A, survey, methods = task.problem.A, task.survey, dict(task.methods)
    by_ep, plain = methods.pop(EP, survey.no), Method(GAMPLayer, False)
    if by_ep.any():  # GAMP holds their places
        task = task._replace(methods=methods | {plain: methods.get(plain, survey.no) | by_ep})
    answer = task.audited(task.first(), thorough=False)
    doubts = by_ep | task.delicate | ~answer.trusted
    for remedy in _ALL if task.may_retry else ():
        doubts = doubts | remedy.doubts(task, answer)
    for gain, _ in task.doubts(answer):
        doubts = doubts | (gain > _SUSPECT)
    solution = answer.solution
    if not doubts.any():
        return solution
    owner = torch.arange(survey.no.numel(), device=A.device).view_as(survey.no).expand_as(doubts)
    entries, factors = dense(A.inner).flatten(0, -3), A.factor.flatten(0, -2)
    for number in owner[doubts].unique().tolist():
        guess, problem = task.problem.select(which := doubts & (owner == number), task.guess)
        problem = problem._replace(A=Scaled(Matrix(entries[number]), factors[number]))
        solution = put(solution, which, solve(task.options, guess, problem))
    return solution


def _norms(task: Task) -> Tensor:
    """The norms of the columns, with 1 for those that are zero but for rounding."""
    energy = task.survey.column_energy
    least = torch.where(task.survey.sampled_unevenly[..., None], 1e-12, 0)
    return energy.where(energy > least, 1).sqrt()


def _may_be_units(task: Task, answer: Answer) -> Tensor:
    """Under the wrong reading, entries with weak columns pass for noise or come out huge."""
    if not (task.options.prior.scale_free and task.survey.uneven_columns.any()):
        return torch.zeros_like(answer.trusted)
    norms = _norms(task)
    span = norms.amax(-1) / norms.amin(-1)
    noisy = (span > 1000) | ((span > 30) & (answer.explained < 0.9))
    huge = units.evidence(answer.solution.x, answer.found, norms) > 2
    if task.expects_picture:  # whose entries are largest in the strongest columns, not the weakest
        return (span > 30) & ~crowd(task, answer)
    return task.survey.uneven_columns & (failed(task, answer) | noisy | (huge & (span > 30)))


def _read_as_units(task: Task, old: Answer) -> Answer:
    options, norms, (m, n) = task.options, _norms(task), task.problem.A.shape
    problem = task.problem._replace(A=units.evened(task.problem.A, norms))
    new = _answer(_task(options, map_tensors(torch.zeros_like, task.guess), problem), REMEDIES)
    unit_norm = Anchor.of(options.prior, options.channel) is Anchor.NOTHING
    solution = units.restored(new.solution, new.found, norms, unit_norm)
    solution = normalised(solution, options.channel) if unit_norm else solution
    fits_better = m / 2 * ((1 - old.explained) / (1 - new.explained)).log() > math.log(n) + 6
    fits_better = fits_better & (not task.expects_picture)  # whose answer is vague by design
    preferred = fits_better | (units.evidence(solution.x, new.excess > 2, norms) > 1)
    # A dense answer in these units would magnify the noise in every weak column.
    usable = new.trusted & ~new.vague | preferred & (new.found.sum(-1) < m / 3)
    new = new._replace(solution=solution, final=new.trusted)
    return choose_each(usable, better(new, old, preferred), old)


_ALL = (Remedy(_may_be_units, _read_as_units), *REMEDIES)
