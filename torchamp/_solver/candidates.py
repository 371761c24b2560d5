"""The table of further tries on one model: other layers, priors and starts.

A row says for which signals it is worth its time, and how to get its answer. Only the score decides
whether that answer is kept. The rows that change the model are in `widening`.
"""

import math
from collections.abc import Callable
from typing import NamedTuple, cast

from torch import Tensor

from torchamp._calibration.assess import Answer
from torchamp._calibration.nearby import nearby
from torchamp._calibration.residual import FEW, Residual, blurred, in_range
from torchamp._calibration.support import pursue
from torchamp._numerics.complex import abs2, half_dimension
from torchamp._numerics.tensors import TINY
from torchamp._numerics.trees import put, select
from torchamp._posing.scale import Anchor
from torchamp._solution import Status
from torchamp._solver.choose import EP
from torchamp._solver.gaussian import as_smooth, may_be_smooth, may_have_envelope, under_envelope
from torchamp._solver.task import Task
from torchamp.channels._base import FINE_LEVELS
from torchamp.layers import EPLayer, Layer, Problem, State
from torchamp.priors._column_scaled import ColumnScaled

_ENOUGH_ITERATIONS = 50  # with fewer, to reach the limit is no sign of failure
_LOW_NOISE = 0.01  # times the usual starting noise, which would hide a picture's detail
_POOR = 0.05  # the predicted error over ‖x‖², from which a better support may exist
_SIZELESS = 0.25  # the predicted error of a unit-norm x, from which its sizes count as unknown
_CHEAP = 2**27  # M·N·min(M, N), at which an iteration of EP takes some hundredths of a second
# From this many rows, the best column must beat chance by a nat. With fewer, the entries of a
# sparse signal hardly do, and a try costs little.
_MANY_ROWS = 200
_COLUMNS_IN_ROUND = 6  # of a long record's band, for which each window gets one round of exchanges
# A pursuit takes long steps, so its least squares must not depend too much on the present answer.
_PURSUIT_BLUR, _PURSUIT_EVEN_SHARE = 0.25, 0.02  # see `blurred` and `Residual.regression`


class Candidate(NamedTuple):
    """A row of the table. Both functions are given the task and its best answer so far.

    Attributes:
        name: What the log calls it.
        applies: Returns the signals (...) for which to try.
        run: Returns the answer for those.
    """

    name: str
    applies: Callable[[Task, Answer], Tensor]
    run: Callable[[Task, Answer], Answer]


def has_failed(task: Task, best: Answer) -> Tensor:
    """Whether each answer (...) diverged, or had enough iterations and still did not settle."""
    if task.options.stop.max_iterations < _ENOUGH_ITERATIONS:
        return best.solution.status == Status.DIVERGED.value
    return ~best.is_converged | best.is_slow


def has_few(task: Task, best: Answer) -> Tensor:
    """Whether the answer has so few non-zero entries that AMP's averages are unreliable."""
    return (best.entries.number[..., 0] <= FEW) & (not task.options.prior.has_structure)


def may_lose_sizes(task: Task) -> bool:
    """Whether these are signs of a blur, which do not give the sizes of spikes that stand apart."""
    is_open = task.posed.anchor is Anchor.NOTHING and not task.options.prior.has_structure
    return is_open and task.choice.is_blur


def has_lost_sizes(task: Task, best: Answer) -> Tensor:
    """Whether (...) the answer is vague for that reason. Other sparse answers would take long, and
    fit no better."""
    if not may_lose_sizes(task):
        return task.each(False)
    return best.is_converged & (best.solution.x_var.sum(-1) > _SIZELESS)


def is_picture(task: Task, best: Answer) -> Tensor:
    """Whether (...) A samples as a camera does, and the compressible prior has won."""
    return best.is_dense & task.choice.samples_unevenly


def _was_warm(task: Task, best: Answer) -> Tensor:
    return has_failed(task, best) & (task.given.earlier is not None)


