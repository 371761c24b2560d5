"""The table of wider models: columns in their own units, an offset, a background, entries that
dwarf the rest, correlated or uneven noise, and whatever else the channel doubts.

A row says which signals suggest it, and how it changes the `Model`. Posing does the rest.
"""

import math
from collections.abc import Callable, Iterator
from functools import partial
from typing import NamedTuple, cast

import torch
from torch import Tensor

from torchamp._calibration.assess import Answer
from torchamp._calibration.residual import FEW, Residual
from torchamp._calibration.support import Regression, fit, pursue
from torchamp._numerics.complex import abs2, half_dimension, median
from torchamp._numerics.host import count_each
from torchamp._numerics.tensors import TINY
from torchamp._posing.covariates import Covariates, in_real_parts, regression
from torchamp._posing.design import Model
from torchamp._solver.candidates import has_failed, has_few, is_picture
from torchamp._solver.correlated_noise import (
    can_have_correlated_noise,
    filter_penalty,
    is_correlated,
    with_correlated_noise,
)
from torchamp._solver.score import optimism
from torchamp._solver.task import Task
from torchamp._solver.uneven_noise import (
    can_have_uneven_noise,
    fitted_sigma,
    follow_a_term,
    has_heavy_tails,
    squared_residuals,
)
from torchamp.channels import Channel

_SUSPECTED_GAIN = 3.0  # the gain in log-likelihood for which a wider channel is tried
_PEAKY = 10.0  # a kurtosis of A·x that marks a picture; that of Gaussian values is 3
_ROUNDING = 1e-12  # the squared norm that a transform leaves in a column which it does not sample
_EXACT = 1e-5  # the relative squared error within which columns reproduce a constant
_CENTRED = 1e-9  # a squared sum over the sum of squares, which chance gives once in 40,000 times
_CANCELLING = 3.0  # the most power that those columns may have apart, over that of their sum
_MOSTLY = 0.5  # the share of the measurements' energy from which their mean may be an offset
_SPARSE = 0.25  # the share of non-zero entries up to which the zeros of x define its level
_CLEAR = 2.0  # deviations, from which an offset is significant
_FLAT_RESPONSE = 0.9  # the share of the energy of A·1 in its mean, from which it is like an offset
_DWARFING = 1e4  # the power that one entry gives A·x, over the noise, from which it can hide others
_QUIETER = 4.0  # the factor by which the residual must fall once such entries are set apart
_ROUNDED = 8.0  # times the resolution of a product: a residual that holds nothing more


def _no_penalty(task: Task, old: Answer, other: Task, new: Answer) -> Tensor:
    return task.problem.power.new_zeros(())


class Widening(NamedTuple):
    """A row of the table.

    Attributes:
        name: What the log calls it, or a channel for the log to print.
        applies: Returns the signals (...) of a task for which to try, given their best answer, or
            None if it has seen that there are none.
        model: Returns the model for those.
        penalty: Returns the lead that the new answer needs, beyond the margin for any wider model.
            None if the model is no wider.
        is_promising: Returns the signals whose first try is worth the table of candidates.
        has_rivals: Whether later rows of this kind are still tried if this one wins.
    """

    name: str | Channel
    applies: Callable[[Task, Answer], Tensor | None]
    model: Callable[[Task, Answer], Model]
    penalty: Callable[[Task, Answer, Task, Answer], Tensor] | None = _no_penalty
    is_promising: Callable[[Task, Answer], Tensor] = lambda task, _: task.each(True)
    has_rivals: bool = False


ALONE = Widening("estimates of its own", has_failed, lambda task, _: task.posed.model, None)


def widenings(task: Task, best: Answer, is_pooled: bool) -> list[Widening]:
    """The rows that some signal may call for. One transfer rules out all the others."""
    suspects, rows = zip(*_table(task, best, is_pooled), strict=True)
    return [row for row, count in zip(rows, count_each(suspects), strict=True) if count]


