"""The one map from the user's problem to the solver's terms, and the one map back."""

import copy
import math
from typing import NamedTuple, Self

import numpy as np
import torch
from torch import Tensor
from torch.nn.functional import normalize

from torchamp._numerics.complex import abs2, deinterleave, interleave
from torchamp._numerics.host import on_host
from torchamp._numerics.tensors import TINY, finite
from torchamp._numerics.trees import Tree, map_tensors, select
from torchamp._posing.covariates import least_squares
from torchamp._posing.design import Design, Model
from torchamp._posing.given import Given
from torchamp._posing.problem import Guess, Problem
from torchamp._posing.scale import Anchor, normalised, rescaled, starting_power
from torchamp._posing.whitening import whitened
from torchamp._solution import Outcome
from torchamp.channels import OneBit
from torchamp.channels._base import Channel, Estimates
from torchamp.operators._inspection import resolution
from torchamp.priors import BernoulliGaussianMixture, Prior

_WIDEST_PROFILE = 1e12  # the factor by which a noise variance may differ from the usual one
_NOISIEST_IN_GUESS = 1e3  # the factor beyond which it would spoil the guess at the power
_NEAR_EDGE = 4.0  # measurements that must lie within a deviation of an edge
_ROBUST_STEPS = 4  # of reweighted least squares, so that outliers do not spoil the first guess
# The unit of x is a power of 2¹⁰, so usual data are left alone and no digit is lost. That keeps the
# squares of variances, which a gradient needs, within float32.
_OVERLOAD = (
    1e6  # times a signal's usual value, from which an error blames a value and not the units
)
_SIZE_BITS = 10


class Posed(NamedTuple):
    """A problem in the solver's terms, with what is needed to return to the user's.

    Attributes:
        channel: The channel that the layers use, which differs from the model's if it holds
            fitted noise or leaves its offset to the covariates.
        noise_unit: The unit (..., 1) of the noise's deviation. It differs from that of z if the
            user gave `sigma`.
        size: The unit (..., 1) of x, or None if it is the user's.
    """

    guess: Guess
    problem: Problem
    design: Design
    model: Model
    channel: Channel
    anchor: Anchor
    noise_unit: Tensor
    size: Tensor | None

    def select(self, mask: Tensor) -> Self:
        """The problem of the signals in `mask` (...), as a flat batch."""
        design = self.design.select(mask)
        posed = select(self._replace(design=None), mask)  # type: ignore[arg-type]
        return posed._replace(problem=posed.problem._replace(A=design.A), design=design)

    def restore(self, found: Outcome, prior: Prior) -> Outcome:
        """What a layer with this `prior` has `found`, in the user's terms."""
        problem, channel, factor, found = self.problem, self.channel, self.size, self._signal(found)
        estimates = found.channel
        if problem.stacked:
            estimates = estimates._replace(noise_var=estimates.noise_var * 2)
        reported = channel.rescale(estimates, problem.unit)
        if problem.profile is not None:
            noise_var = channel.rescale(estimates, self.noise_unit).noise_var
            reported = reported._replace(noise_var=noise_var)
        found = found._replace(channel=reported)
        if self.anchor is Anchor.NOTHING:
            found, factor = normalised(found, channel, problem.pool)
            if problem.pool:  # each signal has unit norm, and the estimates that of the usual one
                factor = (found.x.shape[-1] * problem.power).rsqrt()
                found = found._replace(channel=rescaled(channel, reported, factor))
        fitted = found.prior if factor is None else prior.rescale(found.prior, factor)
        return found._replace(prior=map_tensors(finite, prior.report(fitted)))

    def restore_signal(self, found: Outcome) -> Tensor:
        """Only its x, which may have further axes in front."""
        x = self._signal(found).x
        return normalize(x, dim=-1, eps=TINY) if self.anchor is Anchor.NOTHING else x

    def _signal(self, found: Outcome) -> Outcome:
        if (norms := self.design.norms) is not None:
            found = found._replace(x=found.x / norms, x_var=found.x_var / norms**2)
        if self.design.covariates is not None:
            found = self._with_coefficients(found)
        if (size := self.size) is not None:
            found = found._replace(x=found.x * size, x_var=found.x_var * size.square())
        return found

    def _with_coefficients(self, found: Outcome) -> Outcome:
        """Hand each covariate's coefficient to its owner: the offset, the user, or x."""
        covariates, model, x, x_var = self.design.covariates, self.model, found.x, found.x_var
        assert covariates is not None
        values, estimates = covariates.coefficients(found.coefficients, x), found.channel
        if model.background or model.largest is not None:
            along = self.design.unit * (1 if model.largest is None else model.largest)
            var = covariates.variances(x_var, estimates.noise_var[..., None])[..., -1:]
            x, x_var = x + values[..., -1:] * along, x_var + abs2(var.sqrt() * along)
            values = values[..., :-1]
        if self.problem.stacked:
            values = deinterleave(values)
        if covariates.offsets:
            estimates = estimates._replace(offset=estimates.offset - values[..., 0])
            values = values[..., 1:]
        own = values * self.problem.unit if values.shape[-1] else None
        return found._replace(x=x, x_var=x_var, channel=estimates, coefficients=own)


