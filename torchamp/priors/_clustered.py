"""A prior under which entries tend to be large where their neighbours are."""

from collections.abc import Callable
from typing import Any, NamedTuple, Self

import numpy as np
import torch
from torch import Tensor, nn

from torchamp._numerics.complex import abs2
from torchamp._numerics.inputs import as_shape
from torchamp._numerics.tensors import in_full_precision
from torchamp._numerics.trees import map_in_cache_blocks
from torchamp.operators import Wavelet
from torchamp.priors import _neighbours
from torchamp.priors._base import EntryMixtures, Prior
from torchamp.priors._em import Mixture
from torchamp.priors._scales import (
    SCALES,
    ScaleLikelihoods,
    as_mixture,
    exponents,
    softmax,
    starting_logits,
)
from torchamp.priors._shifts import cycle_spin

# The precisions of the zero-mean Gaussian priors on the logits and on the slopes.
_LOGIT_RIDGE, _SLOPE_RIDGE = 0.1, 4.0
_LONGEST_STEP = 2.0  # a Newton step is shortened until no parameter changes by more
_WEIGHT_SHAPES = 3  # the columns of `_weight_shapes`


class WeightModel(NamedTuple):
    """The logistic regression of an entry's mixture weights on its F features.

    Attributes:
        logits: The intercepts (..., K, 1), as differences from `starting_logits`.
        slopes: How strongly (..., 3, F) each feature adds each of `_weight_shapes` to the logits.
        weights: Each component's responsibility (..., K, 1), averaged over the entries.
        power: The signal's power (..., 1), which sets the components' variances.
    """

    logits: Tensor
    slopes: Tensor
    weights: Tensor
    power: Tensor