def _table(task: Task, best: Answer, is_pooled: bool) -> Iterator[tuple[Tensor, Widening]]:
    """The rows in their order, each after a cheap mask (...) of all the signals to which it may
    apply.

    Outliers come after uneven noise, so that they are accepted only if they explain more than it
    does. Correlated noise comes after both, since a burst of outliers is correlated too. A signal
    leaves a pool only for a wider model.
    """
    channel, others = task.posed.model.channel, []
    if not is_pooled:
        row = Widening("columns of equal norm", _may_have_units, _evened, None)
        yield _may_have_units(task, best), row
    if _can_be_dwarfed(task):
        suspect, most = _has_huge_entry(task, best)
        name, applies = "the largest entries apart", partial(_may_be_dwarfed, suspect, most)
        yield suspect, Widening(name, applies, _largest_apart, _dwarfed_penalty, _has_more)
    for k, (suspect, wider) in enumerate(_doubts(channel, task, best)):
        if wider.finds_offset_in_levels and not channel.finds_offset_in_levels:
            suspect = _suggests_offset(suspect, task, best)
            applies, model = partial(_may_have_offset, suspect), partial(_with_offset, wider)
            yield suspect, Widening(wider, applies, model, _offset_penalty, _is_offset_open)
        else:
            applies, model = partial(_is_still_suspect, channel, k), partial(_through, wider)
            others.append((suspect, Widening(wider, applies, model, has_rivals=True)))
    if task.posed.model.reflections is None:  # a filter spreads each flaw over several rows
        if can_have_uneven_noise(task):
            suspect = has_heavy_tails(task, best, squares := squared_residuals(task, best))
            is_uneven = partial(_may_be_uneven, suspect, squares)
            yield suspect, Widening("uneven noise", is_uneven, _with_uneven_noise)
        yield from others
    if can_have_correlated_noise(task):
        row = Widening("correlated noise", is_correlated, with_correlated_noise, filter_penalty)
        yield is_correlated(task, best), row
    penalty = (
        None if channel.finds_offset_in_levels else _background_penalty
    )  # it takes an offset's place
    row = Widening("a flat background", _may_have_background, _on_background, penalty)
    yield _may_have_background(task, best), row


# Columns that differ in norm can mean two things. Either all entries of x have one distribution,
# and weak columns measure theirs poorly, or the entries times their columns' norms have one.


def _may_have_units(task: Task, best: Answer) -> Tensor:
    prior, choice = task.options.prior, task.choice
    is_open = prior.scale_free and not prior.needs_white_noise and task.posed.design.norms is None
    if not (is_open and choice.may_have_units):
        return task.each(False)
    is_camera = choice.samples_unevenly and (prior.has_structure or not choice.is_affordable)
    return ~is_picture(task, best) & (not is_camera)


def _evened(task: Task, best: Answer) -> Model:
    return task.posed.model._replace(evens_above=_ROUNDING * task.choice.samples_unevenly)


# A prior that has been fitted to a few huge entries has no place for ordinary ones, which then pass
# for noise.


def _can_be_dwarfed(task: Task) -> bool:
    channel = task.channel
    is_fine = channel.observes_levels and channel.levels > _DWARFING**0.5 and not channel.fixed
    is_open = not (task.posed.model.background or task.problem.pool)
    return is_fine and is_open and task.options.prior.scale_free


def _has_huge_entry(task: Task, best: Answer) -> tuple[Tensor, Tensor]:
    """Whether (...) one of a few entries is far above the residual, and the power (...) of a
    residual up to which it is. The more entries there are, the wider the range that the prior
    spans by itself."""
    entries = best.entries
    count = entries.number[..., 0].to(entries.energy) / task.given.snapshots
    largest = (entries.energy * task.choice.energies.columns).amax(-1) / task.choice.n
    most = largest / (_DWARFING * (10 ** (count - 1)).clamp(1, _DWARFING))
    # The residual itself is the measure, since a run can stop with its noise estimate far too high.
    return (count <= FEW) & (abs2(best.miss).mean(-1) < most), most


def _may_be_dwarfed(is_huge: Tensor, most: Tensor, task: Task, best: Answer) -> Tensor:
    """Whether (...) the residual beside a huge entry is more than the entries' own error or
    rounding."""
    entries, at, energies = best.entries, best.at, task.choice.energies
    residual = Residual.of(at, task.problem, task.channel)
    places = entries.largest(int((entries.number[..., 0] * is_huge).max()))
    left = abs2(fit(residual.regression(energies, 0.0), *places).residual).mean(-1)
    rounding = (_ROUNDED * task.problem.resolution) ** 2 * abs2(at.total).mean(-1)
    return is_huge & (left < most) & (left > rounding)


def _largest_apart(task: Task, best: Answer) -> Model:
    model, excess = task.posed.model, best.entries.excess
    is_large = excess >= excess.amax(-1, keepdim=True).clamp(max=_DWARFING**0.5)
    is_large = is_large if model.largest is None else is_large | (model.largest != 0)
    return model._replace(largest=best.solution.x * is_large)


def _has_more(task: Task, answer: Answer) -> Tensor:
    return (answer.entries.number[..., 0] > 0) | ~answer.is_converged


