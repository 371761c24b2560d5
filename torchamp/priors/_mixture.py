"""The paper's prior: a spike at zero plus a mixture of Gaussians."""

from collections.abc import Collection, Mapping, Sequence
from typing import Any, NamedTuple, Self

import torch
from torch import Tensor

from torchamp._kernels.eligibility import has_native_kernel
from torchamp._kernels.passes import mixture_posterior, mixture_update
from torchamp._numerics.complex import as_json, from_json, half_dimension, plus_abs2
from torchamp._numerics.tensors import constant
from torchamp._numerics.trees import map_in_cache_blocks
from torchamp.priors._base import EntryMixtures, Prior
from torchamp.priors._em import (
    Components,
    Mixture,
    acceleration,
    maximise,
    mixtures,
    posterior,
    summarise,
)
from torchamp.priors._laplace import Laplace
from torchamp.priors._mixture_settings import MixtureSettings

# The default candidates rise in flexibility. Each is charged this much more log marginal likelihood
# than the one before, so that it wins only if it fits clearly better.
_PENALTY = 2.5
_HAS_FREE_MEANS = (0, 0, 1)
_FEWEST_FOR_MEANS = 24  # non-zero entries, from which fitted means can be trusted in a posterior
# The least mean square of a component, over the lesser of 3·τr and that of the slab.
_LEAST_WIDTH = (0, 1 / 8, 1 / 2)
# `map_in_cache_blocks` sizes its blocks as if each temporary were this many times as large as r.
# With twelve components they are larger, but smaller blocks would cost more in overhead.
_COPIES = 4


class Candidates(NamedTuple):
    """Mixtures that are fitted side by side, and each one's probability (..., C, 1, 1)."""

    components: Components
    belief: Tensor


