"""The error of GAMP at each iteration, predicted without a matrix.

The prediction is for real signals, a large matrix of independent Gaussian entries, no damping,
and a solver that knows the prior and the noise. Built-in estimation comes close to that.
"""

import math
from collections.abc import Iterator
from itertools import islice, pairwise
from typing import NamedTuple

import torch
from torch import Tensor

from torchamp._numerics.inputs import as_number
from torchamp.channels import Channel, Gaussian, OneBit, Quantized
from torchamp.priors import BernoulliGaussianMixture

__all__ = ["Prediction", "measurements_needed", "predict"]

_EXACT = 1e-12  # the relative error at which recovery counts as exact
_LARGEST_RATIO = 2**16


class Prediction(NamedTuple):
    """The error after each iteration, as tensors (iterations,).

    Attributes:
        error: The squared error over the signal's squared norm.
        snr_db: The SNR. For signs at threshold zero, it is between the vectors at unit norm.
    """

    error: Tensor
    snr_db: Tensor


def predict(
    prior: BernoulliGaussianMixture,
    channel: Channel,
    ratio: float,
    iterations: int = 50,
    *,
    row_norm: float | None = None,
) -> Prediction:
    """The error after each iteration, with `ratio` = M/N measurements for each unknown.

    Args:
        prior: The true prior, with its `nonzero_fraction` and `variances` given.
        channel: A real built-in channel, with the true `noise_var` given, and its `fault_rate` and
            `offset` if it has any.
        row_norm: The norm of A's rows. By default its columns have unit norm, as in the paper.

    Example:
        >>> prior = BernoulliGaussianMixture(nonzero_fraction=0.1, variances=[1.0])
        >>> round(float(predict(prior, OneBit(noise_var=0.0), ratio=2).snr_db[-1]))
        19
    """
    errors = islice(_evolve(prior, channel, ratio, row_norm), iterations)
    error = torch.tensor(list(errors), dtype=torch.float64)
    return Prediction(error, _snr_db(error, channel))


def measurements_needed(
    prior: BernoulliGaussianMixture,
    channel: Channel,
    n: int,
    snr_db: float,
    *,
    row_norm: float | None = None,
) -> int:
    """The least M with which a signal of length `n` converges to `snr_db`. See `predict`.

    Example:
        >>> prior = BernoulliGaussianMixture(nonzero_fraction=0.1, variances=[1.0])
        >>> round(measurements_needed(prior, OneBit(noise_var=0.0), n=1000, snr_db=25), -2)
        3600
    """
    if n < 1 or not math.isfinite(snr_db):
        raise ValueError(f"n must be at least 1 and snr_db finite, not {n} and {snr_db}.")

    def reached(m: int) -> float:
        for last, error in pairwise(islice(_evolve(prior, channel, m / n, row_norm), 500)):
            if last - error < 1e-5 * error:
                break
        return float(_snr_db(torch.tensor(error, dtype=torch.float64), channel))

    if (most := reached(_LARGEST_RATIO * n)) < snr_db:
        raise ValueError(
            f"Even M = {_LARGEST_RATIO}·N reaches only {most:.1f} dB. With columns of unit norm, "
            f"each further measurement weakens the others; if yours do not, pass row_norm."
        )
    too_few, enough = 0, _LARGEST_RATIO * n
    while enough - too_few > 1:
        m = max(math.isqrt(too_few * enough), too_few + 1)
        too_few, enough = (too_few, m) if reached(m) >= snr_db else (m, enough)
    return enough


def _evolve(
    prior: BernoulliGaussianMixture, channel: Channel, ratio: float, row_norm: float | None
) -> Iterator[float]:
    """The relative error after each iteration, without end."""
    given = isinstance(prior, BernoulliGaussianMixture) and prior.settings
    if not (given and given.nonzero_fraction and given.variances and prior.power):
        raise ValueError(
            "State evolution needs the true prior: a BernoulliGaussianMixture with its "
            "nonzero_fraction and variances given."
        )
    if channel.noise_var is None:
        raise ValueError("State evolution needs the true noise: give the channel its noise_var.")
    if not as_number(ratio, "ratio") > 0 or not (row_norm is None or row_norm > 0):
        raise ValueError(f"ratio and row_norm must be positive, not {ratio} and {row_norm}.")
    gain = 1 / ratio if row_norm is None else row_norm**2
    x_var = power = prior.power
    while True:
        s_var = _information(channel, gain * (power - x_var), gain * x_var + channel.noise_var)
        x_var = _least_error(prior, power, 1 / max(ratio * gain * s_var, _EXACT / power))
        x_var = min(max(x_var, _EXACT * power), power)
        yield x_var / power