def parts(prior: Prior | None, channel: Channel | None) -> tuple[Prior, Channel]:
    """The prior and the channel, with the defaults filled in."""
    prior = BernoulliGaussianMixture() if prior is None else prior
    channel = OneBit() if channel is None else channel
    for part, kind in (prior, Prior), (channel, Channel):
        if not isinstance(part, kind):
            raise TypeError(f"Expected an instance of a {kind.__name__} class, not {part!r}.")
    return prior, channel


def pose(
    given: Given,
    prior: Prior,
    model: Model,
    design: Design,
    *,
    resizes: bool,
    is_free: bool = False,
) -> Posed:
    """The problem in the solver's terms. If it `resizes`, x may get a unit near its own size.

    If the choice of the layers' channel `is_free`, an offset that was projected out of A is left to
    the step for covariates, which allows for that.
    """
    channel = (
        model.channel.without_offset_in_levels()
        if is_free and design.is_projected
        else model.channel
    )
    posed = _in_units(given, prior, model, design, channel, None)
    power, steps = posed.problem.power, None
    if resizes and posed.anchor is Anchor.MEASUREMENTS:
        bits = posed.problem.pooled(power.detach().log2())
        steps = (bits / (2 * _SIZE_BITS)).round().nan_to_num(0, 0, 0)
    if given.check:
        seen, *seen_steps = on_host(power) if steps is None else on_host(power, steps)
        _check_range(seen, power.dtype, given)
        steps = steps if seen_steps and seen_steps[0].any() else None
    if steps is not None:
        posed = _in_units(given, prior, model, design, channel, (steps * _SIZE_BITS).exp2())
    if model.sigma is None:
        return posed
    # If the level of fitted noise were estimated again, the many quiet rows would pull it down for
    # the few loud ones, on which the signal depends.
    variances, channel = (model.sigma / posed.problem.unit).square(), copy.copy(channel)
    channel.noise_var, channel.fixed, mean = 1.0, True, variances.mean(-1)
    guess = posed.guess._replace(channel=posed.guess.channel._replace(noise_var=mean))
    problem = posed.problem._replace(profile=variances / mean[..., None])
    return posed._replace(guess=guess, problem=problem, channel=channel)


def _in_units(
    given: Given, prior: Prior, model: Model, design: Design, channel: Channel, size: Tensor | None
) -> Posed:
    A, batch, (m, n) = design.A, given.y.shape[:-1], design.A.shape[-2:]
    unit = design.unit.expand(*batch, 1) if size is None else design.unit * size
    rounding = 4 * torch.finfo(unit.dtype).eps
    finest = max(min(_NEAR_EDGE / (m * (channel.levels - 1)), 0.1), rounding)
    observed, blur = given.observe(channel, unit), max(rounding, resolution(A) / 2)
    if model.reflections is not None:
        y = deinterleave(observed[0]) if given.y.is_complex() else observed[0]
        observed = (_rows(whitened(y, model.reflections)),)
    problem = Problem(A, observed, unit, torch.ones_like(unit), finest, blur, given.stacked)
    if given.places is not None and (
        isinstance(channel.noise_var, Tensor) or not prior.treats_signals_alike
    ):
        whole = given.y if given.whole is None else given.whole
        problem = problem._replace(places=given.places, batch=tuple(whole.shape[:-1]))
    problem, noise_unit = _with_precision(problem._replace(pool=given.pool), given)
    like = unit if given.stacked else given.y
    x, q, coefficients, measured = like.new_zeros(*batch, n), like.new_zeros(*batch, m), None, None

    covariates = design.covariates
    if covariates and covariates.basis.shape[-1] > (
        first := covariates.offsets * channel.finds_offset
    ):
        basis = covariates.basis.to(q.dtype).expand(*batch, -1, -1)
        own = basis[..., first:]
        problem = problem._replace(covariates=own, is_projected=design.is_projected)
        coefficients = _first_fit(problem, channel, basis, given.check)[..., first:]
        if channel.carries_scale and channel.levels > 2:
            observed = channel.lowered(observed, _rows(problem.explained(coefficients)))

    if channel.carries_scale:
        sums, levels = A(x.new_ones(n)), observed
        if channel.finds_offset_in_levels:  # the offset takes the mean
            start = _starting_estimates(channel, problem, noise_unit, given.y.dtype)
            sums, levels = torch.zeros_like(sums), channel.centred(observed, start)[0]
        levels, row_sums = _without_noisiest((levels, _rows(sums)), problem, q.is_complex())
        mean, measured = channel.guess(levels, unit, row_sums)
        x, q, measured = x + mean, mean * sums, problem.pooled(measured) * (1 + x.is_complex())
    power = None if prior.power is None else torch.ones_like(unit) * prior.power
    power = power if power is None or size is None else power / size.square()
    is_set_by_noise = channel.knows_noise and power is measured
    noise = problem.for_these(channel.given_noise, noise_unit) if is_set_by_noise else None
    power = starting_power(power, prior.scale_free, measured, noise, torch.full_like(unit, 1 / n))
    problem = problem._replace(power=power)
    start = _starting_estimates(channel, problem, noise_unit, given.y.dtype)
    guess = Guess(x, q, power, channel.centred(observed, start)[1], coefficients)
    return Posed(
        guess, problem, design, model, channel, Anchor.of(prior, channel), noise_unit, size
    )


