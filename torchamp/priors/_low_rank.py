"""A prior that is fitted to examples: a mixture of Gaussians that each lie near a subspace."""

from numbers import Integral
from typing import Any, NamedTuple, Self

import torch
from torch import Tensor, nn

from torchamp._numerics.complex import abs2, half, interleave
from torchamp._numerics.inputs import as_tensor
from torchamp._numerics.tensors import exp_floored, working_dtype
from torchamp._numerics.trees import exportable
from torchamp.priors._base import Prior

_EXAMPLES_EACH = 100  # for a component, by default
_MOST_COMPONENTS, _MOST_RANK = 64, 32
_ROUNDS = 12
_BLOCK = 2048  # examples that are assigned at a time
_FINEST = 1e-5  # the least variance in any direction, over the examples' power


@exportable
class Nothing(NamedTuple):
    """A fitted prior has no estimates of its own."""


class Gaussians(NamedTuple):
    """C Gaussians, each with `variances` (C, R) along its orthonormal `axes` (C, R, N), and the
    variance `floors` (C, 1) in all other directions. `weights` is (C, 1) and `means` (C, N)."""

    weights: Tensor
    means: Tensor
    axes: Tensor
    variances: Tensor
    floors: Tensor

    def weigh(self, r: Tensor, r_var: Tensor | float) -> tuple[Tensor, Tensor]:
        """Each component's log joint density (..., C, 1) with r (..., N), whose noise has the
        variance `r_var` (..., 1, 1), and r's coordinates (..., C, R) about each mean."""
        weights, means, axes, variances, floors = self
        along = (r @ axes.flatten(0, 1).mH).unflatten(-1, axes.shape[:2])
        along = along - (axes.conj() @ means[..., None])[..., 0]
        distance = abs2(r).sum(-1, keepdim=True) - 2 * (r @ means.mH).real + abs2(means).sum(-1)
        across = (distance[..., None] - abs2(along).sum(-1, keepdim=True)).relu()
        spread, rest = variances + r_var, floors + r_var
        misfit = (abs2(along) / spread + spread.log()).sum(-1, keepdim=True)
        misfit = misfit + across / rest + (axes.shape[2] - axes.shape[1]) * rest.log()
        return weights.log() - half(r) * misfit, along


