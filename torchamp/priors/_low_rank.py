"""A prior that is fitted to examples: a mixture of Gaussians that each lie near a subspace."""

from numbers import Integral
from typing import Any, NamedTuple, Self

import torch
from torch import Tensor

from torchamp._numerics.complex import abs2, interleave
from torchamp._numerics.inputs import as_tensor
from torchamp._numerics.tensors import exp_floored, in_full_precision, working_dtype
from torchamp._numerics.trees import exportable
from torchamp.priors import _gaussians
from torchamp.priors._base import Prior
from torchamp.priors._gaussians import Gaussians

# Means that hold less than this fraction of the power do too little to fix the signal's scale.
_NEGLIGIBLE_MEANS = 0.01


@exportable
class Nothing(NamedTuple):
    """A fitted prior has no estimates of its own."""


class LowRankMixture(Prior):
    """A mixture of low-rank Gaussians, for signals that resemble a set of examples.

    The density is p(x) = Σ πₖ·N(x; μₖ, Uₖ·Λₖ·Uₖᴴ + σₖ²·I), a mixture of probabilistic PCA models,
    so x need not be sparse in any basis. The examples fix the signal's scale, so give them in its
    units.

    Build it with `fit` only, which takes seconds. The constructor makes an empty mixture for `fit`
    or a checkpoint to fill.

    Args:
        components: The number of Gaussians.
        rank: The number of columns of each Uₖ.
        size: N, the number of entries of a signal.
        is_complex: Whether the signals are complex.
        power: The mean square of the examples' entries.
        centred: Whether the means are negligible, so that only the variances fix the scale.

    Example:
        >>> waves = torch.randn(500, 2) @ torch.randn(2, 30)
        >>> prior = LowRankMixture.fit(waves)
    """

    needs_white_noise = True
    has_structure = True

    def __init__(
        self, components: int, rank: int, size: int, is_complex: bool, power: float, centred: bool
    ) -> None:
        super().__init__()
        self.sizes, self.is_complex, self.power = (components, rank, size), is_complex, power
        self.holds_widths_only = centred  # without means, signs find the scale only slowly
        # Complex values are stored as interleaved real and imaginary parts, since `Module.to` with
        # a real dtype would discard the imaginary part of a complex buffer.
        width = size * (1 + is_complex)
        shapes = (1,), (width,), (rank, width), (rank,), (1,)
        for name, shape in zip(Gaussians._fields, shapes, strict=True):
            self.register_buffer(name, torch.zeros(components, *shape))

    @classmethod
    @torch.no_grad()
    @in_full_precision
    def fit(cls, examples: Any, components: int | None = None, rank: int | None = None) -> Self:
        """Fit the prior to examples, without gradients.

        EM with hard assignments clusters the examples, and gives each cluster a Gaussian of low
        rank. If neither `components` nor `rank` is given, a single Gaussian of high rank is tried
        too, and the model that gives held-out examples the higher likelihood is kept.

        Args:
            examples: Real or complex signals `(count, N)` like those to be recovered, and in the
                same units. Any further axes are flattened.
            components: The number of Gaussians. By default there is one for every 100 examples, up
                to 64. A component that is left with fewer than two examples is dropped.
            rank: The rank of each Gaussian. By default it is half of N, but at most 32. A single
                Gaussian may have more: up to a quarter of the number of examples, and at most 512.

        Returns:
            The fitted prior, on the device of the examples.
        """
        x = _checked(examples)
        count, n = x.shape
        for name, value, most in ("components", components, count), ("rank", rank, n):
            if value is not None and not (isinstance(value, Integral) and 0 < value <= most):
                raise ValueError(f"{name} must be a whole number from 1 to {most}, not {value}.")
        power = float(abs2(x).mean())
        weights, means, axes, variances, floors = _gaussians.fit(x / power**0.5, components, rank)
        centred = bool((weights * abs2(means)).sum(0).mean() < _NEGLIGIBLE_MEANS)
        prior = cls(len(axes), axes.shape[1], n, x.is_complex(), power, centred)
        prior = prior.to(x.device, x.real.dtype)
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
                f"for a real x and complex measurements, pass real=True. Snapshots count as one "
                f"long signal."
            )
        return Nothing()

    @in_full_precision
    def posterior(self, r: Tensor, r_var: Tensor, estimates: Nothing) -> tuple[Tensor, Tensor]:
        mixture, r_var = self._gaussians(r), r_var.mean(-1, keepdim=True)[..., None]
        log_joint, along = mixture.log_joint(r, r_var)
        responsibilities = exp_floored(log_joint.log_softmax(-2))
        gain, floor_gain = (var / (var + r_var) for var in (mixture.variances, mixture.floors))
        means = torch.einsum("...cr,crn->...cn", (gain - floor_gain) * along, mixture.axes)
        means = means + mixture.means + floor_gain * (r[..., None, :] - mixture.means)
        x = (responsibilities * means).sum(-2)
        within = (responsibilities * (gain - floor_gain)).flatten(-2) @ abs2(mixture.axes).flatten(
            0, 1
        )
        within = (within + (responsibilities * floor_gain).sum(-2)) * r_var[..., 0]
        return x, within + (responsibilities * abs2(means - x[..., None, :])).sum(-2)

    def saved_arguments(self) -> dict[str, Any]:
        """Return the constructor's arguments, as plain values for a checkpoint."""
        sizes = dict(zip(("components", "rank", "size"), self.sizes, strict=True))
        return sizes | {
            "is_complex": self.is_complex,
            "power": self.power,
            "centred": self.holds_widths_only,
        }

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
