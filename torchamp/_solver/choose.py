"""Choose the first layer for a matrix, and say whether one try can be enough.

Nothing here decides which answer is right. A poor choice costs time, and the score corrects it.
"""

from functools import cached_property
from typing import NamedTuple

import torch
from torch import Tensor

from torchamp._numerics.host import on_host
from torchamp._posing.survey import FEW_ROWS, Survey, is_cheap_to_form
from torchamp.layers import EPLayer, GAMPLayer, GVAMPLayer, Layer, Problem
from torchamp.layers._aligned import AlignedLayer, is_aligned
from torchamp.layers._mean_removal import MeanRemovalLayer
from torchamp.operators._inspection import can_factorise, can_form
from torchamp.operators._svd import can_decompose
from torchamp.priors import Prior


class Method(NamedTuple):
    layer: type[Layer]
    per_entry: bool


EP = Method(EPLayer, True)


class Choice(Survey):
    """A survey of the matrix, and what follows for this prior and the user's `algorithm`."""

    def __init__(
        self, problem: Problem, x: Tensor, prior: Prior, algorithm: str, allows_windows: bool
    ) -> None:
        super().__init__(problem.A, not prior.needs_white_noise, problem.pool, allows_windows)
        self.prior, self.algorithm, self._signals = prior, algorithm, (x, problem.power)
        self.needs_spectrum = algorithm == "auto"

    def differences(self) -> Tensor | None:
        """A property (...) that matters and that only some of the matrices have, if any."""
        for name in "method", "is_random", "is_coherent", "is_blur", "may_have_units":
            if getattr(self, name) is not None and self.disagreement is not None:
                x = self._signals[0]
                return x.new_tensor(self.disagreement, dtype=torch.bool).expand(x.shape[:-1])
        return None

    @cached_property
    def method(self) -> Method:
        """The method to run first.

        GAMP gets matrices that look like independent entries, with or without gains on their rows
        and columns. GVAMP gets other spectra, if an SVD costs less than EP's iterations would. EP
        gets the rest, and small coherent matrices.
        """
        prior, is_auto = self.prior, self.algorithm == "auto"
        takes_ep = self.suits_ep and prior.scale_free and not prior.prefers_white_noise
        if self.algorithm == "ep" or (takes_ep and self._is_cheap_for_ep and self.is_coherent):
            return EP
        if is_auto and self.block is not None and not self._keeps_noise_white:
            # With one variance for all, the many easy blocks would make the few hard ones sure of a
            # wrong answer.
            return EP if self.block.has_mean else Method(GAMPLayer, True)
        is_coloured = is_auto and not self.is_white
        if self.algorithm == "gvamp" or (is_coloured and self._has_svd):
            if not self._keeps_noise_white and is_cheap_to_form(self.A) and self.has_gains:
                return Method(GVAMPLayer, True)
            may_align = prior.needs_white_noise and self.m < self.n and self._signals[0].numel()
            if may_align and self.agreed(*on_host(is_aligned(prior, self.A, *self._signals))):
                return Method(AlignedLayer, False)
            return Method(GVAMPLayer, False)
        if is_coloured and not prior.needs_white_noise and (not self.has_mean or self.is_coherent):
            return EP
        if self.has_mean:
            return Method(MeanRemovalLayer, not prior.needs_white_noise)
        return Method(GAMPLayer, self.has_gains)

    @property
    def is_makeshift(self) -> bool:
        """Whether GAMP runs on a matrix that it does not suit, for want of another method."""
        is_chosen = self.algorithm == "auto" and self.method.layer is GAMPLayer
        return is_chosen and not self.is_white and self.block is None

    @property
    def needs_one_try(self) -> bool:
        """Whether the assumptions of message passing hold, so that only a failure needs more."""
        if self.is_wide or self.is_small_with_fixed_prior or self.prior.has_basis:
            return False
        is_sampled = self.m < self.n and not self.is_random
        return not (self.is_coherent or self.has_uneven_columns or is_sampled)

    @property
    def is_small_with_fixed_prior(self) -> bool:
        """Whether a prior with known values, such as symbols, meets a matrix too small for AMP's
        averaging.

        Message passing can then lock onto wrong values, and explain the misfit as noise.
        """
        return not self.prior.scale_free and self.n <= FEW_ROWS and self.m < 4 * self.n

    @cached_property
    def suits_ep(self) -> bool:
        """Whether the user and the prior allow EP."""
        return self.algorithm == "ep" or (self.algorithm == "auto" and not self._keeps_noise_white)

    @cached_property
    def is_affordable(self) -> bool:
        """Whether EP can solve its model exactly. Conjugate gradients cost far more."""
        return can_factorise(self.A) or self.band is not None

    @property
    def _is_cheap_for_ep(self) -> bool:
        return self.energies.is_small or (not self.is_white and self.band is not None)

    @property
    def _has_svd(self) -> bool:
        return can_decompose(self.A, is_cheap_to_form if self.suits_ep else can_form)

    @property
    def _keeps_noise_white(self) -> bool:
        prefers = self.prior.prefers_white_noise and self.samples_unevenly
        return self.prior.needs_white_noise or prefers
