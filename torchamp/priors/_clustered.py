"""Entries that tend to be large where their neighbours are."""

from collections.abc import Callable
from typing import Any, NamedTuple, Self

import numpy as np
import torch
from torch import Tensor, nn

from torchamp._numerics.complex import abs2
from torchamp._numerics.inputs import as_shape
from torchamp._numerics.trees import in_cache
from torchamp.operators import Wavelet
from torchamp.priors import _neighbours
from torchamp.priors._base import Prior
from torchamp.priors._em import Mixture
from torchamp.priors._scales import RUNGS, Rungs, as_mixture, heights, softmax, starting_logits
from torchamp.priors._shifts import spun

_LOGIT_RIDGE, _SLOPE_RIDGE = 0.1, 4.0  # the precisions of their Gaussian priors
_LONGEST_STEP = 2.0
_TILTS = 3


class Tendency(NamedTuple):
    """Each rung's log weight (..., K, 1) less its start, how (..., 3, F) each feature tilts them,
    and the mean weights that result."""

    logits: Tensor
    slopes: Tensor
    weights: Tensor
    power: Tensor


class Clustered(Prior):
    """Large entries come in clusters, and the measurements alone say how strongly.

    Each entry is from a mixture of a spike and zero-mean Gaussians. Its weights tilt towards the
    wide ones with the size of the entry's neighbours, by slopes that Newton steps estimate for
    each signal. Where there is no structure, the slopes stay near zero.

    Args:
        layout: The shape of the grid on which the entries lie, or the `operators.Wavelet` whose
            coefficients they are. Those have neighbours in other bands too, and the estimate is
            averaged over shifts of the signal.

    Example:
        >>> from torchamp.operators import Wavelet
        >>> bursts, picture = Clustered((1000,)), Clustered(Wavelet((64, 64)))
    """

    scale_free = True
    has_structure = True

    def __init__(self, layout: Any) -> None:
        super().__init__()
        self.levels = getattr(layout, "levels", 0)
        self.sides = as_shape(layout.sides if self.levels else layout)
        self.basis: Any = layout if self.levels else None
        self.prefers_white_noise = self.basis is not None
        tables, traits = (
            _neighbours.pyramid(self.sides, self.levels)
            if self.levels
            else _neighbours.grid(self.sides)
        )
        self.sizes = [len(table) for table in tables]
        counts = np.stack([(table < table.shape[1]).sum(0) for table in tables])
        self.places = nn.Buffer(torch.from_numpy(np.concatenate(tables)).int(), persistent=False)
        self.counts = nn.Buffer(torch.from_numpy(counts).short(), persistent=False)
        self.traits = nn.Buffer(torch.from_numpy(traits).bool(), persistent=False)

    def start(self, x: Tensor, power: Tensor) -> Tendency:
        if self.places.shape[1] != x.shape[-1]:
            raise ValueError(
                f"The layout {self.sides} does not hold the {x.shape[-1]} entries of a signal. "
                f"Make its product equal the number of columns of A; snapshots add a first axis."
            )
        batch, features = power.shape[:-1], len(self.counts) + len(self.traits)
        logits = power.new_zeros(*batch, RUNGS, 1)
        weights = softmax(logits + starting_logits(power))
        return Tendency(logits, power.new_zeros(*batch, _TILTS, features), weights, power)

    def posterior(self, r: Tensor, r_var: Tensor, estimates: Tendency) -> tuple[Tensor, Tensor]:
        return in_cache(self._posterior, r, r_var, estimates, like=r, copies=RUNGS)

    def update(self, r: Tensor, r_var: Tensor, estimates: Tendency) -> Tendency:
        return in_cache(self._update, r, r_var, estimates, like=r, copies=RUNGS)

    def _posterior(self, r: Tensor, r_var: Tensor, estimates: Tendency) -> tuple[Tensor, Tensor]:
        def plain(r: Tensor) -> tuple[Tensor, Tensor]:
            rungs = Rungs.of(r, r_var, estimates.power)
            logits = _logits(estimates, self._features(rungs, estimates))
            return rungs.posterior(rungs.chances(logits))

        if self.basis is None or r_var.shape[-1] > 1:  # a shift would mix the noise levels
            return plain(r)
        in_place = (self.basis.dtype, self.basis.device) == (r_var.dtype, r.device)
        return spun(plain, r, self.basis if in_place else self.basis.to(r_var.dtype, r.device))

    def _update(self, r: Tensor, r_var: Tensor, estimates: Tendency) -> Tendency:
        """A Newton step on the likelihood of r, with the scores' scatter as its curvature."""
        rungs = Rungs.of(r, r_var, estimates.power)
        features = self._features(rungs, estimates)
        logits = _logits(estimates, features)
        chances = rungs.chances(logits)
        by_logit = chances - softmax(logits)
        by_slope = (_tilts(r_var).mT @ by_logit)[..., None, :] * features[..., None, :, :]
        scores = torch.cat([by_logit, by_slope.flatten(-3, -2)], -2)

        now = torch.cat([estimates.logits, estimates.slopes.flatten(-2)[..., None]], -2)
        is_logit = torch.arange(now.shape[-2], device=now.device) < RUNGS
        ridge = torch.where(is_logit, _LOGIT_RIDGE, _SLOPE_RIDGE).to(now)
        gradient = scores.sum(-1, keepdim=True) - ridge[:, None] * now
        step = torch.linalg.solve_ex(scores @ scores.mT + ridge.diag(), gradient).result
        new = now + step * _LONGEST_STEP / step.abs().amax(-2, True).clamp(min=_LONGEST_STEP)
        slopes = new[..., RUNGS:, 0].unflatten(-1, (_TILTS, -1))
        return Tendency(new[..., :RUNGS, :], slopes, chances.mean(-1, True), estimates.power)

    def rescale(self, estimates: Tendency, factor: Tensor) -> Tendency:
        return estimates._replace(power=estimates.power * factor.square())

    def report(self, estimates: Tendency) -> Mixture:
        return as_mixture(estimates.weights, estimates.power)

    def saved_arguments(self) -> dict[str, Any]:
        wavelet = {"name": self.basis.name, "levels": self.basis.levels} if self.basis else {}
        return {"sides": self.sides} | wavelet

    @classmethod
    def from_saved(cls, sides: Any, **wavelet: Any) -> Self:
        return cls(Wavelet(sides, **wavelet) if wavelet else sides)

    def extra_repr(self) -> str:
        return f"sides={self.sides}, levels={self.levels}"

    def _apply(self, fn: Callable[[Tensor], Tensor], recurse: bool = True) -> Self:
        """`Module.to` and its kin move the basis too."""
        if self.basis is not None:
            moved = fn(torch.empty(0, dtype=self.basis.dtype, device=self.basis.device))
            self.basis = self.basis.to(moved.dtype, moved.device)
        return super()._apply(fn, recurse)

    def _features(self, rungs: Rungs, estimates: Tendency) -> Tensor:
        """The log size (..., F, N) of each entry's neighbours, were they independent, and its
        traits. An entry is no neighbour of itself, so x_var is still τr times the divergence."""
        x, x_var = rungs.posterior(rungs.chances(estimates.weights.log()))
        # A low power, so that several neighbours count for more than one large one.
        size = ((abs2(x) + x_var) / estimates.power + 1e-8).sqrt().sqrt()
        places, counts = self.places.to(size.device), self.counts.to(size)
        padded = nn.functional.pad(size, (0, 1))
        totals = [
            padded.index_select(-1, table.flatten()).unflatten(-1, table.shape).sum(-2)
            for table in places.split(self.sizes)
        ]
        present = (counts > 0).to(size)
        logs = (torch.stack(totals, -2) / counts.clamp(min=1) + (1 - present)).log()
        logs = (logs - logs.sum(-1, True) / present.sum(-1, True).clamp(min=1)) * present
        return torch.cat([logs, self.traits.to(size).expand(*size.shape[:-1], -1, -1)], -2)


def _tilts(like: Tensor) -> Tensor:
    """The ways (K, 3) in which a feature can move the log weights: shift, spread, and switch."""
    height = heights(like) / 4
    return torch.cat([height, height.square() / 2, (2 * height).tanh()], -1)


def _logits(estimates: Tendency, features: Tensor) -> Tensor:
    return (
        starting_logits(features)
        + estimates.logits
        + _tilts(features) @ (estimates.slopes @ features)
    )