def _may_be_dense(task: Task, best: Answer) -> Tensor:
    choice, prior = task.choice, task.options.prior
    # Columns get equal norms for the sake of a sparse x, after this prior has had its try.
    if not choice.suits_ep or prior.expecting(1) is prior or task.posed.design.norms is not None:
        return task.each(False)
    is_cheap = choice.is_coherent and choice.energies.is_small
    return has_failed(task, best) | (choice.samples_unevenly or is_cheap)


def _with_low_noise(layer: Layer, state: State, problem: Problem) -> State:
    """A start with a low noise variance, unless the user gave one."""
    noise_var = state.channel.noise_var * (_LOW_NOISE if layer.channel.noise_var is None else 1)
    return state._replace(channel=state.channel._replace(noise_var=noise_var))


def _compressible(task: Task, best: Answer) -> Answer:
    """EP with a Laplace prior, whose width follows the norms of the columns if they differ."""
    choice, prior = task.choice, task.options.prior.expecting(1)
    if prior.scale_free and choice.has_uneven_columns:
        prior = ColumnScaled(prior, choice.energies.columns)
    return task.answer(EP, prior, _with_low_noise, is_dense=True)


def _may_be_sparser(task: Task, best: Answer) -> Tensor:
    choice, prior = task.choice, task.options.prior
    starved = has_few(task, best) & choice.is_wide & _shows_an_entry(task, best)
    if not choice.suits_ep:
        return starved & (not prior.needs_white_noise and task.sparse_prior is not prior)
    # Coherent columns have correlated errors, which a structured prior mistakes for structure.
    misled = has_few(task, best) | (prior.has_structure and not prior.prefers_white_noise)
    misled = misled & choice.is_coherent | choice.samples_unevenly
    doubted = has_failed(task, best) | starved | misled | best.is_dense
    # With signs, EP can be overconfident in wrong symbols, in a way that the score does not show.
    doubted = doubted | (choice.is_small_with_fixed_prior and task.channel.levels > 2)
    return doubted & (choice.method != EP) & (~is_picture(task, best) | choice.is_affordable)


def _shows_an_entry(task: Task, best: Answer) -> Tensor | bool:
    """Whether (...) any column stands out. If none does behind signs, a sparse or a greedy start
    would fit their noise, and slowly. A factor that the columns share would hide one that does."""
    choice = task.choice
    if task.channel.levels > 2 or not choice.is_wide or choice.has_similar_columns:
        return True
    if not (choice.is_white or choice.energies.is_orthonormal):
        return True
    match = abs2(task.problem.A.H(Residual.of(best.left_out, task.problem, task.channel).s))
    match = match / (choice.energies.columns + TINY)
    # By chance, a column explains the share c of the residual with a probability of (1 − c)^(M/2).
    log_odds = (math.log(choice.n) + min(choice.m / _MANY_ROWS, 1)) / half_dimension(best.at.z)
    by_chance = -choice.m * math.expm1(-log_odds / choice.m)
    return (best.entries.number[..., 0] > 0) | (match.amax(-1) > by_chance * match.mean(-1))


def _sparse(task: Task, best: Answer) -> Answer:
    """A start from a small non-zero fraction: by EP, or by the first layer if A is large and
    random."""
    choice = task.choice
    by_ep = choice.suits_ep and (choice.is_affordable or not choice.is_random)
    return task.answer(EP if by_ep else None, task.sparse_prior)


def _may_need_basis(task: Task, best: Answer) -> Tensor:
    """In its basis such a prior is exact under EP, where A favours some directions over others."""
    choice = task.choice
    if not (task.options.prior.has_basis and choice.algorithm == "auto" and choice.is_affordable):
        return task.each(False)
    is_slow = has_failed(task, best) | (best.solution.iterations > _ENOUGH_ITERATIONS)
    is_cheap = choice.m * choice.n * min(choice.m, choice.n) <= _CHEAP
    return is_slow | (not choice.is_random and is_cheap)


def _in_basis(task: Task, best: Answer) -> Answer:
    return task.answer(EP, start=_with_low_noise)