def _dwarfed_penalty(task: Task, old: Answer, other: Task, new: Answer) -> Tensor:
    """The largest entries were fitted to all of y, and the new answer pays for none of them. So it
    must show, in its noise and in its score, that most of the noise was entries."""
    is_quieter = _QUIETER * new.solution.channel.noise_var < old.solution.channel.noise_var
    penalty = optimism(old) + task.choice.m * half_dimension(old.at.z) * math.log(_QUIETER)
    return penalty.masked_fill(~is_quieter, math.inf)


# Flaws in the measurements.


def _doubts(channel: Channel, task: Task, best: Answer) -> list[tuple[Tensor, Channel]]:
    """The channel's wider models, each with the signals (...) whose residuals suggest it.

    Fitted noise can take in outliers and hide them. Through a random matrix, a try is cheap.
    """
    at = best.left_out.with_gaps(task.problem).as_real()
    doubts = channel.doubts(task.problem.observed, *at)
    is_hidden = task.posed.model.sigma is not None and task.choice.is_random
    return [((gain > _SUSPECTED_GAIN) | is_hidden, wider) for gain, wider in doubts]


def _is_still_suspect(channel: Channel, k: int, task: Task, best: Answer) -> Tensor:
    """The test is made again, since a rival may have explained the residuals meanwhile."""
    return _doubts(channel, task, best)[k][0] & _may_discount_rows(task, best)


def _through(channel: Channel, task: Task, best: Answer) -> Model:
    """Noise that was fitted without this channel may have taken its outliers in."""
    return task.posed.model._replace(channel=channel, sigma=None)


def _may_be_uneven(is_heavy: Tensor, squares: Tensor, task: Task, best: Answer) -> Tensor | None:
    suspect = follow_a_term(task, best, squares, is_heavy)
    return None if suspect is None else suspect & _may_discount_rows(task, best)


def _with_uneven_noise(task: Task, best: Answer) -> Model:
    return task.posed.model._replace(sigma=fitted_sigma(task, best))


def _may_discount_rows(task: Task, best: Answer) -> Tensor:
    """Whether (...) to look for outliers or uneven noise. Nothing else predicts a picture's largest
    measurements, so they would be taken for either."""
    energy = abs2(best.left_out.z - best.left_out.z.mean(-1, keepdim=True))
    kurtosis = (energy / energy.mean(-1, keepdim=True)).square().mean(-1)
    has_structure = task.options.prior.has_structure and task.channel.levels > 2
    is_peaky = (kurtosis > _PEAKY) & (task.choice.samples_unevenly or has_structure)
    return ~(is_peaky | is_picture(task, best))


# A constant in y is one covariate with three possible owners: an offset, a few columns that add up
# to a constant, or a common level of all entries.


def _suggests_offset(suspect: Tensor, task: Task, best: Answer) -> Tensor:
    """An offset shows as a mean in the residual, unless x can explain that mean, or has."""
    choice, posed = task.choice, task.posed
    if posed.model.background or posed.model.sigma is not None or choice.m == 1:
        return task.each(False)
    if not task.options.prior.has_structure and not choice.is_random:
        suspect = suspect | _passes_constants(task) | (_flatness(best.at.z) > _MOSTLY)
    suspect = suspect if choice.is_affordable else suspect & ~is_picture(task, best)
    return suspect | _was_centred(task, best)


def _was_centred(task: Task, best: Answer) -> Tensor | bool:
    """Whether (...) analogue values add up to zero, though their prediction does not. Their mean
    was then taken off them and not off A, so an offset is certain."""
    is_zero = _is_centred(task)
    return is_zero is not False and is_zero & (task.choice.m * _flatness(best.at.z) > _CENTRED**0.5)


def _is_centred(task: Task) -> Tensor | bool:
    if task.channel.levels < math.inf:
        return False
    return task.choice.m * _flatness(task.channel.levels_of(task.problem.observed)) < _CENTRED


def _may_have_offset(suspect: Tensor, task: Task, best: Answer) -> Tensor:
    """A constant that the covariates or a few columns can give is no offset."""
    if (covariates := task.posed.design.covariates) is not None:
        suspect = suspect & ~covariates.span(torch.ones_like(best.at.z))
    return suspect & ~_has_constant_columns(task)


def _with_offset(channel: Channel, task: Task, best: Answer) -> Model:
    return task.posed.model._replace(channel=channel)