class Clustered(Prior):
    """A prior for signals whose large entries lie together, on a grid or in a wavelet pyramid.

    Each entry comes from a mixture of a spike at zero and fifteen zero-mean Gaussians, whose
    variances rise by factors of three. Its log mixture weights are linear in the log magnitudes of
    its neighbourhoods. These are boxes around the entry, and in a wavelet pyramid also its parent,
    its children and the same position in the other bands. Each iteration takes one Newton step on
    the slopes of this regression, for each signal, so no training is needed. If the signal has no
    such structure, the slopes stay near zero. An entry is left out of its own neighbourhoods, so
    the Onsager correction needs no extra term.

    In a wavelet basis, the estimate is also averaged over four shifts of the signal (cycle
    spinning), with the weight that minimises Stein's unbiased estimate of the error. A signal that
    is sparse in that very basis gives the shifted estimates no weight.

    Args:
        layout: The shape of the grid on which the entries lie, or the `operators.Wavelet` whose
            coefficients they are. In the second case, A is the sensor times that basis.

    Example:
        >>> from torchamp.operators import Wavelet
        >>> bursts, picture = Clustered((1000,)), Clustered(Wavelet((64, 64)))
    """

    scale_free = True
    has_structure = True
    unit_free = True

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

    def start(self, x: Tensor, power: Tensor) -> WeightModel:
        if self.places.shape[1] != x.shape[-1]:
            raise ValueError(
                f"The layout {self.sides} does not hold the {x.shape[-1]} entries of a signal. "
                f"Make its product equal the number of columns of A; snapshots add a first axis."
            )
        batch, features = power.shape[:-1], len(self.counts) + len(self.traits)
        logits = power.new_zeros(*batch, SCALES, 1)
        weights = softmax(logits + starting_logits(power))
        return WeightModel(
            logits, power.new_zeros(*batch, _WEIGHT_SHAPES, features), weights, power
        )

    @in_full_precision
    def posterior(self, r: Tensor, r_var: Tensor, estimates: WeightModel) -> tuple[Tensor, Tensor]:
        return map_in_cache_blocks(self._posterior, r, r_var, estimates, like=r, copies=SCALES)

    @in_full_precision
    def update(self, r: Tensor, r_var: Tensor, estimates: WeightModel) -> WeightModel:
        return map_in_cache_blocks(self._update, r, r_var, estimates, like=r, copies=SCALES)

    @in_full_precision
    def mixtures(self, r: Tensor, r_var: Tensor, estimates: WeightModel) -> EntryMixtures:
        """Return each entry's posterior as a mixture, as `Prior` describes it."""
        likelihoods = ScaleLikelihoods.of(r, r_var, estimates.power)
        logits = _logits(estimates, self._features(likelihoods, estimates))
        return likelihoods.mixtures(likelihoods.responsibilities(logits))

    def _posterior(self, r: Tensor, r_var: Tensor, estimates: WeightModel) -> tuple[Tensor, Tensor]:
        def unshifted(r: Tensor) -> tuple[Tensor, Tensor]:
            likelihoods = ScaleLikelihoods.of(r, r_var, estimates.power)
            logits = _logits(estimates, self._features(likelihoods, estimates))
            return likelihoods.posterior(likelihoods.responsibilities(logits))

        if self.basis is None or r_var.shape[-1] > 1:  # a shift would mix the noise levels
            return unshifted(r)
        in_place = (self.basis.dtype, self.basis.device) == (r_var.dtype, r.device)
        return cycle_spin(
            unshifted, r, self.basis if in_place else self.basis.to(r_var.dtype, r.device)
        )

    def _update(self, r: Tensor, r_var: Tensor, estimates: WeightModel) -> WeightModel:
        """A Newton step on the marginal likelihood of r, with Gaussian priors on the parameters.

        The Hessian is approximated by the empirical Fisher information: the sum over the entries of
        the outer products of their gradients.
        """
        likelihoods = ScaleLikelihoods.of(r, r_var, estimates.power)
        features = self._features(likelihoods, estimates)
        logits = _logits(estimates, features)
        responsibilities = likelihoods.responsibilities(logits)
        by_logit = responsibilities - softmax(logits)
        by_slope = (_weight_shapes(r_var).mT @ by_logit)[..., None, :] * features[..., None, :, :]
        gradients = torch.cat([by_logit, by_slope.flatten(-3, -2)], -2)

        current = torch.cat([estimates.logits, estimates.slopes.flatten(-2)[..., None]], -2)
        is_logit = torch.arange(current.shape[-2], device=current.device) < SCALES
        ridge = torch.where(is_logit, _LOGIT_RIDGE, _SLOPE_RIDGE).to(current)
        gradient = gradients.sum(-1, keepdim=True) - ridge[:, None] * current
        step = torch.linalg.solve_ex(gradients @ gradients.mT + ridge.diag(), gradient).result
        new = current + step * _LONGEST_STEP / step.abs().amax(-2, True).clamp(min=_LONGEST_STEP)
        slopes = new[..., SCALES:, 0].unflatten(-1, (_WEIGHT_SHAPES, -1))
        return WeightModel(
            new[..., :SCALES, :], slopes, responsibilities.mean(-1, True), estimates.power
        )

    def rescale(self, estimates: WeightModel, factor: Tensor) -> WeightModel:
        return estimates._replace(power=estimates.power * factor.square())

    def report(self, estimates: WeightModel) -> Mixture:
        return as_mixture(estimates.weights, estimates.power)

    def saved_arguments(self) -> dict[str, Any]:
        """Return the arguments of `from_saved`, as plain values for a checkpoint."""
        wavelet = {"name": self.basis.name, "levels": self.basis.levels} if self.basis else {}
        return {"sides": self.sides} | wavelet

    @classmethod
    def from_saved(cls, sides: Any, **wavelet: Any) -> Self:
        """Rebuild the prior from a checkpoint.

        Args:
            sides: The shape of the grid.
            **wavelet: The `name` and `levels` of the wavelet, if the layout is one.
        """
        return cls(Wavelet(sides, **wavelet) if wavelet else sides)

    def extra_repr(self) -> str:
        return f"sides={self.sides}, levels={self.levels}"

    def _apply(self, fn: Callable[[Tensor], Tensor], recurse: bool = True) -> Self:
        """Make `Module.to` and similar methods move the basis too, which is not a module."""
        if self.basis is not None:
            moved = fn(torch.empty(0, dtype=self.basis.dtype, device=self.basis.device))
            self.basis = self.basis.to(moved.dtype, moved.device)
        return super()._apply(fn, recurse)

    def _features(self, likelihoods: ScaleLikelihoods, estimates: WeightModel) -> Tensor:
        """The features (..., F, N): each neighbourhood's centred log magnitude, then the traits.

        The magnitudes come from a first denoising pass that treats the entries as independent. An
        entry is not its own neighbour, so its features do not depend directly on its own r, and the
        posterior variance is still r_var times the derivative that the Onsager correction needs.
        """
        x, x_var = likelihoods.posterior(likelihoods.responsibilities(estimates.weights.log()))
        # The fourth root makes several moderate neighbours count for more than one large one.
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


def _weight_shapes(like: Tensor) -> Tensor:
    """The three patterns (K, 3) that a feature can add to the log weights of the components.

    The linear one shifts the weight towards larger variances, the quadratic one spreads it to both
    ends, and the tanh switches it between the variances below and above the signal's power.
    """
    exponent = exponents(like) / 4
    return torch.cat([exponent, exponent.square() / 2, (2 * exponent).tanh()], -1)


def _logits(estimates: WeightModel, features: Tensor) -> Tensor:
    return (
        starting_logits(features)
        + estimates.logits
        + _weight_shapes(features) @ (estimates.slopes @ features)
    )
