"""State evolution, which predicts the error of GAMP at each iteration without drawing a matrix.

The prediction holds for real signals, a large matrix with i.i.d. Gaussian entries, no damping, and
a solver that knows the prior and the noise variance. A solver that estimates those parameters as it
runs comes close to the prediction.
"""

import math
from collections.abc import Iterator
from itertools import islice, pairwise
from typing import NamedTuple

import torch
from torch import Tensor

from torchamp._numerics.inputs import as_count, as_number
from torchamp.channels import Channel, Gaussian, OneBit, Quantized
from torchamp.priors import BernoulliGaussianMixture

__all__ = ["Prediction", "measurements_needed", "predict"]

_EXACT = 1e-12  # the NMSE at which recovery counts as exact
_LARGEST_RATIO = 2**16  # the largest M/N that `measurements_needed` tries

# The recursion is taken to be at its fixed point when the NMSE falls by less than this fraction in
# one iteration, or after this many iterations.
_TOLERANCE, _MAX_ITERATIONS = 1e-5, 500

# The Fisher information is integrated over q on a grid, in standard deviations of the noise.
_GRID_STEP = 1 / 8
_GRID_POINTS = 56  # on each side of an edge: 7 deviations, beyond which q gives no information
_EDGE_REACH = 8  # an edge that is further than this from q is practically never crossed


class Prediction(NamedTuple):
    """The predicted error after each iteration, as tensors of shape `(iterations,)`.

    Attributes:
        error: The NMSE, which is the squared error divided by the signal's squared norm. It is not
            in decibels.
        snr_db: The reconstruction SNR in decibels. Signs taken at a threshold of zero do not
            determine the signal's norm, so for them both vectors are first scaled to unit norm.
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
    """Predict the error of GAMP after each iteration.

    Args:
        prior: The true prior, with its `nonzero_fraction` and `variances` given.
        channel: A real `OneBit`, `Quantized` or `Gaussian` channel, with the true `noise_var`
            given, and with its `fault_rate` and `offset` if it has any.
        ratio: The measurement ratio M/N.
        iterations: The number of iterations to predict.
        row_norm: The norm of each row of A. By default the columns of A have unit norm, as in the
            paper.

    Returns:
        The NMSE and the SNR after each iteration.

    Example:
        >>> prior = BernoulliGaussianMixture(nonzero_fraction=0.1, variances=[1.0])
        >>> round(float(predict(prior, OneBit(noise_var=0.0), ratio=2).snr_db[-1]))
        19
    """
    errors = islice(_evolve(prior, channel, ratio, row_norm), as_count(iterations, "iterations", 0))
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
    """Find the fewest measurements with which GAMP is predicted to converge to a given SNR.

    Args:
        prior: The true prior, as for `predict`.
        channel: The true channel, as for `predict`.
        n: The length N of a signal.
        snr_db: The reconstruction SNR to reach, in decibels, as defined in `Prediction`.
        row_norm: The norm of each row of A. By default the columns of A have unit norm.

    Returns:
        The number of measurements M.

    Raises:
        ValueError: If even M = 65536·N does not reach that SNR.

    Example:
        >>> prior = BernoulliGaussianMixture(nonzero_fraction=0.1, variances=[1.0])
        >>> round(measurements_needed(prior, OneBit(noise_var=0.0), n=1000, snr_db=25), -2)
        3600
    """
    if n < 1 or not math.isfinite(snr_db):
        raise ValueError(f"n must be at least 1 and snr_db finite, not {n} and {snr_db}.")

    def reached(m: int) -> float:
        errors = islice(_evolve(prior, channel, m / n, row_norm), _MAX_ITERATIONS)
        for last, error in pairwise(errors):
            if last - error < _TOLERANCE * error:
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
    """Run the state evolution recursion without end, and yield the NMSE after each iteration."""
    given = isinstance(prior, BernoulliGaussianMixture) and prior.settings
    if not (given and given.nonzero_fraction and given.variances and prior.power):
        raise ValueError(
            "State evolution needs the true prior: a BernoulliGaussianMixture with its "
            "nonzero_fraction and variances given."
        )
    if not isinstance(channel.noise_var, float):
        raise ValueError("State evolution needs the true noise: give the channel one noise_var.")
    if not as_number(ratio, "ratio") > 0 or not (row_norm is None or row_norm > 0):
        raise ValueError(f"ratio and row_norm must be positive, not {ratio} and {row_norm}.")
    gain = 1 / ratio if row_norm is None else row_norm**2
    x_var = power = prior.power
    while True:
        s_var = _fisher_information(
            channel, gain * (power - x_var), gain * x_var + channel.noise_var
        )
        x_var = _mmse(prior, power, 1 / max(ratio * gain * s_var, _EXACT / power))
        x_var = min(max(x_var, _EXACT * power), power)
        yield x_var / power


def _fisher_information(channel: Channel, q_power: float, var: float) -> float:
    """The mean of GAMP's τs, which is the Fisher information about q in one measurement.

    The measurement is the channel's output for an input N(q, var), and the mean is over
    q ~ N(0, q_power).
    """
    if not isinstance(channel, Gaussian | OneBit | Quantized):
        raise TypeError("State evolution knows the channels OneBit, Quantized and Gaussian only.")
    # A fault gives a wrong level. Equivalently, a level is drawn from all of them at this rate.
    redraw_rate = (channel.flaws.fault_rate or 0) / (1 - 1 / channel.levels)
    if isinstance(channel, Gaussian):
        if redraw_rate:
            raise ValueError("State evolution has no glitches. Lower ratio by their share instead.")
        return 1 / var
    edges, shifts = _levels(channel)

    # Only a q within a few standard deviations of an edge is informative, so the grid covers those.
    edges, shifts, cell = edges / var**0.5, shifts / var**0.5, _GRID_STEP
    around = torch.arange(-_GRID_POINTS, _GRID_POINTS + 1)
    q = cell * ((edges[:, None] / cell).round() + around).unique()
    spread = max((q_power / var) ** 0.5, 1e-6)
    below, above = (
        torch.special.ndtr((q[:, None] + shifts + side) / spread) for side in (-cell / 2, cell / 2)
    )
    first, end = (
        torch.searchsorted(edges, q - _EDGE_REACH),
        torch.searchsorted(edges, q + _EDGE_REACH),
    )
    nearby = first[:, None] + torch.arange(int((end - first).max()))
    t = edges[nearby.clamp(max=len(edges) - 1)] - q[:, None]
    zero = torch.zeros_like(t[:, :1])
    probability = torch.special.ndtr(t).diff(prepend=zero, append=zero + 1)
    slope = _density(t).diff(prepend=zero, append=zero)
    probability, slope = (
        (1 - redraw_rate) * probability + redraw_rate / channel.levels,
        (1 - redraw_rate) * slope,
    )
    information = (slope.square() / (probability + 1e-15)).sum(-1)
    return float(information @ (above - below).mean(-1)) / var


def _levels(channel: OneBit | Quantized) -> tuple[Tensor, Tensor]:
    """The quantiser's edges, and up to about a thousand quantiles of the shifts added to them."""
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


def _mmse(prior: BernoulliGaussianMixture, power: float, r_var: float) -> float:
    """The MMSE of x given r = x + N(0, r_var), which is the mean posterior variance."""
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