def _passes_constants(task: Task) -> Tensor:
    """Whether (...) A·x can be constant with a small x."""
    ones = task.problem.power.new_ones(task.choice.m // (1 + task.problem.stacked), 1)
    return regression(task.problem.A, in_real_parts(ones) if task.problem.stacked else ones, None)[
        1
    ]


def _has_constant_columns(task: Task) -> Tensor:
    """Whether (...) a few columns add up to a constant, as a column of ones or a basis's first do.

    Then an offset is part of x, and no measurement could show otherwise. If all the columns add up
    to a constant, none of them is meant as an intercept.
    """
    choice, batch = task.choice, task.problem.A.shape[:-2]
    if choice.is_random and not choice.energies.is_small:
        return task.each(False)
    ones = task.posed.guess.q.new_ones(*batch, choice.m)
    energy = (choice.energies.columns * (choice.m / choice.n)).expand(*batch, choice.n)
    to_ones = Regression(task.problem.A, ones, ones.real, energy + TINY)
    most = max(min(choice.m // 3, choice.n, FEW), 1)
    best = pursue(to_ones, torch.zeros(batch, dtype=torch.long, device=ones.device), most)
    # Enough coherent columns can give anything, but only as a small difference of large terms.
    terms = abs2(best.atoms * best.values[..., None]).sum(-2).mean(-1)
    return (abs2(best.residual).mean(-1) < _EXACT) & (terms < _CANCELLING) & ~_level_is_offset(task)


def _level_is_offset(task: Task) -> Tensor:
    """Whether (...) a level in x and an offset are the same model, because A·1 is constant.

    That holds for splines, one-hot designs and circular blurs. Only sparsity can then decide.
    """
    return _flatness(task.posed.design.response()) > 1 - _EXACT


def _is_offset_clear(task: Task, answer: Answer) -> Tensor:
    posed, noise_var = task.posed, answer.at.estimates.noise_var[..., None]
    covariates = cast(Covariates, posed.design.covariates)
    x_var = answer.solution.x_var / (1 if posed.size is None else posed.size.square())
    var = covariates.variances(x_var, noise_var)[..., : covariates.offsets].sum(-1)
    return abs2(answer.solution.channel.offset / task.problem.unit[..., 0]) > _CLEAR**2 * var


def _is_offset_open(task: Task, answer: Answer) -> Tensor:
    return _is_offset_clear(task, answer) | ~answer.is_converged | _is_centred(task)


def _level_penalty(task: Task, new: Answer) -> Tensor:
    """If x could give any constant, only sparsity speaks for a covariate that gives it. Its lead
    must then exceed the answer's whole optimism."""
    return optimism(new) * (not task.choice.separates_noise)


def _offset_penalty(task: Task, old: Answer, other: Task, new: Answer) -> Tensor:
    """The offset must be significant, since the projected matrix may merely have been solved
    better."""
    is_sparse = (new.entries.number[..., 0] <= _SPARSE * task.choice.n) & ~new.is_dense
    is_arbitrary = _level_is_offset(task) & ~is_sparse
    penalty = _level_penalty(task, new)
    penalty = penalty.masked_fill(is_arbitrary | ~_is_offset_clear(other, new), math.inf)
    return penalty.masked_fill(new.is_converged & _was_centred(task, old), -math.inf)


def _may_have_background(task: Task, best: Answer) -> Tensor:
    """Whether (...) an offset that was found, or many entries, could stand for a common level.

    Through a blur, the two differ only at the ends of the record, where it loses part of the level.
    """
    (prior, given, *_), choice, model = task.options, task.choice, task.posed.model
    is_open = given.observes_levels and not given.finds_offset_in_levels and not task.problem.pool
    # A prior with no compressible form is the user's own statement of what x is like.
    if not is_open or model.background or model.largest is not None or prior.expecting(1) is prior:
        return task.each(False)
    if model.channel.finds_offset_in_levels:
        doubted = ~_level_is_offset(task)
    elif choice.is_coherent and not choice.samples_unevenly:
        doubted = (best.is_vague | ~has_few(task, best)) & (_flatness(best.at.z) > _MOSTLY)
    else:
        return task.each(False)
    return task.each(doubted & (_flatness(task.posed.design.response()) > _FLAT_RESPONSE))


def _background_penalty(task: Task, old: Answer, other: Task, new: Answer) -> Tensor:
    """Like an offset, the level must be significant."""
    is_clear = abs2(median(new.solution.x)) > _CLEAR**2 * median(new.solution.x_var)
    return _level_penalty(task, new).masked_fill(~is_clear[..., 0], math.inf)


def _on_background(task: Task, best: Answer) -> Model:
    model = task.posed.model
    return model._replace(channel=model.channel.without_offset_in_levels(), background=True)


def _flatness(values: Tensor) -> Tensor:
    """The share (...) of the energy of `values` that lies in their mean."""
    return abs2(values.mean(-1)) / abs2(values).mean(-1)
