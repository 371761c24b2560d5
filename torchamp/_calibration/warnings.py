"""The warnings of `recover`: one for each reason why some answers cannot be trusted."""

import math
import warnings
from collections.abc import Iterator
from typing import NamedTuple

import torch
from torch import Tensor

from torchamp._calibration.assess import Answer
from torchamp._numerics.complex import abs2, half_dimension, median
from torchamp._numerics.host import count_each
from torchamp._posing.given import Given
from torchamp._solution import ConvergenceWarning, Outcome, Status, is_uninformed
from torchamp.channels import Channel
from torchamp.priors import Prior

_CLEAR = 3.0  # deviations, from which an entry stands out from zero or a background
_VAGUE = 2.0  # ‖x‖² over its predicted error, below which an answer may be uninformed
_MOST_FITTED = 0.85  # non-zeros for each measurement, beyond which the noise estimate can collapse

_MAKESHIFT = (
    "A does not look like independent entries, is too large for an SVD, and the prior rules out "
    "EP, so damped GAMP was used for {}. It may settle far from the best answer. Give the operator "
    "an `svd` method, or use the default prior."
)
_DIVERGED = (
    "{} diverged or do not fit their measurements; see Solution.status. Check that y was measured "
    "with this A and channel, and that a trained prior expects x in these units.{}"
)
_UNFINISHED = (
    "{} had not converged when the iterations ran out; see Solution.status. Raise max_iterations, "
    "and check that y was measured with this A and channel.{}"
)
_UNINFORMED = (
    "The measurements say next to nothing about {}; see Solution.x_var. Check that y was measured "
    "with this A and channel, in this order."
)
_SIZELESS = (
    "Signs do not give the sizes of entries that each reach only a few measurements, as through a "
    "blur. So {} are poorly known, and no further try would help; see Solution.x_var. Dither the "
    "comparator and give its thresholds, or measure with more bits."
)
_INTERPOLATED = (
    "{} have about as many non-zeros as there are measurements, so any noise was fitted as signal, "
    "and Solution.x_var leaves it out. Give the noise variance, as in Gaussian(noise_var=..., "
    "fixed=True), or measure more."
)
_NO_FIXED_POINT = (
    "{} are at no stable fixed point. Their gradient is only a rough one, or is zero if they "
    "diverged. Raise max_iterations, or leave them out of the loss."
)


class Remarks(NamedTuple):
    """What only the search knows of each signal (...): that no method suited its matrix, that it
    gave up on the sizes of its entries, and that a Gaussian prior left some of y to be noise."""

    is_makeshift: Tensor
    has_lost_sizes: Tensor
    leaves_noise: Tensor

    @classmethod
    def of(cls, best: Answer, is_makeshift: Tensor, has_lost_sizes: Tensor) -> "Remarks":
        """Under a Gaussian prior no entry is zero, so the rows' leverages count the unknowns."""
        leverage = (best.left_out.z_var / best.left_out.var).mean(-1)
        return cls(is_makeshift, has_lost_sizes, best.is_gaussian & (leverage < _MOST_FITTED))


def warn(
    found: Outcome,
    given: Given,
    prior: Prior,
    channel: Channel,
    remarks: Remarks,
    was_checked: bool,
    forced: list[str],
) -> None:
    """`forced` names the arguments that kept the solver from choosing."""
    relax = f" Or leave out {' and '.join(forced)}, so that the solver can choose." * bool(forced)
    reasons = list(_reasons(found, given, prior, channel, remarks, was_checked))
    costly = {  # the rest of these two tests waits until some signal has met their cheap part
        _UNINFORMED: lambda: is_uninformed(found) | _may_be_chance(found, given),
        _INTERPOLATED: lambda: _interpolates(found._replace(x=found.x - median(found.x)), given),
    }
    counts = count_each([signals for signals, _ in reasons])
    for (signals, text), count in zip(reasons, counts, strict=True):
        if count and text in costly:
            signals = signals & costly[text]()
            count = int(signals.sum())
        if count:
            _issue(text, signals, count, relax)


def warn_of_gradients(signals: Tensor) -> None:
    if count := int(signals.sum()):
        _issue(_NO_FIXED_POINT, signals, count, depth=1)


def _issue(text: str, signals: Tensor, count: int, relax: str = "", depth: int = 0) -> None:
    warning = ConvergenceWarning(text.format(f"{count} of {signals.numel()} signals", relax))
    warning.signals = signals.clone()
    warnings.warn(warning, stacklevel=6 + depth)


def _reasons(
    found: Outcome,
    given: Given,
    prior: Prior,
    channel: Channel,
    remarks: Remarks,
    was_checked: bool,
) -> Iterator[tuple[Tensor, str]]:
    yield remarks.is_makeshift, _MAKESHIFT
    yield (is_lost := found.status == Status.DIVERGED.value), _DIVERGED
    if not was_checked:
        return
    yield found.status == Status.MAX_ITERATIONS.value, _UNFINISHED
    # The estimates of a signal that has diverged mean nothing, so they give no further reason.
    yield (abs2(found.x).sum(-1) < _VAGUE * found.x_var.sum(-1)) & ~is_lost, _UNINFORMED
    yield remarks.has_lost_sizes, _SIZELESS
    is_sparse = prior.scale_free and not prior.has_structure
    if channel.levels == math.inf and not channel.fixed and is_sparse:
        yield _interpolates(found, given) & ~(is_lost | remarks.leaves_noise), _INTERPOLATED


def _interpolates(found: Outcome, given: Given) -> Tensor:
    """Whether each answer (...) to analogue values has so many entries that stand out from zero
    that too few values are left to estimate the noise."""
    x, rows = (
        found.x,
        given.y.shape[-1] if given.precision is None else (given.precision > 0).sum(-1),
    )
    rows = rows - (0 if given.covariates is None else given.covariates.shape[-1])
    most = _MOST_FITTED * rows * (1 + given.stacked)
    if given.precision is None and x.shape[-1] <= most:  # a tall matrix needs no count
        return torch.zeros_like(found.status, dtype=torch.bool)
    return (abs2(x) > _CLEAR**2 * found.x_var).sum(-1) > most


def _may_be_chance(found: Outcome, given: Given) -> Tensor:
    """Whether each answer (...) explains no more of y than a fit to pure noise would.

    The best of N columns gains a log-likelihood of about log N from pure noise. This allows twice
    that.
    """
    z = given.A(found.x)
    energy = abs2(z if given.sigma is None else z / given.sigma)
    energy = energy if given.precision is None else energy * given.precision
    gain = half_dimension(z) * energy.sum(-1) / found.channel.noise_var
    return gain < 2 * math.log(given.A.shape[-1])