class LowRankMixture(Prior):
    """p(x) = Σ πₖ·N(x; μₖ, Uₖ·Λₖ·Uₖᴴ + σₖ²·I), which `fit` learns from examples.

    x need not be sparse in any basis. The examples fix its scale, so give them in its units.

    Example:
        >>> waves = torch.randn(500, 2) @ torch.randn(2, 30)
        >>> prior = LowRankMixture.fit(waves)
    """

    needs_white_noise = True
    has_structure = True

    def __init__(
        self, components: int, rank: int, size: int, is_complex: bool, power: float
    ) -> None:
        super().__init__()
        self.sizes, self.is_complex, self.power = (components, rank, size), is_complex, power
        width = size * (1 + is_complex)  # I and Q in turn, which `Module.to` would not both keep
        shapes = (1,), (width,), (rank, width), (rank,), (1,)
        for name, shape in zip(Gaussians._fields, shapes, strict=True):
            self.register_buffer(name, torch.zeros(components, *shape))

    @classmethod
    @torch.no_grad()
    def fit(cls, examples: Any, components: int | None = None, rank: int | None = None) -> Self:
        """The mixture for `examples` (count, N), real or complex. It needs no gradients.

        Args:
            examples: Signals like those to be recovered. Further axes are flattened.
            components: By default one for every 100 examples, and at most 64.
            rank: Of each component. By default half of N, and at most 32.
        """
        x = _checked(examples)
        count, n = x.shape
        for name, value, most in ("components", components, count), ("rank", rank, n):
            if value is not None and not (isinstance(value, Integral) and 0 < value <= most):
                raise ValueError(f"{name} must be a whole number from 1 to {most}, not {value}.")
        components = components or min(max(count // _EXAMPLES_EACH, 1), _MOST_COMPONENTS)
        rank = rank or min(max(n // 2, 1), _MOST_RANK)
        power = float(abs2(x).mean())
        weights, means, axes, variances, floors = _cluster(x / power**0.5, components, rank)
        prior = cls(len(weights), rank, n, x.is_complex(), power).to(x.device, x.real.dtype)
        fitted = weights, means * power**0.5, axes, variances * power, floors * power
        for name, tensor in zip(Gaussians._fields, fitted, strict=True):
            prior.get_buffer(name).copy_(interleave(tensor) if tensor.is_complex() else tensor)
        return prior

    def start(self, x: Tensor, power: Tensor) -> Nothing:
        if (x.shape[-1], x.is_complex()) != (self.sizes[2], self.is_complex):
            kinds = "real", "complex"
            raise ValueError(
                f"The examples had {self.sizes[2]} {kinds[self.is_complex]} entries, but x has "
                f"{x.shape[-1]} {kinds[x.is_complex()]} ones. Fit the prior to signals like x; "
                f"for a real x and complex measurements, pass real=True."
            )
        return Nothing()

    def posterior(self, r: Tensor, r_var: Tensor, estimates: Nothing) -> tuple[Tensor, Tensor]:
        mixture, r_var = self._gaussians(r), r_var.mean(-1, keepdim=True)[..., None]
        log_joint, along = mixture.weigh(r, r_var)
        chances = exp_floored(log_joint.log_softmax(-2))
        gain, least = (var / (var + r_var) for var in (mixture.variances, mixture.floors))
        means = torch.einsum("...cr,crn->...cn", (gain - least) * along, mixture.axes)
        means = means + mixture.means + least * (r[..., None, :] - mixture.means)
        x = (chances * means).sum(-2)
        within = (chances * (gain - least)).flatten(-2) @ abs2(mixture.axes).flatten(0, 1)
        within = (within + (chances * least).sum(-2)) * r_var[..., 0]
        return x, within + (chances * abs2(means - x[..., None, :])).sum(-2)

    def extra_repr(self) -> str:
        return "components={}, rank={}, size={}".format(*self.sizes)

    def _gaussians(self, like: Tensor) -> Gaussians:
        mixture = Gaussians(*(self.get_buffer(name).to(like.real) for name in Gaussians._fields))
        if not self.is_complex:
            return mixture
        means, axes = (torch.view_as_complex(t.unflatten(-1, (-1, 2))) for t in mixture[1:3])
        return mixture._replace(means=means, axes=axes)


def _checked(examples: Any) -> Tensor:
    x = as_tensor(examples, "examples")
    if x.ndim < 2 or len(x) < 2 or x.numel() == 0:
        raise ValueError(f"examples is {tuple(x.shape)}. Give two or more signals, as (count, N).")
    x = x.flatten(1).to(working_dtype(x.dtype))
    if not (x.isfinite().all() and x.any()):
        raise ValueError("examples holds NaN or infinity, or only zeros. Remove those signals.")
    return x


def _cluster(x: Tensor, components: int, rank: int) -> Gaussians:
    """EM with hard assignments, for examples of unit power. A component that empties is dropped.

    It starts from the direction that each example is nearest to, whatever its sign or phase.
    """
    seeds = torch.randperm(len(x), generator=torch.Generator().manual_seed(0))[:components]
    labels = abs2(x @ nn.functional.normalize(x[seeds.to(x.device)]).mH).argmax(-1)
    for _ in range(_ROUNDS):
        groups = [x[labels == label] for label in labels.unique()]
        groups = [group for group in groups if len(group) > 1] or [x]
        fits = [_gaussian(group, rank, len(x)) for group in groups]
        mixture = Gaussians(*map(torch.stack, zip(*fits, strict=True)))
        # Under a little noise, a component's own examples fit it hardly better than new ones.
        labels = torch.cat(
            [mixture.weigh(part, 0.01)[0][..., 0].argmax(-1) for part in x.split(_BLOCK)]
        )
    return mixture


def _gaussian(x: Tensor, rank: int, total: int) -> Gaussians:
    """Probabilistic PCA of one component's examples, without its leading axis."""
    (count, n), mean = x.shape, x.mean(0)
    chance = abs2(x - mean).sum() / (count * (count - 1))  # the energy of a mean that is noise
    mean = mean * (1 - chance / abs2(mean).sum()).nan_to_num(0).relu()
    _, values, axes = torch.linalg.svd(x - mean, full_matrices=False)
    energy, kept = values.square() / count, min(rank, count // 2)
    # The axes have been fitted to these examples, so new ones lie further from them.
    floor = energy[kept:].sum() / max(n - kept, 1) * (count / (count - kept)) ** 2 + _FINEST
    variances = floor.repeat(rank)
    variances[:kept] = energy[:kept].maximum(floor)
    axes = nn.functional.pad(axes[:kept], (0, 0, 0, rank - kept))
    return Gaussians(floor.new_full((1,), count / total), mean, axes, variances, floor[None])
