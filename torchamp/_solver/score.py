"""The score by which all answers are compared: the leave-one-out log-likelihood."""

import math

import numpy as np
import torch
from torch import Tensor

from torchamp._calibration.assess import Answer
from torchamp._calibration.residual import Prediction, Residual
from torchamp._numerics.complex import abs2, half_dimension, median
from torchamp._numerics.iterative import inner
from torchamp._posing.problem import Problem
from torchamp._solution import Status
from torchamp.channels import Channel

_UNFINISHED_PENALTY = 10.0  # the log-likelihood that an answer loses if it had not converged
# Where sampling is uneven, a sparse answer errs most in what no measurement sees, so the score
# cannot show it. The compressible answer gets this much log-likelihood for each measurement.
_UNSEEN_DETAIL = 0.1
_OUTLYING = 3.0  # deviations, from which a measurement counts as discarded
_IN_RUNS = 0.3  # the share of discarded measurements, beyond chance, within two rows after another
_WIDE = 100.0  # times the power of z: a variance under which all predictions are nearly alike
_NODES = 24  # of the quadrature over the logarithm of the variance


def score(
    answer: Answer,
    problem: Problem,
    channel: Channel,
    floor: Tensor | float = 0,
    samples_unevenly: bool = False,
) -> Tensor:
    """The leave-one-out log-likelihood (...), less its optimism. It is −∞ if the answer diverged.

    The cavities of message passing give the leave-one-out predictions without a refit. They can be
    overconfident where its assumptions fail, so the score is capped at the in-sample
    log-likelihood, unless the prior is Gaussian and they are exact. `floor` is added to every
    variance, so that no precision beyond it earns credit.
    """
    unseen, seen = (
        log_likelihood(at._replace(z_var=at.z_var + floor), problem, channel)
        for at in (answer.left_out, answer.at)
    )
    credit, is_picture = _UNSEEN_DETAIL * answer.at.z.shape[-1], answer.is_dense & samples_unevenly
    penalty = optimism(answer).masked_fill(is_picture, -credit)
    total = (
        unseen.where(answer.is_gaussian, unseen.minimum(seen))
        - penalty
        - _UNFINISHED_PENALTY * (~answer.is_converged).to(seen)
    )
    return total.masked_fill(
        total.isnan() | (answer.solution.status == Status.DIVERGED.value), -math.inf
    )


def optimism(answer: Answer) -> Tensor:
    """By how much (...) the cavities overstate, since the support and the prior were fitted to all
    of y.

    An entry that was found pays half of the description length of its place and its value. Every
    other entry pays for its degree of freedom, as in Mallows's Cp. If more entries stand out than
    there are measurements, the prior's mean has put them there, and none counts as found.
    """
    entries, like = answer.entries, answer.at.z
    found, n = entries.found & (entries.number <= like.shape[-1]), entries.energy.shape[-1]
    slab = (entries.energy * found).sum(-1, keepdim=True) / entries.number.clamp(min=1)
    code = math.log(n) + half_dimension(like) * (slab / entries.alone).log1p()
    freedom = (entries.var / entries.alone).clamp(max=1)
    each = torch.where(found, code / 2, 2 * half_dimension(like) * freedom)
    return answer.gaussian_optimism.where(answer.is_gaussian, each.sum(-1))


def log_likelihood(at: Prediction, problem: Problem, channel: Channel) -> Tensor:
    """The log-likelihood (...) of the measurements, up to a constant.

    A user's channel may define only the derivatives. They are then integrated, starting from a wide
    Gaussian at zero: first along the mean, and then along the variance.
    """
    if channel.has_likelihood:
        each = channel.log_likelihood(problem.observed, *at.with_gaps(problem).as_real())
        if problem.taken is not None:  # a gap would count as an outlier
            each = each * problem.taken.repeat_interleave(1 + at.z.is_complex(), -1)
        return each.sum(-1)
    wide = _WIDE * problem.power
    silent = at.estimates._replace(noise_var=torch.zeros_like(at.estimates.noise_var))
    total = 2 * inner(at.total, problem.measure(channel, at.total / 2, wide, silent)[0])[..., 0]
    growth, (nodes, weights) = (at.var / wide).log(), np.polynomial.legendre.leggauss(_NODES)
    for t, weight in zip(((nodes + 1) / 2).tolist(), (weights / 2).tolist(), strict=True):
        var = wide * (t * growth).exp()
        s, s_var, _ = problem.measure(channel, at.total, var, silent)
        total = total + weight * ((abs2(s) - s_var) * var * growth).sum(-1)
    return half_dimension(at.z) * total


def judge_outliers(ours: Residual, miss_before: Tensor, problem: Problem) -> tuple[Tensor, Tensor]:
    """Whether (...) the measurements that an answer discards as outliers are signal, and whether
    they may be. It takes that answer's leave-one-out residual, and that of an answer without them.

    Heavy tails raise the likelihood wherever the noise is uneven, so the score alone would discard
    good values. But a true outlier is independent of the signal, so no answer can predict it from
    the other measurements. Values that are correlated with their predictions could still be small
    outliers, unless they come in runs or lie where the signal is largest.
    """
    q, miss, noise_factor = ours.at.z, ours.s * ours.at.var, ours.at.noise_factor
    q = q - problem.offsets(ours.at.estimates)
    usual = median(ours.at.var / noise_factor) * noise_factor
    discarded = 2 * half_dimension(q) * abs2(miss) > _OUTLYING**2 * usual
    measured = abs2(q + miss)
    missed, missed_before, lost = (
        (energy * discarded).sum(-1) for energy in (abs2(miss), abs2(miss_before), measured)
    )
    share = discarded.to(missed).mean(-1)
    follows = missed < lost.maximum(share * abs2(q).sum(-1)) / 2
    is_next = discarded[..., 2:] & (discarded[..., 1:-1] | discarded[..., :-2])
    in_runs = is_next.sum(-1) / discarded.sum(-1) - share * (2 - share) > _IN_RUNS
    is_uneven = in_runs | (lost > measured.sum(-1) / 2)
    return (missed_before < missed / 2) | (follows & is_uneven), follows
