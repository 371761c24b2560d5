"""A second look at an answer, from the measurements and the matrix alone.

A solver's variance holds if its assumptions do. Here the answer is put through A, and what is left
of the measurements is judged against its own scatter.
"""

import math
from typing import NamedTuple

import torch
from torch import Tensor

from torchamp._numerics.complex import abs2
from torchamp._solution import Solution, Status
from torchamp._solver.uncertainty import MOST_COMPARED, Fit, Support, Tail, scale
from torchamp._solver.selection import Survey
from torchamp.channels import Channel
from torchamp.layers import Problem
from torchamp.layers._scale import Anchor
from torchamp.priors import Prior

FEW = 8
_WRONG = 4.0  # times the predicted error, from which the error that is found fails an answer
_UNLIKELY = 12.0  # the log odds against a match between a column and mere noise


class Findings(NamedTuple):
    """What an audit saw of each signal.

    Attributes:
        found: The entries (..., N) that stand clear of the noise.
        explained: The share (...) of the power of A·x + w that the answer accounts for.
        vague: Whether most of the predicted error lies in entries that were not found.
        compressible: Whether the sizes of the entries fall off as a power law.
    """

    found: Tensor
    explained: Tensor
    vague: Tensor
    compressible: Tensor


def audit(
    solution: Solution, problem: Problem, survey: Survey, prior: Prior, channel: Channel, thorough: bool
) -> tuple[Solution, Findings]:
    """The solution with its `x_var` completed, and marked as diverged if it fails.

    If `thorough`, the columns of the entries that were found are compared with all others.
    """
    A, (x, x_var, status, _, _, estimates) = problem.A, solution
    n, half = A.shape[-1], 1.0 if x.is_complex() else 0.5
    anchor, energy = Anchor.of(prior, channel), abs2(x)
    rows, columns = survey.energies or (x_var.new_ones(1), survey.column_energy)
    power = (energy + x_var).mean(-1, keepdim=True)
    fit = Fit(A(x), rows * ((columns * x_var).mean(-1, keepdim=True) + problem.floor(power)), estimates)
    s, s_var, _ = channel(problem.observed, *fit)
    surprise, s_var = abs2(s), s_var.maximum(1e-3 * abs2(s))

    def per_column(values: Tensor) -> Tensor:
        return columns * (rows * values).sum(-1, keepdim=True) / n + 1e-12 / power

    # Does what is left match a column by more than chance? Or is it larger than the noise?
    pull, precision = A.H(s), per_column(s_var)
    matched = half * abs2(pull) > (math.log(n) + _UNLIKELY) * per_column(surprise)
    missed = torch.where(matched, abs2(pull / precision), 0)
    misfit = surprise.sum(-1, keepdim=True) / (s_var.sum(-1, keepdim=True) + 1e-30)
    threshold = math.log(n + 1) / half / precision
    excess = energy / threshold
    found, claimed = excess > 1, x_var.sum(-1, keepdim=True)
    count = found.sum(-1, keepdim=True)
    vague = claimed > _WRONG * (found / precision).sum(-1, keepdim=True)
    checked = x_var * misfit.clamp(min=1) + missed

    # Are the entries that were found so alike that their errors feed on each other?
    if thorough:
        support = Support.of(A, x, excess, s_var.mean(-1, keepdim=True).lerp(s_var, 0.5))
        joint = support.variance(x_var) * (count <= MOST_COMPARED)
        checked = checked * 1 + (joint - found / precision).relu() * (joint > checked)
    rounding = problem.resolution**2 * n * power
    failed = checked.sum(-1, keepdim=True) > _WRONG * claimed + rounding

    tail = Tail.of(excess)
    if prior.scale_free:
        few = FEW / (FEW + count)
        hidden = ~found * threshold.minimum(energy.amax(-1, keepdim=True)) * columns.clamp(max=1) * (tail.hidden / n)
        want, have = hidden.sum(-1, keepdim=True), (x_var * ~found).sum(-1, keepdim=True)
        hidden = hidden * (1 - have / (want + 1e-30)).relu()
        checked = checked + few * (hidden + (found / precision - checked).relu())
        if thorough:
            checked = checked + support.mistaken(A, x, pull, precision)
    if anchor is Anchor.NOTHING:
        checked = checked * (1 - energy / (n * power) * (0.5 / half))
        k = (energy + checked).sum(-1, keepdim=True).rsqrt()
        x, checked = x * k, checked * k.square()
        solution = solution._replace(channel=channel.rescale(estimates, k))
    if anchor is Anchor.MEASUREMENTS and channel.levels < math.inf:
        k, k_var = scale(fit, s, s_var, problem, channel)
        x, checked = x * k, checked * (k.square() + k_var) + energy * k_var

    signal = abs2(fit.z).mean(-1)
    explained = signal / (signal + fit.z_var.mean(-1) + estimates.noise_var)
    status = status.masked_fill(failed[..., 0] & (status == Status.CONVERGED.value), Status.DIVERGED.value)
    compressible = (tail.exponent > 0.25) & (count >= 8) & (excess.amax(-1, keepdim=True) > 100)
    findings = Findings(found, explained, vague[..., 0], compressible[..., 0])
    return solution._replace(x=x, x_var=checked, status=status), findings
