"""Mixtures of low-rank Gaussians (probabilistic PCA): their density, and their fit to examples.

The examples are scaled to a mean square of 1 before they get here.
"""

from typing import NamedTuple

import torch
from torch import Tensor, nn

from torchamp._numerics.complex import abs2, half_dimension
from torchamp._numerics.tensors import svd

_EXAMPLES_PER_COMPONENT = 100  # sets the default number of components
_MOST_COMPONENTS, _MOST_RANK, _MOST_RANK_OF_ONE = 64, 32, 512
_ROUNDS, _TRIAL_ROUNDS = 12, 3  # EM iterations for the final fit, and for comparing two sizes
_BLOCK = 2048  # examples whose densities are computed at a time, to bound the memory
_LEAST_VARIANCE = 1e-5  # in any direction
# Examples are scored as if they had noise of this variance. That limits overfitting: the examples
# to which a component was fitted then score hardly better under it than new ones.
_SCORING_NOISE_VAR = 0.01


class Gaussians(NamedTuple):
    """A mixture of C Gaussians, each of rank R plus an isotropic part.

    Attributes:
        weights: The mixture weights (C, 1).
        means: The means (C, N).
        axes: Each component's orthonormal principal axes (C, R, N).
        variances: The variances (C, R) along those axes.
        floors: The variance (C, 1) in every other direction.
    """

    weights: Tensor
    means: Tensor
    axes: Tensor
    variances: Tensor
    floors: Tensor

    def log_joint(self, r: Tensor, r_var: Tensor | float) -> tuple[Tensor, Tensor]:
        """Score r (..., N), whose noise has the variance `r_var` (..., 1, 1), under each component.

        Returns:
            log p(r, component) (..., C, 1) up to a constant, and the coordinates (..., C, R) of r
            minus each mean along that component's axes.
        """
        weights, means, axes, variances, floors = self
        along = (r @ axes.flatten(0, 1).mH).unflatten(-1, axes.shape[:2])
        along = along - (axes.conj() @ means[..., None])[..., 0]
        distance = abs2(r).sum(-1, keepdim=True) - 2 * (r @ means.mH).real + abs2(means).sum(-1)
        across = (distance[..., None] - abs2(along).sum(-1, keepdim=True)).relu()
        marginal_var, rest = variances + r_var, floors + r_var
        misfit = (abs2(along) / marginal_var + marginal_var.log()).sum(-1, keepdim=True)
        misfit = misfit + across / rest + (axes.shape[2] - axes.shape[1]) * rest.log()
        return weights.log() - half_dimension(r) * misfit, along

    def log_joint_of_examples(self, x: Tensor) -> Tensor:
        """log p(x, component) (count, C) for the examples `x`, up to a constant."""
        return torch.cat(
            [self.log_joint(part, _SCORING_NOISE_VAR)[0][..., 0] for part in x.split(_BLOCK)]
        )


def fit(x: Tensor, components: int | None, rank: int | None) -> Gaussians:
    """Fit a mixture to the examples `x` (count, N).

    If neither size is given, it compares many Gaussians of low rank with a single one of high rank,
    and fits whichever gives a held-out tenth of the examples the higher likelihood.
    """
    count, n = x.shape
    many = (
        min(max(count // _EXAMPLES_PER_COMPONENT, 1), _MOST_COMPONENTS),
        min(max(n // 2, 1), _MOST_RANK),
    )
    one = 1, max(min(n // 2, count // 4, _MOST_RANK_OF_ONE), many[1])
    if components or rank or one[1] == many[1]:
        usual = one if components == 1 else many
        return _cluster(x, components or usual[0], rank or usual[1], _ROUNDS)
    held_out, training = x[_shuffled(x)].tensor_split([count // 10])

    def held_out_log_likelihood(sizes: tuple[int, int]) -> float:
        mixture = _cluster(training, *sizes, _TRIAL_ROUNDS)
        return float(mixture.log_joint_of_examples(held_out).logsumexp(-1).mean())

    return _cluster(x, *max(many, one, key=held_out_log_likelihood), _ROUNDS)


def _shuffled(x: Tensor) -> Tensor:
    generator = torch.Generator().manual_seed(0)
    return torch.randperm(len(x), generator=generator, device="cpu").to(x.device)


def _cluster(x: Tensor, components: int, rank: int, rounds: int) -> Gaussians:
    """Fit the mixture by EM with hard assignments, dropping any component with under two examples.

    The first assignment picks random examples as seeds, and gives each example to the seed with
    which it is most correlated, regardless of sign or phase.
    """
    labels = abs2(x @ nn.functional.normalize(x[_shuffled(x)[:components]]).mH).argmax(-1)
    for _ in range(rounds if components > 1 else 1):
        groups = [x[labels == label] for label in labels.unique()]
        groups = [group for group in groups if len(group) > 1] or [x]
        fits = [_gaussian(group, rank, len(x)) for group in groups]
        mixture = Gaussians(*map(torch.stack, zip(*fits, strict=True)))
        labels = mixture.log_joint_of_examples(x).argmax(-1)
    return mixture


def _gaussian(x: Tensor, rank: int, total: int) -> Gaussians:
    """Fit one component to its examples by probabilistic PCA. The result has no axis C."""
    (count, n), mean = x.shape, x.mean(0)
    # Shrink the mean towards zero, as James and Stein do, by the energy that sampling error alone
    # would give it.
    sampling_error = abs2(x - mean).sum() / (count * (count - 1))
    mean = mean * (1 - sampling_error / abs2(mean).sum()).nan_to_num(0).relu()
    kept = min(rank, count // 2)
    energy, axes = _principal((x - mean) / count**0.5, kept)
    rest = (abs2(x - mean).sum() / count - energy.sum()).relu()
    # The axes have been fitted to these examples, so the residual of new ones will be larger. The
    # squared factor corrects for that, as in generalised cross-validation.
    floor = rest / max(n - kept, 1) * (count / (count - kept)) ** 2 + _LEAST_VARIANCE
    variances = floor.repeat(rank)
    variances[:kept] = energy.maximum(floor)
    axes = nn.functional.pad(axes, (0, 0, 0, rank - kept))
    return Gaussians(floor.new_full((1,), count / total), mean, axes, variances, floor[None])


def _principal(x: Tensor, rank: int) -> tuple[Tensor, Tensor]:
    """The largest squared singular values (rank,) of `x`, and their vectors (rank, N)."""
    if min(x.shape) > 2 * max(rank, _MOST_RANK_OF_ONE):  # a full SVD would take minutes
        with torch.random.fork_rng([]):
            torch.default_generator.manual_seed(0)
            _, values, vectors = torch.svd_lowrank(x.cpu(), rank + 16, niter=1)
        values, axes = values.to(x.device), vectors.mH.resolve_conj().to(x.device)
    else:
        _, values, axes = svd(x)
    return values[:rank].square(), axes[:rank]