def _information(channel: Channel, q_power: float, var: float) -> float:
    """The mean τs: the Fisher information about q ~ N(0, q_power) in the bin of N(q, var)."""
    if not isinstance(channel, Gaussian | OneBit | Quantized):
        raise TypeError("State evolution knows the channels OneBit, Quantized and Gaussian only.")
    stray = (channel.flaws.fault_rate or 0) / (1 - 1 / channel.levels)
    if isinstance(channel, Gaussian):
        if stray:
            raise ValueError("State evolution has no glitches. Lower ratio by their share instead.")
        return 1 / var
    edges, shifts = _levels(channel)

    # In deviations of the noise, only a q within a few of an edge is informative.
    edges, shifts, cell = edges / var**0.5, shifts / var**0.5, 1 / 8
    q = cell * ((edges[:, None] / cell).round() + torch.arange(-56, 57)).unique()
    spread = max((q_power / var) ** 0.5, 1e-6)
    below, above = (
        torch.special.ndtr((q[:, None] + shifts + side) / spread) for side in (-cell / 2, cell / 2)
    )
    first, end = torch.searchsorted(edges, q - 8), torch.searchsorted(edges, q + 8)
    nearby = first[:, None] + torch.arange(int((end - first).max()))
    t = edges[nearby.clamp(max=len(edges) - 1)] - q[:, None]
    zero = torch.zeros_like(t[:, :1])
    chance = torch.special.ndtr(t).diff(prepend=zero, append=zero + 1)
    slope = _density(t).diff(prepend=zero, append=zero)
    chance, slope = (1 - stray) * chance + stray / channel.levels, (1 - stray) * slope
    information = (slope.square() / (chance + 1e-15)).sum(-1)
    return float(information @ (above - below).mean(-1)) / var


def _levels(channel: OneBit | Quantized) -> tuple[Tensor, Tensor]:
    """The edges, and about a thousand of the thresholds that shift them."""
    zero = torch.zeros(1, dtype=torch.float64)
    if isinstance(channel, Quantized):
        if not isinstance(channel.edges, tuple):
            raise ValueError("State evolution needs one list of edges for all measurements.")
        edges, shifts = zero.new_tensor(channel.edges), zero
    else:
        edges = zero
        shifts = zero if channel.thresholds is None else channel.thresholds.detach().cpu()
    if (shifts := shifts + (channel.flaws.offset or 0)).is_complex():
        raise ValueError("State evolution is for real signals, but the thresholds are complex.")
    shifts = shifts.double().flatten().sort().values
    return edges, shifts[len(shifts) // 2048 :: len(shifts) // 1024 + 1]


def _least_error(prior: BernoulliGaussianMixture, power: float, r_var: float) -> float:
    """The mean posterior variance of x given r = x + N(0, r_var)."""
    one = torch.ones(1, dtype=torch.float64)
    estimates = prior.start(0 * one, power * one)
    fraction, weights, means, variances = prior.report(estimates)
    mass = torch.cat([(1 - fraction) * one, fraction * weights])
    means, std = torch.cat([0 * one, means]), (torch.cat([0 * one, variances]) + r_var).sqrt()
    r = (means + std * torch.linspace(-10, 10, 801, dtype=torch.float64)[:, None]).unique()
    density = (mass / std * _density((r[:, None] - means) / std)).sum(-1)
    return float(torch.trapezoid(density * prior.posterior(r, r_var * one, estimates)[1], r))


def _density(t: Tensor) -> Tensor:
    return (-0.5 * t.square()).exp() / math.sqrt(2 * math.pi)


def _snr_db(error: Tensor, channel: Channel) -> Tensor:
    if not channel.carries_scale:
        error = 2 * error / (1 + (1 - error).sqrt())  # 2 − 2·cos, where cos² = 1 − error
    return -10 * error.log10()