def _may_be_stuck(task: Task, best: Answer) -> Tensor:
    """Whether a sparse answer may be a local optimum, with another support that fits as well."""
    choice = task.choice
    if not (choice.suits_ep and task.options.prior.scale_free and choice.m >= 3):
        return task.each(False)
    if task.problem.pool:  # a pursuit is each signal's own
        return task.each(False)
    is_poor = best.is_vague | (best.solution.x_var.sum(-1) > _POOR * abs2(best.solution.x).sum(-1))
    doubted = (
        has_failed(task, best)
        | choice.is_coherent
        | is_poor & choice.is_wide & _shows_an_entry(task, best)
    )
    return doubted & (has_few(task, best) | (choice.band is not None)) & ~is_picture(task, best)


def _greedy(task: Task, best: Answer, barred: Tensor | None = None) -> Answer:
    """EP from a greedy pursuit, which may not use the column at the place `barred`."""
    choice, channel, found = task.choice, task.channel, best.entries.found
    # A clipped peak looks like a wider and lower one. So if the converter has enough levels, the
    # pursuit uses only the measurements that are within its range.
    is_fine = FINE_LEVELS <= channel.levels < math.inf
    usable = in_range(best.at, task.problem, channel) if is_fine else True
    residual = blurred(best.at, task.problem, channel, _PURSUIT_BLUR)
    regression = residual.regression(choice.energies, _PURSUIT_EVEN_SHARE, usable)
    if barred is not None:
        regression = regression._replace(energy=regression.energy.scatter(-1, barred, math.inf))
    if choice.band is None:
        rival = pursue(regression, found.sum(-1), min(choice.m // 3, choice.n, FEW))
        x = rival.spread(rival.values, choice.n)
    else:  # too many entries for one pursuit
        rounds = math.ceil(choice.band.width / _COLUMNS_IN_ROUND)
        x = nearby(regression, best.entries.values, choice.band, rounds).x
    z_var = abs2(regression.target - regression.A(x)).mean(-1, keepdim=True)
    is_new = ((x != 0) != found).any(-1) | best.is_vague | ~best.is_converged
    if not (is_new := is_new & x.any(-1)).any():
        return best
    x, z_var = select((x, z_var), is_new)

    def start(layer: Layer, state: State, problem: Problem) -> State:
        return cast(EPLayer, layer).near(state, problem, x, z_var)

    return put(best, is_new, task.select(is_new).answer(EP, start=start))


def _was_cut_short(task: Task, best: Answer) -> Tensor:
    """Whether an answer that won had only the iterations of a trial."""
    solution = best.solution
    is_unfinished = solution.status == Status.MAX_ITERATIONS.value
    return is_unfinished & (solution.iterations < task.options.stop.max_iterations)


def _to_the_end(task: Task, best: Answer) -> Answer:
    return task.answer(EP, start=lambda layer, state, problem: state)


def _may_be_ambiguous(task: Task, best: Answer) -> Tensor:
    """Signs lose the envelope of A·x, so other coherent columns may fit them as well."""
    is_open = task.choice.is_coherent and task.channel.levels == 2
    return _may_be_stuck(task, best) & (best.entries.number[..., 0] > 1) & is_open


def _greedy_without_weakest(task: Task, best: Answer) -> Answer:
    weakest = best.entries.excess.masked_fill(~best.entries.found, math.inf).argmin(
        -1, keepdim=True
    )
    return _greedy(task, best, barred=weakest)


COMPRESSIBLE = Candidate("a compressible signal", _may_be_dense, _compressible)
TABLE = (
    Candidate("a cold start", _was_warm, lambda task, _: task.answer()),
    COMPRESSIBLE,
    Candidate("EP in the prior's basis", _may_need_basis, _in_basis),
    Candidate("a sparse start", _may_be_sparser, _sparse),
    Candidate("a greedy start", _may_be_stuck, _greedy),
    Candidate("a greedy start elsewhere", _may_be_ambiguous, _greedy_without_weakest),
    Candidate("a sparse start to its end", _was_cut_short, _to_the_end),
    Candidate("an envelope", may_have_envelope, under_envelope),
    Candidate("a smooth signal", may_be_smooth, as_smooth),
)