@has_native_kernel
class BernoulliGaussianMixture(Prior):
    """The default prior: independent entries from a spike at zero and a mixture of Gaussians.

    The density is p(x) = (1 − κ)·δ(x) + κ·Σᵢ ξᵢ·N(x; μᵢ, γxᵢ), a spike-and-slab prior. Its
    parameters are estimated for each signal from the measurements. Each iteration takes one EM
    step, in which the variances and the mixture weights get Newton steps, since plain EM moves them
    slowly.

    By default three candidate mixtures are fitted side by side: one zero-mean Gaussian, three
    zero-mean Gaussians, and three Gaussians with free means. Their posteriors are averaged
    according to their marginal likelihoods, with a penalty on the more flexible ones. If you give
    any of `components`, `weights`, `means` and `variances`, only that one mixture is fitted, as in
    the paper.

    Args:
        components: The number of Gaussians.
        nonzero_fraction: The starting value of κ, the probability that an entry is not zero.
        weights: The starting values of the weights ξ. They are scaled to sum to 1.
        means: The starting values of the means μ.
        variances: The starting values of the variances γx.
        fixed: The names of the given arguments to keep fixed instead of estimating them, or True
            for all that are given. Fixed variances or fixed non-zero means determine the signal's
            scale.

    Example:
        >>> default = BernoulliGaussianMixture()
        >>> known_sparsity = BernoulliGaussianMixture(nonzero_fraction=0.1, fixed=True)
        >>> oracle = BernoulliGaussianMixture(
        ...     nonzero_fraction=0.1, means=[0.0], variances=[1.0], fixed=True
        ... )
    """

    unit_free = True

    def __init__(
        self,
        components: int | None = None,
        *,
        nonzero_fraction: float | None = None,
        weights: Sequence[float] | None = None,
        means: Sequence[complex] | None = None,
        variances: Sequence[float] | None = None,
        fixed: bool | Collection[str] = False,
    ) -> None:
        super().__init__()
        settings = MixtureSettings.checked(
            components, nonzero_fraction, weights, means, variances, fixed
        )
        self.settings, self._held = settings, settings.fixed
        self._compares_candidates = settings.components is None
        self._fraction, self._shapes, self.power = settings.starting_values()
        self.is_exchangeable = type(self).update is BernoulliGaussianMixture.update
        self.scale_free = not settings.fixes_scale()
        self.holds_widths_only = not (
            self.scale_free or "nonzero_fraction" in self._held or any(settings.means or ())
        )

    def start(self, x: Tensor, power: Tensor) -> Candidates:
        weights, means, variances = zip(*self._shapes, strict=True)
        if not x.is_complex() and any(isinstance(mean, complex) for mean in means[0]):
            raise ValueError("The prior has complex means but y is real. Pass I + 1j*Q as y.")
        slab_power = power[..., None, None] / self._fraction
        ones = torch.ones_like(slab_power)
        components = Components(
            ones * constant(weights, power)[..., None] * self._fraction,
            slab_power.sqrt() * constant(means, x)[..., None],
            slab_power * constant(variances, power)[..., None],
        )
        return Candidates(components, ones * (-self._complexity(power)).softmax(0))

    def posterior(self, r: Tensor, r_var: Tensor, estimates: Candidates) -> tuple[Tensor, Tensor]:
        native = mixture_posterior(self, r, r_var, estimates)
        return native or map_in_cache_blocks(
            posterior, r, r_var, *estimates, like=r, copies=_COPIES
        )

    def mixtures(self, r: Tensor, r_var: Tensor, estimates: Candidates) -> EntryMixtures:
        """Return each entry's posterior as a mixture, as `Prior` describes it.

        Free means can fit a few entries one by one, and would then claim to know them better than
        the measurements do. So among a few, their candidate's share goes to the simplest.
        """
        components, belief = estimates
        if self._compares_candidates:
            count = components.mass.sum(-2, keepdim=True)[..., -1:, :, :] * r.shape[-1]
            moved = belief[..., -1:, :, :] * (count < _FEWEST_FOR_MEANS)
            belief = belief + moved * _for_candidates((1, 0, -1), belief)
        return mixtures(r, r_var, components, belief)

    def update(self, r: Tensor, r_var: Tensor, estimates: Candidates) -> Candidates:
        (old, belief), held, n = estimates, self._held, r.shape[-1]
        if len(held) == len(Mixture._fields):
            return estimates
        if native := mixture_update(self, r, r_var, estimates):
            return native
        sums = map_in_cache_blocks(summarise, r, r_var, old, like=r, copies=_COPIES)
        r_var = r_var[..., None, None, :]
        if r_var.shape[-1] > 1:
            r_var = r_var.reciprocal().mean(-1, keepdim=True).reciprocal()
        is_free = _HAS_FREE_MEANS if self._compares_candidates else ("means" not in held,)
        free_means = _for_candidates(is_free, r_var)
        mass, means, variances = new = maximise(sums, n, old, r_var, free_means)

        if "nonzero_fraction" in held:
            mass = mass * (self._fraction / mass.sum(-2, keepdim=True))
        else:
            factor = acceleration(sums, n, old, new)
            mass, variances = mass * factor, variances / factor  # keeps the signal's power
            means = means if "means" in held else means * factor.rsqrt()
        if "weights" in held:
            mass = old.mass * (mass.sum(-2, keepdim=True) / old.mass.sum(-2, keepdim=True))
        if "variances" in held:
            variances = old.variances

        if self._compares_candidates:
            # A component no wider than the noise would imitate the spike and inflate κ, so each
            # one's mean square has a floor. The floor is higher for the more flexible candidates,
            # and zero for the single Gaussian.
            slab = Components(mass, means, variances).slab()
            least = _for_candidates(_LEAST_WIDTH, r_var) * (3 * r_var).minimum(slab)
            variances = variances.maximum(plus_abs2(least, means, -1))
            # The belief moves only halfway to the new posterior over the candidates, so that one
            # poor iteration does not displace the better candidate.
            penalty = self._penalty(Components(mass, means, variances), r, r_var)
            belief = belief.lerp((sums.log_likelihood - penalty).softmax(-3), 0.5)
        return Candidates(Components(mass, means, variances), belief)

    def rescale(self, estimates: Candidates, factor: Tensor) -> Candidates:
        (mass, means, variances), factor = estimates.components, factor[..., None, None]
        components = Components(mass, means * factor, variances * factor.square())
        return Candidates(components, estimates.belief)

    def report(self, estimates: Candidates) -> Mixture:
        """Return the most probable of the candidate mixtures.

        Args:
            estimates: The prior's final estimates.

        Returns:
            A named tuple of `nonzero_fraction` `(...)`, and of `weights`, `means` and `variances`,
            each `(..., components)`.
        """
        best = estimates.belief.argmax(-3, keepdim=True)
        chosen = best == _for_candidates(tuple(range(len(self._shapes))), best)
        mass, means, variances = ((chosen * value).sum((-3, -1)) for value in estimates.components)
        return Mixture(mass.sum(-1), mass / mass.sum(-1, keepdim=True), means, variances)

    def expecting(self, fraction: float) -> Prior:
        is_subclass = type(self) not in (BernoulliGaussianMixture, _VerySparseMixture)
        if is_subclass or self.settings.nonzero_fraction or self.power:
            return self
        if fraction == 1:
            return Laplace() if self._compares_candidates else self
        return _VerySparseMixture(self.settings, min(fraction, self._fraction))

    def _penalty(self, components: Components, r: Tensor, r_var: Tensor) -> Tensor:
        """The complexity penalty that is subtracted from each candidate's log-likelihood."""
        return self._complexity(r_var)

    def kernel_settings(self) -> dict[str, Any]:
        """Return the settings that the native kernels need to reproduce this prior."""
        return {
            "selects": self._compares_candidates,
            "penalty": _PENALTY,
            "fraction": self._fraction,
            "holds_fraction": "nonzero_fraction" in self._held,
            **{f"holds_{name}": name in self._held for name in ("weights", "means", "variances")},
        }

    def saved_arguments(self) -> dict[str, Any]:
        """Return the arguments of `from_saved`, as plain values for a checkpoint."""
        arguments = self.settings._asdict()
        return arguments | {"means": arguments["means"] and list(map(as_json, arguments["means"]))}

    @classmethod
    def from_saved(cls, means: Any = None, **arguments: Any) -> Self:
        """Rebuild the prior from a checkpoint.

        Args:
            means: The means as `saved_arguments` wrote them, since JSON has no complex numbers.
            **arguments: The other arguments of the constructor.
        """
        return cls(means=means and list(map(from_json, means)), **arguments)

    def extra_repr(self) -> str:
        return ", ".join(f"{k}={v}" for k, v in self.settings._asdict().items() if v)

    def _complexity(self, like: Tensor) -> Tensor:
        return _for_candidates(tuple(_PENALTY * rank for rank in range(len(self._shapes))), like)

    def start_offsets(self) -> dict[str, Tensor]:
        c, d = len(self._shapes), len(self._shapes[0][0])
        sizes = {"nonzero_fraction": 1, "weights": d, "means": d, "variances": d}
        unmoved = (*self._held, "weights") if d == 1 else self._held
        return {
            name: torch.zeros(c, size, 1) for name, size in sizes.items() if name not in unmoved
        }

    def move_start(self, estimates: Candidates, offsets: Mapping[str, Tensor]) -> Candidates:
        mass, means, variances = estimates.components
        fraction, slab = mass.sum(-2, keepdim=True), estimates.components.slab()
        if "weights" in offsets:
            mass = mass * offsets["weights"].exp()
        if "nonzero_fraction" in offsets:
            odds = fraction * offsets["nonzero_fraction"].exp()
            fraction = odds / (odds + (1 - fraction).clamp(min=0))
        if "means" in offsets:
            means = means + slab.sqrt() * offsets["means"]
        if "variances" in offsets:
            variances = variances * offsets["variances"].exp()
        mass = mass * (fraction / mass.sum(-2, keepdim=True))
        return Candidates(Components(mass, means, variances), estimates.belief)


@has_native_kernel
class _VerySparseMixture(BernoulliGaussianMixture):
    """The mixture for a signal with only a handful of non-zeros.

    Free means would overfit such a signal, by giving each non-zero a narrow component of its own.
    So each fitted mean pays an Occam penalty, which grows with the ratio of the slab's mean square
    to the uncertainty of that mean.
    """

    def __init__(self, settings: MixtureSettings, fraction: float) -> None:
        super().__init__(**settings._asdict())
        self._fraction = fraction

    def kernel_settings(self) -> dict[str, Any]:
        return super().kernel_settings() | {"charges_means": True}

    def _penalty(self, components: Components, r: Tensor, r_var: Tensor) -> Tensor:
        members, marginal_var = components.mass * r.shape[-1], components.variances + r_var
        log_occam = members.clamp(max=1) * (members * components.slab() / marginal_var).log1p()
        cost = log_occam.sum(-2, keepdim=True) * half_dimension(r)
        return (
            super()._penalty(components, r, r_var) + _for_candidates(_HAS_FREE_MEANS, r_var) * cost
        )


def _for_candidates(values: tuple[float, ...], like: Tensor) -> Tensor:
    """One number for each candidate, as (C, 1, 1)."""
    return constant(values, like)[:, None, None]
