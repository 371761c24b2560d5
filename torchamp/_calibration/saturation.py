"""The error that hides in saturated measurements, which bound A·x from one side only.

A layer allows for how many measurements saturate, but not for their places. docs/method.md derives
the terms that do.
"""

import torch
from torch import Tensor

from torchamp._calibration import support
from torchamp._calibration.residual import MOST_COMPARED, Entries, Prediction, Residual
from torchamp._numerics.complex import abs2
from torchamp._numerics.tensors import TINY, moving_mean
from torchamp._posing.problem import Problem
from torchamp.operators._energies import Energies

_PEAK = 4.0  # the factor by which a saturated value that nothing predicts may exceed its estimate
_INFLATION = (1.5, 6.5)  # of the variance, at which no and one saturated value count as unseen
_WIDE_CAVITY = 0.25  # τq over z², from which the others say next to nothing of a measurement
_PEAK_MARGIN = 80.0  # on the variance that the unsaturated rows leave, if the support is wrong too
_BAND = 7  # neighbouring entries, which are taken to be of one size where no measurement says
_CHANCE = 2.0  # the factor by which two scattered sets of rows may differ in a band's variance
_BAND_MARGIN = 4.0  # on that variance, since so few directions give the error a long tail


def hidden_peak(at: Prediction, inside: Tensor, energies: Energies) -> Tensor:
    """The variance (..., N) if one measurement that is not `inside` the range is far larger than
    it seems.

    The mean of a picture is often that far beyond the range, and nothing else measures it.
    """
    missed = energies.A.H((_PEAK - 1) * at.z * ~inside / energies.rows.clamp(min=1e-8))
    return abs2(missed) / (~inside).sum(-1, keepdim=True).clamp(min=1)


def hidden_peaks(
    entries: Entries,
    residual: Residual,
    left_out: Prediction,
    inside: Tensor,
    problem: Problem,
    energies: Energies,
) -> Tensor:
    """`hidden_peak` for a sparse answer, as far as the other measurements cannot predict the
    saturated ones.

    If a found entry is measured mostly by saturated rows, its variance on the other rows is far
    above what their number suggests. That variance still bounds how far it can be off.
    """
    places, used = entries.largest(min(int(entries.number.max()), MOST_COMPARED))
    sizes, even = entries.energy.gather(-1, places), torch.ones_like(inside)
    variances = _variances(places, sizes * used, (inside, even), residual, problem)
    (real, scattered), (low, high) = (each.sum(-1, keepdim=True) for each in variances), _INFLATION
    in_runs = (real / (scattered + TINY) - low) / (high - low)
    # A single one, such as a picture's mean, shows instead in a cavity that is as wide as itself.
    width = (left_out.z_var / (abs2(residual.at.total) + TINY)).where(~inside, 0)
    alone, peak = (
        width.amax(-1, keepdim=True) / _WIDE_CAVITY,
        hidden_peak(residual.at, inside, energies),
    )
    most = _PEAK_MARGIN * real / (peak.sum(-1, keepdim=True) + TINY)
    return peak * in_runs.clamp(0, 2).square().minimum(most).maximum(alone.clamp(0, 2).square())


def hidden_band(entries: Entries, residual: Residual, inside: Tensor, problem: Problem) -> Tensor:
    """The variance (..., N) that comes of saturation in runs, beyond that of the same number of
    scattered rows.

    A band of neighbouring entries can change so that A·x moves only within a run. The sparse prior
    picks the change that sets some of them to zero, and is then sure of it. So here each entry gets
    the mean size of its neighbours as its prior variance.
    """
    energy, m = entries.energy + entries.var, inside.shape[-1]
    count = (_BAND * entries.number).clamp(1, min(2 * MOST_COMPARED, energy.shape[-1]))
    sizes, places = moving_mean(energy, _BAND).topk(int(count.max()))
    sizes = sizes * (torch.arange(sizes.shape[-1], device=sizes.device) < count)
    order = torch.randperm(m, generator=torch.Generator().manual_seed(0), device="cpu")
    rows = inside, inside[..., order.to(inside.device)]
    real, scattered = _variances(places, sizes, rows, residual, problem)
    excess = _BAND_MARGIN * support.shortfall(_CHANCE * scattered, real)
    return torch.zeros_like(energy).scatter(-1, places, excess)


def _variances(
    places: Tensor, sizes: Tensor, rows: tuple[Tensor, ...], residual: Residual, problem: Problem
) -> list[Tensor]:
    """The posterior variances (..., K) of the entries at `places`, whose prior ones are `sizes`,
    if all the information lay in each mask of `rows`."""
    atoms = support.atoms_of(problem.A, places, sizes > 0, residual.s)
    total = residual.weights.sum(-1, keepdim=True)
    shares = (mask.to(total) / mask.sum(-1, keepdim=True).clamp(min=1) for mask in rows)
    return [support.variances(atoms, total * share, sizes) for share in shares]