def _starting_estimates(
    channel: Channel, problem: Problem, noise_unit: Tensor, dtype: torch.dtype
) -> Estimates:
    """If I and Q are separate rows, each has half of a noise variance that the user gave."""

    def start(unit: Tensor) -> Estimates:
        return problem.for_these(lambda p, u: channel.start(p, u, dtype), problem.power, unit)

    estimates = start(problem.unit)
    if channel.noise_var is None or (problem.profile is None and not problem.stacked):
        return estimates
    return estimates._replace(noise_var=start(noise_unit).noise_var / (1 + problem.stacked))


def _with_precision(problem: Problem, given: Given) -> tuple[Problem, Tensor]:
    """The problem with the gaps and the profile of the noise, and the unit of that noise."""
    log_std, precision = -problem.unit.log() if given.pool else None, given.precision
    if precision is not None:
        precision = precision.repeat_interleave(1 + given.stacked, -1)
        if given.sigma is None or not (given.check and precision.all()):
            problem = problem._replace(taken=(precision > 0).to(precision))
    if precision is not None and given.sigma is not None:
        log_std = (
            given.sigma.log() - problem.unit.log() - precision.where(precision > 0, 1).log() / 2
        )
    elif log_std is None or len(problem.A.shape) == 2:  # else each matrix has a unit of its own
        return problem, problem.unit
    usual, widest = problem.pooled(log_std.mean(-1, keepdim=True)), math.log(_WIDEST_PROFILE)
    profile = (2 * (log_std - usual)).clamp(-widest, widest).exp()
    return problem._replace(profile=profile), (-usual).exp()


def _first_fit(problem: Problem, channel: Channel, basis: Tensor, check: bool) -> Tensor:
    """The covariates' coefficients by least squares on the levels. Signs start them at zero."""
    if not channel.carries_scale:
        return torch.zeros_like(basis[..., 0, :])
    levels = channel.levels_of(problem.observed)
    levels = deinterleave(levels) if basis.is_complex() else levels
    weights = torch.ones_like(levels.real) if problem.taken is None else problem.taken
    weights = weights if problem.profile is None else weights / problem.profile
    fit = least_squares(basis, levels * weights, weights, 0)[0]
    left = levels - (basis @ fit[..., None])[..., 0]
    for _ in range(_ROBUST_STEPS * channel.finds_outliers):  # towards least absolute deviations
        size = left.detach().abs()
        robust = weights * (least := size.mean(-1, keepdim=True) / 100 + TINY) / size.maximum(least)
        fit = least_squares(basis, levels * robust, robust, 0)[0]
        left = levels - (basis @ fit[..., None])[..., 0]
    if channel.levels > 2:
        return fit
    if check and ((abs2(left) * weights).sum(-1) < 1e-8 * (abs2(levels) * weights).sum(-1)).any():
        raise ValueError(
            "The covariates can give the thresholds, which hides the scale of x. Leave out the "
            "thresholds, and x will have unit norm."
        )
    return torch.zeros_like(fit)


def _rows(values: Tensor) -> Tensor:
    """Complex values as a channel sees them, with I and Q in turn."""
    return interleave(values) if values.is_complex() else values


def _without_noisiest(rows: Tree, problem: Problem, is_complex: bool) -> Tree:
    """`rows` (..., M), with the very noisy ones replaced by the most precise."""
    if (profile := problem.profile) is None or profile.shape[-1] == 1:
        return rows
    profile = profile.repeat_interleave(1 + is_complex, -1)
    places = torch.arange(profile.shape[-1], device=profile.device)
    places = places.where(profile < _NOISIEST_IN_GUESS, profile.argmin(-1, keepdim=True))
    return map_tensors(lambda t: t.expand(places.shape).gather(-1, places), rows)


def _check_range(power: np.ndarray, dtype: torch.dtype, given: Given) -> None:
    largest = torch.finfo(dtype).max ** 0.65
    if not ((power < largest) & (power > 1 / largest)).all():
        size = given.y.detach().abs().nan_to_num(0, 0)
        size = size if given.precision is None else size * (given.precision > 0)
        usual = size.log().nan_to_num(neginf=math.nan).nanmean(-1, keepdim=True).exp()
        if len(places := (size > _OVERLOAD * usual).nonzero()):
            place = tuple(places[0].tolist())
            raise ValueError(
                f"y holds {given.y[place].item():.3g} at index {place}, which dwarfs its other "
                f"values. If that is an instrument's code for an overload, pass a mask that is "
                f"False wherever it stands."
            )
        raise ValueError(
            f"In these units the variance of x is beyond the range of {dtype}. Rescale A "
            f"so that x is nearer to 1, or use float64."
        )
